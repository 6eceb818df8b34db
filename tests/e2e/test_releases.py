"""Earlier releases, taken from the repository's history, run in real processes against today's code."""

import hashlib
import json
import subprocess
import time
from pathlib import Path

import pytest

import hushcast
from benchmarks import lan as lans
from hushcast.lab.workloads import make_library, stock
from tests.client.folders import write_files
from tests.support import MB, assert_holds, cannot_run, content, finish, journaled, prose, wait_until

# The commit of every release that today's code must work with. Add a line for each new one.
RELEASES = [
    "753527b",  # 0.1.0
]

ROOT = Path(__file__).parents[2]
SIZES = {"first": 1_500_000, "second": 1_500_000, "folder/notes.txt": 100, "empty": 0}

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


class Version:
    """Runs the commands of one version of hushcast. `prefix` selects it; without one it is today's."""

    def __init__(self, commands, prefix=()):
        self._commands, self._prefix = commands, prefix
        self.processes = []

    def start(self, *arguments, ticket=None, host=()):
        process = self._commands.start(*arguments, ticket=ticket, prefix=[*host, *self._prefix])
        self.processes.append(process)
        return process

    def run(self, *arguments, ticket=None):
        return output_of(self.start(*arguments, ticket=ticket))

    def serve(self, library, *flags, listen="127.0.0.1:0", host=()):
        ttl = 1 if host else 0
        prefix = [*host, *self._prefix]
        process, address = self._commands.serve(library, "--ttl", ttl, *flags, listen=listen, prefix=prefix)
        self.processes.append(process)
        return process, address

    def invite(self, name, address):
        return self.run("invite", name, "--state", "state", "--address", address).strip()


def output_of(process):
    done = finish(process)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=RELEASES)
def release_folder(request, tmp_path_factory):
    """The files of a release. The links in its `hushcast` folder are relative, so they stay inside."""
    commit = request.param
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        cannot_run(f"git is not installed, so release {commit} cannot be taken from the history")
    if archive.returncode:
        cannot_run(f"release {commit} needs a clone with all its history: {archive.stderr.decode().strip()}")
    folder = tmp_path_factory.mktemp(f"release-{commit}").resolve()
    subprocess.run(["tar", "-x", "-f", "-", "-C", folder], input=archive.stdout, check=True)
    (folder / "sitecustomize.py").write_text(START_UP)
    return folder


@pytest.fixture
def old(release_folder, commands, tmp_path):
    """The release. After the test, each of its processes must have loaded the release's modules alone."""
    logs = tmp_path / "import-logs"
    logs.mkdir()
    version = Version(commands, ["env", f"PYTHONPATH={release_folder}", f"IMPORT_LOGS={logs}"])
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


def test_a_client_lists_and_fetches_from_the_other_version(old, new, serving, library, tmp_path):
    client = new if serving is old else old
    server, address = serving.serve(library, "--max-wait", 0, "--rounds", 1)
    ticket = serving.invite("lab-1", address)

    listed = json.loads(client.run("ls", "--json", ticket=ticket))["files"]
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in content(library).items()}
    assert {file["name"]: file["sha256"] for file in listed} == hashes

    delivery = json.loads(client.run("get", ".", "--into", "into", "--json", ticket=ticket))
    assert delivery["fallback"] is None
    assert_holds(tmp_path / "into", library, SIZES)
    assert json.loads(output_of(server))["delivered"] == 1


@pytest.mark.parametrize("mode", ["sealed", "clear", "conventional"])
def test_an_old_and_a_new_client_are_coded_together(serving, swap, library, mode):
    server, address = serving.serve(library, "--mode", mode, "--min-clients", 2, "--rounds", 1)
    assert swap(server, address)["mode"] == mode


def test_an_old_client_gets_a_whole_file_beside_one_that_updates(old, new, serving, tmp_path):
    text = prose(900_000) + bytes(100_000)
    write_files(
        tmp_path,
        {"texts/book": text + b"more", "texts/notes": prose(50_000, 1), "old/book": text, "new/book": text},
    )
    server, address = serving.serve("texts", "--min-clients", 2, "--rounds", 1)
    ticket = hushcast.invite("both", state=tmp_path / "state", address=address)
    clients = [
        old.start("get", "book", "--into", "old", "--overwrite", "--json", ticket=ticket),
        new.start("get", ".", "--into", "new", "--overwrite", "--json", ticket=ticket),
    ]
    by_old, by_new = (json.loads(output_of(client))["received_bytes"] for client in clients)
    assert_holds(tmp_path / "old", tmp_path / "texts", ["book"])
    assert_holds(tmp_path / "new", tmp_path / "texts", ["book", "notes"])
    assert by_old == len(text) + 4
    assert by_new == by_old + 50_000 if serving is old else by_new < 100_000
    assert json.loads(output_of(server))["delivered"] == 2


def test_an_old_and_a_new_client_repair_their_losses(lan, serving, swap, library):
    lan.lose(0.05)
    flags = ["--min-clients", 2, "--rounds", 1, "--rate", "100mbit"]
    server, _ = serving.serve(library, *flags, listen=":7477", host=lan.on(lans.SERVER))
    report = swap(server, f"{lans.address(lans.SERVER)}:7477", hosts=[lan.on(1), lan.on(2)])
    assert report["measured_bytes"]["repair"] > 0


def test_the_new_code_takes_over_tickets_state_and_half_a_download(old, new, tmp_path):
    size = 5 * MB
    library = make_library(tmp_path / "library", {"large": size})
    get = ["get", "large", "--into", "into", "--json"]
    server, address = old.serve(library, "--max-wait", 0, "--rate", "20mbit")
    ticket = old.invite("lab-1", address)
    client = old.start(*get, ticket=ticket)
    wait_until(lambda: journaled(tmp_path / "into"))
    client.kill()
    finish(client)
    server.terminate()
    output_of(server)
    assert not (tmp_path / "into/large").exists()
    old_state = content(tmp_path / "state")
    hash_cache = tmp_path / "state/hashes"
    cache_written = hash_cache.stat().st_mtime_ns

    new.serve(library, "--max-wait", 0, listen=address)
    delivery = json.loads(new.run(*get, ticket=ticket))
    assert delivery["resumed_bytes"] > MB
    assert delivery["resumed_bytes"] + delivery["received_bytes"] == size
    assert_holds(tmp_path / "into", library, ["large"])
    assert content(tmp_path / "state") == old_state
    assert hash_cache.stat().st_mtime_ns == cache_written  # hashing the library again would rewrite it

    new.run("revoke", "lab-1", "--state", "state")
    refused = finish(old.start("ls", ticket=ticket))
    assert refused.returncode == 1
    assert "revoked" in refused.stderr


def test_an_old_server_cannot_be_made_to_ignore_a_tickets_limits_or_alone(old, new, library, tmp_path):
    _, address = old.serve(library, "--max-wait", 0)
    limited = hushcast.invite("lab-1", state=tmp_path / "state", address=address, only="folder")
    assert "secret is wrong or was revoked" in finish(new.start("ls", ticket=limited)).stderr
    alone = finish(
        new.start("get", "first", "--into", "into", "--alone", ticket=old.invite("lab-2", address))
    )
    assert (alone.returncode, content(tmp_path / "into")) == (1, {})
    assert "too old to serve a client alone" in alone.stderr
    assert "revoked 1 ticket" in old.run("revoke", "lab-1", "--state", "state")


@pytest.mark.parametrize("flags", [["--cohort", 1], ["--mode", "clear"]])
def test_old_clients_are_kept_to_their_cohorts_and_scopes(old, new, library, tmp_path, flags):
    server, address = new.serve(library, "--min-clients", 2, "--rounds", 1, *flags)
    scoped = hushcast.invite("lab-1", state=tmp_path / "state", address=address, only=["first", "second"])
    folders = [stock(library, tmp_path / name, [has]) for name, has in (("one", "second"), ("two", "first"))]
    clients = [
        old.start("get", ".", "--into", folders[0], ticket=scoped),
        old.start("get", "second", "--into", folders[1], ticket=new.invite("lab-2", address)),
    ]
    for client, folder in zip(clients, folders, strict=True):
        output_of(client)
        assert_holds(folder, library, ["first", "second"])
    report = json.loads(output_of(server))
    assert (report["delivered"], report["cohorts"], report["T_k"]) == (2, 2, 2)


def test_an_old_client_is_told_of_a_file_that_is_being_written(old, new, library, tmp_path):
    _, address = new.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    (library / "growing").write_bytes(b"1")
    client = old.start("get", ".", "--into", "into", ticket=ticket)
    while client.poll() is None:
        with open(library / "growing", "ab") as file:
            file.write(b"more")
        time.sleep(0.3)
    done = finish(client)
    assert (done.returncode, "growing" in done.stderr) == (1, True)
    assert_holds(tmp_path / "into", library, SIZES)
    old.run("get", ".", "--into", "into", ticket=ticket)
    assert_holds(tmp_path / "into", library, [*SIZES, "growing"])


def test_an_old_client_gets_the_new_version_of_a_file_that_it_fetches_privately(old, new, tmp_path):
    library = make_library(tmp_path / "library", {"large": 8 * MB})
    newer = make_library(tmp_path / "newer", {"large": MB}, seed=1)
    _, address = new.serve(library, "--max-wait", 0, "--rate", "40mbit", "--mode", "clear")
    ticket = hushcast.invite(
        "lab", state=tmp_path / "state", address=address, only="large"
    )  # so it is direct
    client = old.start("get", "large", "--into", "into", ticket=ticket)
    wait_until(lambda: journaled(tmp_path / "into"))
    (newer / "large").rename(library / "large")
    output_of(client)
    assert_holds(tmp_path / "into", library, ["large"])


def test_an_old_client_that_is_up_to_date_counts_as_arrived(old, new, library, tmp_path):
    _, address = new.serve(library, "--min-clients", 2, "--max-wait", 600)
    one, other = (hushcast.invite(name, state=tmp_path / "state", address=address) for name in "ab")
    old.run("get", "first", "--into", stock(library, tmp_path / "done", ["first"]), ticket=one)
    old.run("get", "first", "--into", "into", ticket=other)
    assert_holds(tmp_path / "into", library, ["first"])
