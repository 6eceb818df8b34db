"""What the index notices, with and without events, and what it says of a library that will not keep still."""

import asyncio
import errno
import itertools
import mmap
import os
import re
import shutil
import threading
from pathlib import Path

import pytest
from msgspec.structs import astuple

from hushcast.content import hashes, scanning
from hushcast.content.digests import BLAKE3, SHA256
from hushcast.content.sources import Source
from hushcast.protocol.catalogue import read_page
from hushcast.protocol.changes import Copy
from hushcast.server.library import events, scanner
from tests.client.folders import write_files
from tests.server.library.test_library import running, settled

FILES = {"x/one": b"old", "y/two": b"2", "y/deep/three": b"3"}


@pytest.fixture
def root(tmp_path):
    write_files(tmp_path / "library", FILES)
    return tmp_path / "library"


@pytest.fixture
async def library(root, tmp_path):
    async with running(root, tmp_path / "state") as made:
        await made.update()
        yield made


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(scanner, "_MOST_WATCHED_FILES", 0)


@pytest.fixture(params=["events", "polling"])
def either_way(request, monkeypatch):
    if request.param == "polling":
        monkeypatch.setattr(scanner, "_REMOTE_SYSTEMS", re.compile(""))


def before_each_folder(monkeypatch, action):
    open_folder = scanning._open_folder
    monkeypatch.setattr(scanning, "_open_folder", lambda *given: (action(given[1]), open_folder(*given))[1])


def digests(snapshot):
    return {entry.name: entry.digest for entry in snapshot.entries}


def system_watches(library):
    return (
        Path(f"/proc/self/fdinfo/{library.scanner.events._inotify.fileno()}").read_text().count("inotify wd")
    )


async def test_a_request_scans_only_what_has_changed(library, root, monkeypatch):
    opened = []
    before_each_folder(monkeypatch, opened.append)
    await library.update()
    assert opened == []
    write_files(root, {"x/new": b"new"})
    assert "x/new" in (await library.update()).files and set(opened) == {".", "x"}


@pytest.mark.parametrize("other", ["outside", "library/y/inside"])
async def test_a_write_through_another_hard_link(any_size, root, tmp_path, other):
    os.link(root / "x/one", tmp_path / other)
    async with running(root, tmp_path / "state") as library:
        await library.update()
        write_files(tmp_path, {other: b"new"})
        assert digests(await library.update())["x/one"] == BLAKE3.of_bytes(b"new")


async def test_a_write_through_a_link_that_is_made_later(any_size, library, root):
    os.link(root / "x/one", root / "y/inside")
    write_files(root, {"y/inside": b"new"})
    assert digests(await library.update())["x/one"] == BLAKE3.of_bytes(b"new")


async def test_in_a_small_library_that_link_may_be_outside(library, root, tmp_path):
    os.link(root / "x/one", tmp_path / "outside")
    write_files(tmp_path, {"outside": b"new"})
    assert digests(await library.update())["x/one"] == BLAKE3.of_bytes(b"new")


async def test_a_file_that_is_written_through_mmap_and_closed(any_size, library, root):
    with open(root / "x/one", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = b"new"
    assert digests(await settled(library))["x/one"] == BLAKE3.of_bytes(b"new")


@pytest.mark.parametrize("folder", [".", "y/deep"])
async def test_a_folders_mode(library, root, folder):
    (root / folder).chmod(0o750)
    assert (await library.update()).nodes[folder].mode == 0o750


async def test_events_that_overflow_the_queue(any_size, library, root):
    for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
        os.utime(root / "y/two", ns=(0, 0))
        os.utime(root / "y/deep/three", ns=(0, 0))
    write_files(root, {"x/lost": b"its events are"})
    assert "x/lost" in (await library.update()).files


async def test_a_move_whose_second_event_is_late(library, root, monkeypatch):
    """The system queues it before it lets anyone list the folder."""
    read, scandir, late = events.INotify.read, os.scandir, []
    (root / "x/one").rename(root / "y/moved")
    queued = read(library.scanner.events._inotify, timeout=0)
    ready = [event for event in queued if event.name == "one"]
    late += [event for event in queued if event.name == "moved"]

    def listing(folder):
        ready.extend(late)
        late.clear()
        return scandir(folder)

    monkeypatch.setattr(events.INotify, "read", lambda *_, timeout: [ready.pop() for _ in ready.copy()])
    monkeypatch.setattr(os, "scandir", listing)
    assert set(digests(await library.update())) == {"y/moved", "y/two", "y/deep/three"}


async def test_a_folder_that_never_rests_is_not_withdrawn_and_holds_up_no_other(
    either_way, library, root, monkeypatch
):
    def dodge(folder):
        if (root / folder / "box").exists() and folder in ("x", "y"):
            (root / folder / "box").rename(root / {"x": "y", "y": "x"}[folder] / "box")

    write_files(root, {"x/box/file": b"1", "z/old": b"1"})
    await library.update()
    with monkeypatch.context() as patch:
        before_each_folder(patch, dodge)
        dodge("x")
        (root / "z/old").rename(root / "z/new")
        for _ in range(3):
            snapshot = await library.update()
            assert {"x/box", "y/box"} & snapshot.named("unready")
            assert set(digests(snapshot)) == {*FILES, "z/new"}
    snapshot = await library.update()
    assert not snapshot.named("unready") and len(snapshot.files) == len(FILES) + 2


async def test_no_watch_outlasts_its_folder(library, root, tmp_path):
    before = system_watches(library)
    for number in range(5):
        write_files(root, {"new/deep/file": b"1", "other/file": b"2"})
        await library.update()
        (root / "new").rename(root / "renamed")
        await library.update()
        assert system_watches(library) == before + 5
        (root / "renamed").rename(tmp_path / f"away{number}")
        shutil.rmtree(root / "other")
        await library.update()
    known = library.scanner.events
    assert system_watches(library) == len(known.watches) == len(known._names) == before


async def test_a_link_that_takes_a_folders_place_is_not_watched(library, root, tmp_path, monkeypatch):
    write_files(tmp_path, {"secret/deep/file": b"1"})
    watch = events.LibraryEvents.watch

    def swapping(self, name, descriptor):
        if name == "y/deep" and not (root / "y").is_symlink():
            (root / "y").rename(tmp_path / "away")
            (root / "y").symlink_to(tmp_path / "secret")
        watch(self, name, descriptor)
        watched = Path(f"/proc/self/fdinfo/{self._inotify.fileno()}").read_text()
        assert f" ino:{(tmp_path / 'secret/deep').stat().st_ino:x} " not in watched

    monkeypatch.setattr(events.LibraryEvents, "watch", swapping)
    assert set(digests(await asyncio.wait_for(library.update(everything=True), 10))) == {"x/one"}


async def test_a_cached_catalogue_is_brought_up_to_date(root, tmp_path):
    odd_names = [os.fsdecode(b"\xe9"), "\U0001f600", "0"]  # these sort differently as text and as bytes
    write_files(root, {f"many/{number}": b"%d" % number for number in range(200)} | {odd_names[0]: b""})
    async with running(root, tmp_path / "state") as library:
        first = await library.update()
        await first.digest()
        copy = Copy.of(first.entries)
        for name, gone in zip(odd_names, itertools.count(7)):
            write_files(root, {name: b"new", "many/50": os.urandom(9)})
            (root / f"many/{gone}").unlink()
            entries = (await library.update()).entries
            if gone > 7:
                pages = entries.pages_for(copy.digests)
                sent = [entry for page in pages for entry in read_page(page)]
                assert sorted(map(astuple, sent + copy.kept_entries(pages[-1]))) == sorted(
                    map(astuple, entries)
                )
                assert len(sent) < 150


async def test_a_file_whose_flush_fails_is_hashed_and_cut_again(root, tmp_path, monkeypatch):
    """Until the flush, the file shows other bytes than the disk has taken."""
    may_flush, has_failed, digest = threading.Event(), threading.Event(), Source.digest

    def failing_once(folder, names):
        if may_flush.wait(10) and not has_failed.is_set():
            has_failed.set()
            raise OSError(errno.EIO, "Input/output error")

    def from_memory(source, algorithm, stop):
        return digest(source, algorithm, stop) if has_failed.is_set() else algorithm.of_bytes(b"lost")

    monkeypatch.setattr(hashes, "flush_files", failing_once)
    monkeypatch.setattr(Source, "digest", from_memory)
    monkeypatch.setattr("hushcast.server.library.library._FLUSH_SECONDS", 0)
    data = os.urandom(5 << 20)
    write_files(root, {"a large one": data})
    async with running(root, tmp_path / "state") as library:
        first = await library.update()
        await library.sha256s.start(library.index.whole)
        await library.sha256s.wait_for(first.sources.values())
        await library.chunk_lists.pages_of("name", 0, first.source_of("a large one"))
        assert any(tmp_path.glob("state/chunks/*/*"))
        may_flush.set()
        await library.check_everything()
        assert digests(library.snapshot)["a large one"] == BLAKE3.of_bytes(data)
    stamp = first.source_of("a large one").stamp
    assert hashes.HashCache(tmp_path / "state/hashes", SHA256).hash_of("a large one", stamp) is None
    assert not any(tmp_path.glob("state/chunks/*/*"))
