"""Earlier releases, taken from the repository's history, run in real processes against today's code."""

import json
import subprocess
from pathlib import Path

import pytest

import hushcast
from hushcast.lab.workloads import make_library, stock
from tests.e2e.releases.versions import RELEASES, SIZES, Version, output_of
from tests.support import assert_holds, cannot_run

ROOT = Path(__file__).parents[3]

# Python runs this as `sitecustomize` at the start of each process of a release.
START_UP = '''
import os
import sys
from importlib.machinery import PathFinder

sys.modules["pysat"] = sys.modules["pysolvers"] = None  # delivery must not need python-sat


class ImportLogger:
    """Notes which file each module of hushcast comes from, in a log named after the process."""

    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.partition(".")[0] != "hushcast":
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None:
            raise ModuleNotFoundError(f"the release has no module {name}", name=name)
        with open(os.path.join(os.environ["IMPORT_LOGS"], str(os.getpid())), "a") as log:
            print(os.path.realpath(spec.origin), file=log)
        return spec


sys.meta_path.insert(0, ImportLogger)
'''


@pytest.fixture(scope="package", params=RELEASES)
def release_folder(request, tmp_path_factory):
    """A release's files, in a folder named after it. The links among them are relative, so stay inside."""
    commit = RELEASES[request.param]
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        cannot_run(f"git is not installed, so release {commit} cannot be taken from the history")
    if archive.returncode:
        cannot_run(f"release {commit} needs a clone with all its history: {archive.stderr.decode().strip()}")
    folder = tmp_path_factory.mktemp("release").resolve() / request.param
    folder.mkdir()
    subprocess.run(["tar", "-x", "-f", "-", "-C", folder], input=archive.stdout, check=True)
    (folder / "sitecustomize.py").write_text(START_UP)
    return folder


@pytest.fixture
def old(release_folder, commands, tmp_path):
    """The release. After the test, each of its processes must have loaded the release's modules alone."""
    logs = tmp_path / "import-logs"
    logs.mkdir()
    prefix = ["env", f"--chdir={tmp_path}", f"PYTHONPATH={release_folder}", f"IMPORT_LOGS={logs}"]
    version = Version(commands, prefix, release_folder.name)
    yield version
    for process in version.processes:
        files = (logs / str(process.pid)).read_text().splitlines()
        assert str(release_folder / "hushcast/cli/__init__.py") in files
        assert [file for file in files if not Path(file).is_relative_to(release_folder)] == []


@pytest.fixture
def new(commands):
    return Version(commands)


@pytest.fixture(params=["old server", "new server"])
def serving(request, old, new):
    """The version that runs the server."""
    return old if request.param == "old server" else new


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", SIZES)


@pytest.fixture
def swap(old, new, library, tmp_path):
    """An old and a new client each fetch the file that the other has. Returns the round's report."""

    def run(server, address, hosts=((), ())):
        ticket = hushcast.invite("both", state=tmp_path / "state", address=address)
        old_folder = stock(library, tmp_path / "old", ["second"])
        new_folder = stock(library, tmp_path / "new", ["first"])
        clients = [
            old.start("get", "first", "--into", old_folder, "--json", ticket=ticket, host=hosts[0]),
            new.start("get", "second", "--into", new_folder, "--json", ticket=ticket, host=hosts[1]),
        ]
        assert [json.loads(output_of(client))["fallback"] for client in clients] == [None, None]
        for folder in (old_folder, new_folder):
            assert_holds(folder, library, ["first", "second"])
        report = json.loads(output_of(server))
        assert (report["clients"], report["delivered"], report["private_clients"]) == (2, 2, 0)
        assert report["payload_bytes"] == SIZES["first"]  # one coded row served both
        return report

    return run
