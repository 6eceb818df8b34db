"""Caches, owed hooks and staged folders that one version leaves behind are of use to the other."""

import hashlib
import json
import random

import pytest

from hushcast.lab.workloads import make_library
from tests.client.folders import write_files
from tests.e2e.fleet.trees import installed
from tests.e2e.releases.versions import SIZES, only, since, stop
from tests.support import MB, assert_holds, content, finish, wait_until

pytestmark = pytest.mark.slow

IMAGE = random.Random(0).randbytes(5 * MB)
MANY = {f"many/{number}": b"%d" % number for number in range(120)}  # enough for a catalogue to be cached
FEW_BYTES = 100_000  # more than an update of the image's end takes


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(params=["upgrade", "downgrade"])
def in_turn(request, old, new):
    """The version that stores something, and the one that opens it."""
    return (old, new) if request.param == "upgrade" else (new, old)


def fill_caches(version, library, top):
    """Update `into` to a library with a large file. Returns the running server, its address and a ticket."""
    write_files(library, MANY | {"image": IMAGE + b"newer"})
    write_files(top, {"into/image": IMAGE, "behind/image": IMAGE})
    server, address = version.serve(library, "--max-wait", 0)
    ticket = version.invite("lab", address)
    for _ in range(2):  # the second run leaves the caches as they are for a folder at rest
        version.run("sync", "--into", "into", ticket=ticket)
    return server, address, ticket


def inodes(paths):
    """A cache that is made again is renamed into place, and so gets another inode."""
    return {path: path.stat().st_ino for path in paths if path.is_file()}


def assert_updates_by_chunks(version, ticket, top):
    """The server has the stored chunk list of `image`, and the client that of its own copy."""
    get = ["get", "image", "--into", "behind", "--overwrite", "--json"]
    chunk_lists = inodes(top.glob("state/chunks/**/*"))
    assert json.loads(version.run(*get, ticket=ticket))["received_bytes"] < FEW_BYTES
    assert len(chunk_lists) == 1 and inodes(top.glob("state/chunks/**/*")) == chunk_lists


def assert_follows_a_change(version, ticket, library, top):
    write_files(library, {"image": IMAGE + b"newest"})
    synced = json.loads(version.run("sync", "--into", "into", "--json", ticket=ticket))
    assert synced["received_bytes"] < FEW_BYTES
    assert_holds(top / "into", library, [*SIZES, *MANY, "image"])


@only("0.2.0")
def test_the_new_code_uses_caches_from_before_blake3(old, new, library, tmp_path):
    server, address, ticket = fill_caches(old, library, tmp_path)
    before = inodes(
        [*tmp_path.glob("cache/**/*"), *tmp_path.glob("state/chunks/*"), tmp_path / "state/hashes"]
    )
    assert {path.parent.name for path in before} == {"hushcast", "chunks", "state"}
    assert [path for path in before if path.suffix == ".catalogue"]
    assert json.loads(new.run("sync", "--into", "into", "--json", ticket=ticket))["changes"] == []
    assert inodes(before) == before
    stop(server)

    # Between new peers the catalogue has BLAKE3 hashes. The old hash caches still give each `sha256`.
    before = {path: inode for path, inode in before.items() if path.suffix != ".catalogue"}
    new.serve(library, "--max-wait", 0, listen=address)
    assert json.loads(new.run("sync", "--into", "into", "--json", ticket=ticket))["changes"] == []
    files = json.loads(new.run("get", ".", "--into", "into", "--json", ticket=ticket))["files"]
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in content(library).items()}
    assert {file["name"]: file["sha256"] for file in files} == hashes
    assert_updates_by_chunks(new, ticket, tmp_path)
    assert inodes(before) == before
    assert_follows_a_change(new, ticket, library, tmp_path)


@since("0.3.0")
def test_hash_caches_catalogues_and_chunk_lists_are_not_made_again(in_turn, library, tmp_path):
    first, second = in_turn
    server, address, ticket = fill_caches(first, library, tmp_path)
    stop(server)
    (catalogue,) = tmp_path.glob("cache/hushcast/*.catalogue")
    (clients_hashes,) = tmp_path.glob("cache/hushcast/*.blake3")
    before = inodes([catalogue, clients_hashes, tmp_path / "state/hashes.blake3"])
    assert len(before) == 3

    second.serve(library, "--max-wait", 0, listen=address)
    assert json.loads(second.run("sync", "--into", "into", "--json", ticket=ticket))["changes"] == []
    assert inodes(before) == before
    assert_updates_by_chunks(second, ticket, tmp_path)
    assert_follows_a_change(second, ticket, library, tmp_path)


@since("0.3.0")
def test_a_hook_that_is_owed_runs_once_with_the_same_names(in_turn, library, tmp_path):
    first, second = in_turn
    _, address = first.serve(library, "--max-wait", 0)
    ticket = first.invite("lab", address)
    sync = ["sync", "--into", "into", "--exec", f"cat >> {tmp_path}/names; test -e {tmp_path}/mended"]
    assert finish(first.start(*sync, ticket=ticket)).returncode == 1
    owed = (tmp_path / "names").read_text()
    assert set(owed.split("\0")) >= SIZES.keys()

    (tmp_path / "mended").touch()
    for version in (second, first):
        assert json.loads(version.run(*sync, "--json", ticket=ticket))["changes"] == []
        assert (tmp_path / "names").read_text() == owed * 2


@since("0.3.0")
@pytest.mark.parametrize("resume", [["sync"], ["get", "."]], ids=["sync", "get"])
def test_the_folders_that_a_killed_sync_has_staged_are_resumed(in_turn, resume, tmp_path):
    first, second = in_turn
    size = 20_000
    sizes = {f"tree/{number % 4}/{number}": size for number in range(200)}
    library = make_library(tmp_path / "library", sizes)
    server, address = first.serve(library, "--max-wait", 0, "--rate", "8mbit")
    ticket = first.invite("lab", address)

    def staged_bytes():
        staged = tmp_path.glob("into/.hushcast/folders-1/*/*/*")
        return sum(size for path in staged if path.stat().st_size == size)

    client = first.start("sync", "--into", "into", ticket=ticket)
    wait_until(staged_bytes)
    client.kill()
    finish(client)
    stop(server)
    missing_bytes = sum(sizes.values()) - staged_bytes()
    assert not (tmp_path / "into/tree").exists()

    second.serve(library, "--max-wait", 0, listen=address)
    resumed = json.loads(second.run(*resume, "--into", "into", "--json", ticket=ticket))
    assert resumed["received_bytes"] <= missing_bytes
    assert installed(tmp_path / "into") == content(library)
    assert (
        not (tmp_path / "into/.hushcast").exists() or second.prefix
    )  # 0.3.0 leaves a file that was cut short
