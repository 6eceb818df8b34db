"""No one file's oddity affects another, and status 0 means that the client has all that it asked for."""

import asyncio
import errno
import os
import signal
import subprocess
import sys
import threading

import pytest

import hushcast
from benchmarks import lan as lans
from hushcast.content.sources import Source
from hushcast.lab.workloads import make_library
from hushcast.server.library import hashing
from tests.client.folders import write_files
from tests.support import (
    HUSHCAST,
    MB,
    OnGrant,
    assert_holds,
    cannot_run,
    content,
    eventually,
    fetch,
    finish,
    local_server,
    source_of,
)

LATEST_NS, NOBODY = 2**63 - 1, 65534


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"a": 1000, "b": 2000, "folder/c": 3000})


@pytest.fixture
async def local(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0) as running:
        yield running


@pytest.fixture
def into(tmp_path):
    return tmp_path / "into"


@pytest.fixture
def root():
    if reason := lans.obstacle():
        cannot_run(reason)


@pytest.fixture
def mount(root, mounts):
    """Mounts a tmpfs, which holds any time, until the end of the test."""
    return mounts.tmpfs


def failures(error):
    return {file.name: file.error for file in error.value.delivery.files if file.error}


def mode_of(path):
    return path.stat().st_mode & 0o7777


@pytest.mark.parametrize("year", [1601, 2300])
async def test_times_beyond_64_bits_are_clamped(mount, tmp_path, into, year):
    library = make_library(mount(tmp_path / "library"), {"odd": 10, "plain": 20})
    write_files(mount(tmp_path / "mine"), {"odd": b"0123456789"})
    moment = (year - 1970) * 365 * 86_400 * 10**9
    for path in (library / "odd", library, tmp_path / "mine/odd"):
        os.utime(path, ns=(moment, moment))
    for _ in range(2):  # the second server reads the first one's cache
        async with local_server(library, tmp_path / "state", max_wait=0) as local:
            odd, _ = await hushcast.ls(ticket=local.ticket)
            assert odd.mtime_ns == (LATEST_NS if year > 1970 else -LATEST_NS)
            await fetch(local, ["plain"], tmp_path / "mine")
            update = await hushcast.sync(into=into, ticket=local.ticket)
    assert_holds(into, library, ["odd", "plain"])
    assert update.changes == ()  # even if this disk cannot hold that time


async def test_a_file_too_large_for_any_round_fails_alone(mount, tmp_path, into):
    library = make_library(mount(tmp_path / "library"), {"plain": 20, "vast": 0})
    os.truncate(library / "vast", 2**63 - 1)
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        with pytest.raises(hushcast.IncompleteError, match="vast: the server cannot read it"):
            await fetch(local, ["."], into)
    assert_holds(into, library, ["plain"])


async def append(path, times, pause):
    for _ in range(times):
        with open(path, "ab") as file:
            file.write(os.urandom(10_000))
        await asyncio.sleep(pause)


@pytest.mark.parametrize("pause", [0.3, 1.0])
async def test_a_file_that_is_being_written_is_named_as_not_ready(local, library, into, pause):
    writer = asyncio.create_task(append(library / "growing", 100, pause))
    await asyncio.sleep(0)
    try:
        synced = hushcast.sync(into=into.with_name("synced"), ticket=local.ticket)
        errors = await asyncio.gather(fetch(local, ["."], into), synced, return_exceptions=True)
    finally:
        writer.cancel()
    assert [type(error) for error in errors] == [hushcast.IncompleteError, hushcast.SyncError]
    assert all(str(error).startswith("growing: it is not ready") for error in errors)
    assert_holds(into, library, ["a", "b", "folder/c"])
    await fetch(local, ["."], into)  # it waits for the last write to be a moment ago
    assert_holds(into, library, ["a", "b", "folder/c", "growing"])


async def test_a_file_at_rest_waits_for_no_writer(local, library, into, monkeypatch):
    monkeypatch.setattr(hashing, "QUIET_SECONDS", 1000)
    (library / "growing").write_bytes(b"half")
    (library.parent / "new").write_bytes(b"whole")
    await asyncio.sleep(0.02)
    (library.parent / "new").rename(library / "moved in")
    async with asyncio.timeout(20):
        await fetch(local, ["a", "moved in"], into)
        await hushcast.sync("folder", into=into, ticket=local.ticket)
    assert_holds(into, library, ["a", "moved in", "folder/c"])


async def test_a_file_that_is_being_hashed_is_waited_for_only_by_those_that_want_it(
    local, library, into, monkeypatch
):
    await hushcast.ls(ticket=local.ticket)
    digest, may_hash = Source.digest, threading.Event()
    monkeypatch.setattr(hashing, "SCAN_WAIT_SECONDS", 0.05)
    monkeypatch.setattr(Source, "digest", lambda *given: may_hash.wait(20) and digest(*given))
    make_library(library, {"folder/large": 4000})
    patient = asyncio.create_task(fetch(local, ["folder"], into.with_name("patient")))
    await fetch(local, ["a"], into)
    assert not patient.done()
    may_hash.set()
    assert [file.name for file in (await patient).files] == ["folder/c", "folder/large"]


def test_links_are_named_and_a_name_with_no_file_fails(commands, library, into):
    (library / "folder/link").symlink_to("c")
    (library / "links").mkdir()
    (library / "links/only").symlink_to("../a")
    _, address = commands.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("a", state=commands.folder / "state", address=address)
    done = commands.run("get", "folder", "--into", into, ticket=ticket)
    assert (done.returncode, done.stderr) == (0, "left out folder/link, which is a link or a special file\n")
    done = commands.run("get", "links", "--into", into, ticket=ticket)
    assert done.returncode == 1
    assert "only for links or special files, such as 'links/only'" in done.stderr


async def test_an_unreadable_file_fails_by_name(library, tmp_path, into, monkeypatch):
    real_open = os.open

    def refusing(path, *rest, **options):
        if path == str(library / "b"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(path, *rest, **options)

    monkeypatch.setattr(os, "open", refusing)
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        with pytest.raises(hushcast.IncompleteError) as error:
            await fetch(local, ["."], into)
    assert failures(error) == {"b": "the server cannot read it; its log says why"}
    assert_holds(into, library, ["a", "folder/c"])


@pytest.mark.parametrize("names", [["."], ["a", "b", "folder"]])
async def test_a_file_that_is_deleted_midway_fails_and_the_others_arrive(tmp_path, into, names):
    library = make_library(tmp_path / "library", dict.fromkeys(["a", "b", "folder/c"], 2 * MB))
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        with pytest.raises(hushcast.IncompleteError) as error:
            await fetch(local, names, into, OnGrant((library / "b").unlink))
    assert failures(error) == {"b": "it was removed from the library before it arrived"}
    assert_holds(into, library, ["a", "folder/c"])


async def test_a_get_replaces_what_it_has_written_itself(tmp_path, into):
    sizes = dict.fromkeys("abc", 8 * MB)  # more than the server reads ahead
    library, newer = (
        make_library(tmp_path / "library", sizes),
        make_library(tmp_path / "newer", sizes, seed=1),
    )

    def replace_all(done, total):
        if (into / "a").exists():
            for path in list(newer.iterdir()):
                path.rename(library / path.name)

    async with local_server(library, tmp_path / "state", max_wait=0, rate="200mbit") as local:
        delivery = await fetch(local, ["."], into, on_progress=replace_all)
    assert delivery.received_bytes > 31 * MB
    assert_holds(into, library, "abc")


async def test_the_executable_bit_follows_the_library(local, library, into):
    await fetch(local, ["a"], into)
    (into / "a").chmod(0o640)
    for library_mode, mode in ((0o755, 0o750), (0o644, 0o640)):
        (library / "a").chmod(library_mode)
        delivery = await fetch(local, ["a"], into)
        assert (mode_of(into / "a"), delivery.received_bytes) == (mode, 0)


@pytest.mark.parametrize(("library_mode", "mode"), [(0o644, 0o600), (0o755, 0o700)])
async def test_an_overwritten_file_keeps_its_mode(local, library, into, library_mode, mode):
    write_files(into, {"a": b"older"})
    (into / "a").chmod(0o600)
    (library / "a").chmod(library_mode)
    await fetch(local, ["a"], into, overwrite=True)
    assert mode_of(into / "a") == mode
    assert_holds(into, library, "a")


async def test_files_and_links_arrive_below_a_mount_point(local, library, into, mount):
    (library / "folder/link").symlink_to("c")
    disk = mount(into / "folder")
    await fetch(local, ["."], into)
    assert sorted(os.listdir(disk)) == ["c"]
    make_library(library, {"folder/c": 5000, "folder/empty": 0}, seed=1)
    await hushcast.sync([".", "folder"], into=into, ticket=local.ticket)  # a mount must be named
    assert content(into) == content(library)
    assert sorted(os.listdir(disk)) == ["c", "empty", "link"]


def test_what_root_makes_in_a_state_folder_goes_to_its_owner(root, tmp_path):
    state = tmp_path / "state"
    state.mkdir()
    os.chown(state, NOBODY, NOBODY)
    hushcast.invite("a", state=state, address="127.0.0.1:1")
    hushcast.invite("b", state=state, address="127.0.0.1:1", expires="1d")
    assert [(path.stat().st_uid, path.stat().st_gid) for path in state.rglob("*")] == [(NOBODY, NOBODY)] * 5


def test_an_unreadable_ticket_blocks_no_revocation(tmp_path, caplog):
    hushcast.invite("a", state=tmp_path, address="127.0.0.1:1")
    (tmp_path / "tickets/damaged.json").write_text("{")
    (tmp_path / "tickets/unreadable.json").mkdir()
    assert hushcast.revoke("a", state=tmp_path) == 1
    assert "damaged.json" in caplog.text and "unreadable.json" in caplog.text


def test_a_commented_ticket_a_closed_stderr_and_a_hangup(commands, library, into):
    (library / "link").symlink_to("a")  # so that there is something to say on stderr
    not_under_nohup = ["env", "--default-signal=HUP"]
    server, address = commands.serve(library, "--ttl", 0, "--max-wait", 0, prefix=not_under_nohup)
    ticket = hushcast.invite("a", state=commands.folder / "state", address=address)
    (commands.folder / "ticket").write_text(f"# Room 7, für PC 1\r\n{ticket}  # until June\r\n")
    get = [*HUSHCAST, "get", ".", "--into", str(into), "--ticket-file", "ticket"]
    closing = f"import os; os.close(0); os.close(2); os.execv({sys.executable!r}, {get!r})"
    done = subprocess.run(
        [sys.executable, "-c", closing], cwd=commands.folder, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "3 files, 3 delivered")
    assert_holds(into, library, ["a", "b", "folder/c"])
    server.send_signal(signal.SIGHUP)
    done = finish(server)
    assert (done.returncode, done.stderr.split()[-1]) == (0, "stopped")


def test_running_out_of_descriptors_is_not_a_changed_file(library, monkeypatch):
    def exhausted(*_, **__):
        raise OSError(errno.EMFILE, "Too many open files")

    source = source_of(library / "a")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Too many open files"):
        patch.setattr(os, "open", exhausted)
        source.read(0, memoryview(bytearray(1)))


@pytest.mark.slow
async def test_a_log_that_never_rests_keeps_no_follower_from_other_files(local, library, into):
    writer = asyncio.create_task(append(library / "log", 300, 0.1))
    follower = asyncio.create_task(hushcast.follow("folder", into=into, ticket=local.ticket))
    try:
        await eventually((into / "folder/c").exists)
        make_library(library, {"folder/new": 10})
        await eventually((into / "folder/new").exists, seconds=20)  # a burst of changes may last for 30
    finally:
        writer.cancel()
        follower.cancel()
