"""Runs `deploy/playbook.yml` against hosts that are namespaces, and fails if a second run changes anything.

Run it as root: `python -m tests.deploy`. It first fetches the wheels of the dependencies. Each host has its
own overlay of the folders that the playbook writes to. No systemd runs there, so the playbook only enables
its units, and this runs their commands.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks import lan as lans
from tests.client.folders import write_files
from tests.support import content

ROOT = Path(__file__).parents[1]
OWN_FOLDERS = ("etc", "opt", "srv", "usr/local", "var/lib", "var/cache", "var/log")
# What systemd would make of the follower's unit before it starts the command
FOR_FOLLOWER = """
install -d -o hushcast /var/lib/hushcast-library /var/cache/hushcast /var/lib/credentials
install -o hushcast -m 400 /etc/hushcast/ticket /var/lib/credentials/
"""


class Host:
    def __init__(self, namespace, top, stack):
        self._stack, self.python = stack, top / "python"
        mounts = []
        for folder in OWN_FOLDERS:
            for layer in ("upper", "work"):
                (top / layer / folder).mkdir(parents=True)
            options = f"lowerdir=/{folder},upperdir={top}/upper/{folder},workdir={top}/work/{folder}"
            mounts.append(f"mount -t overlay -o {options} overlay /{folder}")
        script = " && ".join([*mounts, "echo ready", "exec cat"])
        command = ["ip", "netns", "exec", namespace, "unshare", "--mount", "sh", "-c", script]
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert holder.stdout.readline() == b"ready\n"
        self.root = Path(f"/proc/{holder.pid}/root")
        self._enter = ["nsenter", f"--target={holder.pid}", "--mount", "--net"]
        self.python.write_text(
            f'#!/bin/sh\nSYSTEMD_OFFLINE=1 exec {shlex.join(self._enter)} /usr/bin/python3 "$@"\n'
        )
        self.python.chmod(0o755)

    def start(self, unit, preparation=":"):
        text = (self.root / "etc/systemd/system" / unit).read_text().replace("\\\n", "")
        (line,) = re.findall(r"^ExecStart=(.*)", text, re.M)
        line = line.replace("%S", "/var/lib").replace("${CREDENTIALS_DIRECTORY}", "/var/lib/credentials")
        subprocess.run([*self._enter, "systemd-analyze", "verify", f"/etc/systemd/system/{unit}"], check=True)
        subprocess.run([*self._enter, "sh", "-ec", preparation], check=True)
        user = ["setpriv", "--reuid=hushcast", "--regid=hushcast", "--clear-groups"]
        command = [*self._enter, *user, "env", "XDG_CACHE_HOME=/var/cache", *shlex.split(line)]
        self._stack.callback(self._stack.enter_context(subprocess.Popen(command)).terminate)


def build_wheels(top):
    """Of hushcast and its dependencies. The source is copied, so that the build leaves nothing in it."""
    shutil.copytree(ROOT, top / "source", symlinks=True, ignore=shutil.ignore_patterns(".*"))
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*pip, "--wheel-dir", top / "wheels", top / "source"], check=True)
    return next(top.glob("wheels/hushcast-*.whl"))


def make_release(top, name):
    write_files(top / name, {"weights": os.urandom(5_000_000), "private": name.encode()})
    (top / name / "private").chmod(0o600)
    with tarfile.open(top / f"{name}.tar.gz", "w:gz") as archive:
        archive.add(top / name, ".")
    return f"hushcast_release={top / name}.tar.gz"


def deploy(namespaces, address, top):
    """The first namespace is the server's, which has this address."""

    def play(*flags):
        """Returns how many steps have changed something."""
        playbook = ["ansible-playbook", "-i", top / "inventory", ROOT / "deploy/playbook.yml"]
        environment = os.environ | {"LC_ALL": "C.UTF-8", "ANSIBLE_HOME": str(top / "ansible")}
        done = subprocess.run(
            [*playbook, *flags],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment,
            text=True,
        )
        print(done.stdout, flush=True)
        done.check_returncode()
        return sum(map(int, re.findall(r" changed=(\d+)", done.stdout)))

    wheel = build_wheels(top)
    with contextlib.ExitStack() as stack:
        hosts = server, *followers = [Host(each, top / each, stack) for each in namespaces]
        lines = [f"{each.python.parent.name} ansible_python_interpreter={each.python}" for each in hosts]
        variables = [
            "ansible_connection=local",
            "ansible_pipelining=true",
            f"ansible_remote_tmp={top}/remote",
            f"hushcast_address={address}",
            f"hushcast_wheel={wheel}",
            f"hushcast_pip_flags=--no-index --find-links {wheel.parent}",
            "hushcast_wait=60",
            "hushcast_serve_flags=--metrics 127.0.0.1:9477",
        ]
        inventory = [
            "[hushcast_server]",
            lines[0],
            "[hushcast_followers]",
            *lines[1:],
            "[all:vars]",
            *variables,
        ]
        (top / "inventory").write_text("\n".join(inventory))
        assert play()
        server.start("hushcast.service")
        for follower in followers:
            follower.start("hushcast-follow.service", FOR_FOLLOWER)
        for name, flags in (("release-1.0", []), ("release-1.1", ["--tags", "publish"])):
            release = make_release(top, name)
            assert play("-e", release, *flags)
            for follower in followers:
                assert content(follower.root / "var/lib/hushcast-library/current") == content(top / name)
        assert play("-e", release) == 0
    print("The followers have both releases, and the last run has changed nothing.")


if __name__ == "__main__":
    with lans.build(2) as lan, tempfile.TemporaryDirectory() as scratch:
        deploy(
            [lan.namespace(each) for each in (lans.SERVER, *lan.clients)],
            lans.address(lans.SERVER),
            Path(scratch),
        )
