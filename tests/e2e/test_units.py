"""The systemd units have a tight sandbox, which still allows all that hushcast does."""

import functools
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks.lan import SERVER, address
from hushcast.lab.workloads import make_library
from tests.support import MB, cannot_run, content, finish

UNITS = Path(__file__).parents[2] / "systemd"
MOST_EXPOSURE = 4  # of 10


def program(name):
    return shutil.which(name) or cannot_run(f"{name} is not installed")


def analyze(*arguments):
    return subprocess.check_output([program("systemd-analyze"), *arguments], text=True)


def setting(unit, name):
    (value,) = re.findall(rf"^{name}=(.*)", (UNITS / unit).read_text(), re.M)
    return value.split()


@functools.cache
def system_calls_in(name):
    """Those of one of systemd's groups, such as `@file-system`, or else the named one alone."""
    if not name.startswith("@"):
        return {name}
    members = re.findall(r"^ +([@\w-]+)$", analyze("syscall-filter", name), re.M)
    return set().union(*map(system_calls_in, members))


def assert_allowed(unit, trace):
    calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.M))
    assert {"socket", "fsync"} <= calls
    assert calls.difference(*map(system_calls_in, setting(unit, "SystemCallFilter"))) == set()
    families = set(re.findall(r"socket(?:pair)?\((AF_\w+)", trace))
    assert {"AF_INET"} <= families <= set(setting(unit, "RestrictAddressFamilies"))


@pytest.mark.parametrize("unit", sorted(UNITS.iterdir()), ids=lambda path: path.name)
def test_systemd_rates_the_exposure_as_low(unit):
    rating = re.search(r"Overall exposure level .*: ([\d.]+)", analyze("security", "--offline=true", unit))
    assert float(rating[1]) <= MOST_EXPOSURE


@pytest.mark.slow
def test_the_sandboxes_allow_each_system_call_and_kind_of_socket_in_use(lan, commands, tmp_path):
    def traced(host, log):
        # As a grandchild, strace leaves the signals and the exit status to hushcast.
        return lan.on(host, program("strace"), "--daemonize", "--follow-forks", "--output", log)

    library = make_library(tmp_path / "library", {"large": MB} | {f"many/{each}": 10 for each in range(40)})
    (library / "link").symlink_to("large")
    make_library(tmp_path / "copy", {"link/in the way": 10})
    server, _ = commands.serve(library, "--max-wait", 0, listen=":7477", prefix=traced(SERVER, "server.log"))
    ticket = commands.run("invite", "lab", "--state", "state", "--address", address(SERVER)).stdout.strip()
    sync = ["sync", "--into", "copy", "--delete", "--exec", "cat"]
    assert commands.run(*sync, ticket=ticket, prefix=traced(1, "client.log")).returncode == 0
    assert commands.run("status", "--state", "state").returncode == 0
    server.terminate()
    assert finish(server).returncode == 0
    assert content(tmp_path / "copy") == content(library)
    assert_allowed("hushcast.service", (tmp_path / "server.log").read_text())
    assert_allowed("hushcast-follow.service", (tmp_path / "client.log").read_text())
