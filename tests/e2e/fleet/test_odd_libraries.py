"""Libraries with a huge file, with constant changes, with odd inode numbers, or on FUSE."""

import asyncio
import io
import itertools
import os
import random
import re
import sys
import threading

import pytest

import hushcast
from hushcast.content.sources import Source
from hushcast.lab.workloads import mark_finished
from hushcast.server.library import hashing, library, scanner, watcher
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in, site_in
from tests.support import content, eventually, local_server


async def test_nobody_else_waits_for_the_hash_of_a_huge_file(tmp_path, monkeypatch):
    digest, is_hashing = Source.digest, threading.Event()

    def endless(source, algorithm, stop):
        if source.name == "images/huge":
            is_hashing.set()
            stop.wait()
        return digest(source, algorithm, stop)

    monkeypatch.setattr(Source, "digest", endless)
    monkeypatch.setattr(hashing, "SCAN_WAIT_SECONDS", 1000)
    monkeypatch.setattr("hushcast.server.rounds.scheduler._STRAGGLER_SECONDS", 1000)
    write_files(tmp_path, {"library/docs/first": b"1", "library/images/old": b"1", "huge": b""})
    os.truncate(tmp_path / "huge", 40 << 30)
    mark_finished(tmp_path / "huge")
    async with fleet_in(tmp_path) as fleet, asyncio.timeout(20):
        await fleet.add("reader", "docs")
        await fleet.add("imager", "images")
        (tmp_path / "huge").rename(fleet.library / "images/huge")
        for name in ("docs/with it", "docs/after it"):
            write_files(fleet.library, {name: name.encode()})
            await eventually((tmp_path / "reader" / name).exists)
            assert is_hashing.is_set()
        await hushcast.get("docs", into=tmp_path / "got", ticket=fleet.local.ticket)


async def test_constant_changes_in_one_folder_keep_no_others_from_a_follower(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_LONGEST_BURST_SECONDS", 0.3)
    write_files(tmp_path / "library", {"docs/old": b"1", "spool/0": b"1"})
    done = threading.Event()

    def churn():
        for number in range(1_000_000):
            (tmp_path / f"library/spool/{number}").rename(tmp_path / f"library/spool/{number + 1}")
            if done.wait(0.0001):
                return

    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine", "docs")
        churning = asyncio.create_task(asyncio.to_thread(churn))
        try:
            (fleet.library / "docs/old").rename(fleet.library / "docs/new")
            await eventually(lambda: os.listdir(tmp_path / "machine/docs") == ["new"])
        finally:
            done.set()
            await churning


@pytest.mark.parametrize("is_polled", [False, True])
async def test_files_arrive_though_their_inode_numbers_keep_changing(tmp_path, monkeypatch, is_polled):
    files = {"top": b"1", "docs/a": b"2", "docs/deep/b": random.randbytes(300_000)}
    top = tmp_path / "library"
    write_files(top, files)
    (top / "state").mkdir()
    inodes, numbers = {path.stat().st_ino for path in (top, *top.rglob("*"))}, itertools.count(1 << 40)

    def renumbering(function):
        def renumbered(*arguments, **options):
            status = function(*arguments, **options)
            if status.st_ino not in inodes:
                return status
            fields, others = status.__reduce__()[1]
            return os.stat_result((fields[0], next(numbers), *fields[2:]), others)

        return renumbered

    for name in ("stat", "lstat", "fstat"):
        monkeypatch.setattr(os, name, renumbering(getattr(os, name)))
    if is_polled:
        monkeypatch.setattr(scanner, "_REMOTE_SYSTEMS", re.compile(""))
    for run in range(2):
        async with local_server(top, top / "state", max_wait=0) as local:
            await hushcast.sync(into=tmp_path / f"into{run}", ticket=local.ticket)
            assert content(tmp_path / f"into{run}") == files
            write_files(top, {"docs/a": b"changed"})
            await hushcast.get("docs/a", into=tmp_path / f"got{run}", ticket=local.ticket)
            assert content(tmp_path / f"got{run}") == {"docs/a": b"changed"}
            files["docs/a"] = b"changed"


@pytest.mark.slow
@pytest.mark.parametrize("mount_point", ["library", "library/fuse", "library/excluded"])
async def test_a_mount_of_type_fuse_is_polled_unless_it_is_excluded(tmp_path, mounts, caplog, mount_point):
    write_files(tmp_path, {"behind/first": b"1"})
    mounts.bindfs(tmp_path / "behind", tmp_path / mount_point)
    async with fleet_in(tmp_path, exclude="excluded") as fleet:
        write_files(fleet.library, {"own": b"1"})
        await fleet.add("machine")
        if "excluded" not in mount_point:
            write_files(tmp_path / "behind", {"second": b"causes no event"})
            await eventually(lambda: any((tmp_path / "machine").rglob("second")), seconds=20)
    assert ("so it is polled" in caplog.text) != ("excluded" in mount_point)


async def test_the_library_never_touches_the_disk_from_the_event_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(library, "_FLUSH_SECONDS", 0)
    folder, loop_thread = os.path.dirname(library.__file__), threading.current_thread()
    on_the_loop, in_threads = set(), set()

    def noting(name, function):
        def noted(*arguments, **options):
            frame = sys._getframe()
            while frame and not frame.f_code.co_filename.startswith(folder):
                frame = frame.f_back
            if frame and frame.f_code.co_name != "__init__":
                (on_the_loop if threading.current_thread() is loop_thread else in_threads).add(name)
            return function(*arguments, **options)

        return noted

    for name in ("open", "stat", "lstat", "fstat", "listdir", "scandir", "access", "fsync", "unlink", "read"):
        monkeypatch.setattr(os, name, noting(name, getattr(os, name)))
    monkeypatch.setattr(io, "open", noting("io.open", io.open))
    async with site_in(tmp_path) as site:
        await site.sync()
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        write_files(fleet.library, {"new/deep/file": b"1"})
        await fleet.have("new/deep/file")
        await hushcast.ls(ticket=fleet.local.ticket)
        assert (await fleet.status(wait=20))["in_step"]
    assert on_the_loop == set() and {"open", "lstat", "fsync", "io.open"} <= in_threads
