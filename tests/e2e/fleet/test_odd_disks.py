"""Folders that pass on a group or an ACL, disks that refuse some step, and caches that are damaged."""

import asyncio
import contextlib
import errno
import gc
import os
import shutil
import subprocess
import threading
import time

import pytest

import hushcast
from hushcast.client import mirroring
from hushcast.client.planning.plan import Plan
from hushcast.client.planning.target import Target
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.writer import FolderWriter
from hushcast.content import names
from hushcast.content.flushing import Disk
from hushcast.content.sources import Source
from tests.client.folders import open_get, write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.trees import UNPRIVILEGED, described, relink
from tests.support import MB, cannot_run, content, eventually

needs_root = pytest.mark.skipif(bool(os.geteuid()), reason="it takes root to give a file to any group")
either_command = pytest.mark.parametrize("command", ["sync", "get"])


async def run(command, site):
    if command == "sync":
        return await site.sync(delete=True)
    return await hushcast.get(".", into=site.into, ticket=site.local.ticket, overwrite=True)


def inherited(top):
    """Each name's group, its set-group-id bit and its ACL."""
    listed = subprocess.check_output(["getfacl", "-RPn", "."], cwd=top, text=True)
    links = {path.name: path.lstat().st_gid for path in top.rglob("*") if path.is_symlink()}
    return sorted(listed.split("\n\n")), links


def make_in_place(original, path, with_mode):
    """As `cp` does, or `rsync` if the mode is copied too."""
    if original.is_symlink():
        path.symlink_to(original.readlink())
        return
    path.mkdir(exist_ok=True) if original.is_dir() else path.touch()
    if with_mode:
        path.chmod(original.stat().st_mode | path.stat().st_mode & 0o2000)


@needs_root
@either_command
@pytest.mark.parametrize("shared", [["docs"], ["."], [".", "docs"]])
async def test_new_names_inherit_a_group_and_an_acl_as_if_made_in_place(site, command, shared):
    if not shutil.which("setfacl"):
        cannot_run("acl is not installed")
    large = os.urandom(3 * MB)
    write_files(site.library, {"docs/large": large, "docs/new/large": large, "docs/new/deep/small": b"s"})
    write_files(site.library, {"new/small": b"n", "docs/empty": b""})
    if command == "sync":
        relink(site.library / "docs/link", "a")
    for copy in (site.into, site.top / "by the oracle"):
        (copy / "docs").mkdir(parents=True)
        for group, name in enumerate(shared, 4321):
            os.chown(copy / name, -1, group)
            (copy / name).chmod(0o2755)
            subprocess.run(["setfacl", "-d", "-m", f"group:{group}:rwx", copy / name], check=True)
    await run(command, site)
    for path in sorted(site.library.rglob("*")):
        make_in_place(path, copy / path.relative_to(site.library), with_mode=command == "sync")
    assert inherited(site.into) == inherited(copy)
    groups = {path.stat().st_gid for path in (site.into / "docs").rglob("*")}
    assert groups == {4321 + shared.index("docs") if "docs" in shared else os.getegid()}


@pytest.mark.slow
@pytest.mark.parametrize("replacement", ["link", "file"])
async def test_a_folder_of_an_overlays_lower_layer_is_replaced(site, mounts, replacement):
    await site.sync()
    site.into = mounts.overlay(site.into, site.top / "overlay")
    shutil.rmtree(site.library / "docs")
    if replacement == "link":
        relink(site.library / "docs", "c")
    else:
        write_files(site.library, {"docs": b"now a file"})
    await site.sync(delete=True)
    site.assert_alike()


@either_command
async def test_a_disk_that_refuses_modes_gives_a_warning(site, command, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    (site.library / "c").chmod(0o755)
    monkeypatch.setattr(os, "fchmod", refuse)
    await run(command, site)
    assert content(site.into) == content(site.library)
    assert "some modes or times cannot be set here" in caplog.text


@either_command
async def test_files_arrive_in_a_folder_that_takes_no_rename_from_outside(site, command, monkeypatch):
    def within_docs_only(move):
        def moving(self, old, new):
            if new.startswith("docs/") != old.startswith("docs/"):
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            move(self, old, new)

        return moving

    (site.into / "docs").mkdir(parents=True)
    monkeypatch.setattr(FolderWriter, "rename", within_docs_only(FolderWriter.rename))
    await run(command, site)
    assert content(site.into) == content(site.library)


@pytest.mark.parametrize(
    "make", [os.mkfifo, pytest.param(lambda path: os.mknod(path, 0o20600, 259), marks=needs_root)]
)
async def test_get_replaces_no_special_file(site, make):
    site.into.mkdir()
    make(site.into / "c")
    before = (site.into / "c").lstat()
    with pytest.raises(hushcast.IncompleteError, match="c: a device, a pipe or a socket has that name"):
        await run("get", site)
    assert (site.into / "c").lstat() == before and (site.into / "docs/a").exists()


@pytest.mark.skipif(bool(os.geteuid()), reason="it takes root to serve a file that shuts its owner out")
@pytest.mark.parametrize("has_cache", [True, False])
def test_a_file_that_shut_its_owner_out_is_updated(commands, tmp_path, has_cache):
    write_files(tmp_path / "library", {"shut": b"bytes"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("client", state=tmp_path / "state", address=address)
    prefix = UNPRIVILEGED if has_cache else ["env", "XDG_CACHE_HOME=/dev/null", *UNPRIVILEGED]
    for mode in (0, 0o644, 0o200, 0):
        (tmp_path / "library/shut").chmod(mode)
        done = commands.run("sync", "--into", "into", ticket=ticket, prefix=prefix)
        assert done.returncode == 0, done.stderr
        assert described(tmp_path / "into") == described(tmp_path / "library")


async def test_the_work_for_folders_that_become_links_is_linear(site, monkeypatch):
    async def lines_run_for(count):
        for number in range(count):
            write_files(site.library, {f"{count}/{number}/file": b"x"})
        await site.sync(delete=True)
        for number in range(count):
            relink(site.library / f"{count}/{number}", "../docs")
        await hushcast.ls(ticket=site.local.ticket)
        lines = [0]

        def count_lines(frame, event, _):
            lines[0] += 1
            return count_lines if "/client/" in frame.f_code.co_filename else None

        with monkeypatch.context() as patch:
            patch.setattr(asyncio.get_running_loop(), "_default_executor", None)  # new threads, to be traced
            threading.settrace(count_lines)
            try:
                await site.sync(delete=True)
            finally:
                threading.settrace(None)
        site.assert_alike()
        shutil.rmtree(site.library / str(count))
        return lines[0]

    assert await lines_run_for(400) < 4.4 * await lines_run_for(100)


async def test_a_follower_frees_each_update_without_the_garbage_collector(tmp_path):
    def alive():
        return sum(isinstance(each, Plan | Target | DownloadJob | Source) for each in gc.get_objects())

    async with fleet_in(tmp_path) as fleet:
        await fleet.add("follower")
        gc.collect()
        gc.disable()
        try:
            counts = []
            for number in range(4):
                write_files(fleet.library, {f"release-{number}/app": os.urandom(100)})
                relink(fleet.library / "current", f"release-{number}")
                await fleet.status(wait=30)
                counts.append(alive())
        finally:
            gc.enable()
    assert counts == [counts[0]] * 4


async def test_an_idle_follower_flushes_nothing_and_a_busy_one_only_what_it_wrote(tmp_path, monkeypatch):
    monkeypatch.setattr(mirroring, "_CHECK_SECONDS", 0.05)
    monkeypatch.setattr(mirroring, "_CHECK_FACTOR", 0)
    write_files(tmp_path / "library", {f"{number}/file": b"%d" % number for number in range(50)})
    flushed, checks, flush, update = [], [], Disk.flush, mirroring.Mirror.update

    def noting(self, some):
        if self._folder.endswith("follower"):
            flushed.extend(some)
        flush(self, some)

    async with fleet_in(tmp_path) as fleet:
        await fleet.add("follower")
        monkeypatch.setattr(Disk, "flush", noting)
        monkeypatch.setattr(
            mirroring.Mirror, "update", lambda *given, **how: checks.append(1) or update(*given, **how)
        )
        await eventually(lambda: len(checks) > 3)
        assert flushed == []
        write_files(fleet.library, {"7/new": b"new"})
        await fleet.have("7/new")
    assert {name for name in flushed if not name.startswith(".hushcast")} == {".", "7"}


@pytest.mark.parametrize(("method", "call"), [("check_room", hushcast.get), ("review", hushcast.sync)])
async def test_no_thread_works_on_after_a_call_is_cancelled(site, monkeypatch, method, call):
    is_working, work = threading.Event(), getattr(DownloadJob, method)

    def slowly(*arguments):
        is_working.set()
        time.sleep(0.2)
        work(*arguments)
        is_working.clear()

    monkeypatch.setattr(DownloadJob, method, slowly)
    calling = asyncio.create_task(call(".", into=site.into, ticket=site.local.ticket))
    await eventually(is_working.is_set)
    calling.cancel()
    with pytest.raises(asyncio.CancelledError):
        await calling
    assert not is_working.is_set()


def test_no_client_code_leaves_a_thread_behind_in_that_way():
    client = os.path.join(os.path.dirname(names.__file__), "../client")
    found = subprocess.run(
        ["grep", "-rl", "--include=*.py", "asyncio.to_thread", f"{client}/"], capture_output=True
    )
    assert (found.returncode, found.stdout) == (1, b"")


@pytest.mark.parametrize("hooks_work", ["echo $$ > index", "mkdir -p 'index'", "echo more >> c", "rm c"])
def test_a_hook_whose_work_is_undone_is_named_as_a_loop(commands, tmp_path, hooks_work):
    write_files(tmp_path / "library", {"c": b"c"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("client", state=tmp_path / "state", address=address)
    hook = f'cd "$HUSHCAST_INTO" && {hooks_work}; echo ran >&2'
    follower = commands.start("sync", "--follow", "--delete", "--into", "into", "--exec", hook, ticket=ticket)
    assert follower.stderr.readline() == "ran\n"
    relink(tmp_path / "library/link", "c")  # which makes the follower look at everything
    name = "index" if "index" in hooks_work else "c"
    assert follower.stderr.readline().endswith(f"so the two run in a loop; pass --exclude /{name}\n")


def test_a_stray_file_of_the_users_is_no_loop(commands, tmp_path):
    write_files(tmp_path / "library", {"c": b"c"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("client", state=tmp_path / "state", address=address)
    hook = 'chmod u+w "$HUSHCAST_INTO/c"; echo ran >&2'
    follower = commands.start("sync", "--follow", "--delete", "--into", "into", "--exec", hook, ticket=ticket)
    assert follower.stderr.readline() == "ran\n"
    assert commands.run("status", "--state", "state", "--wait", 30).returncode == 0
    write_files(tmp_path, {"into/stray": b"mine", "library/c": b"newer"})
    relink(tmp_path / "library/link", "c")
    assert follower.stderr.readline() == "ran\n"


def test_a_flush_that_fails_unseen_while_get_receives_is_no_success(tmp_path, monkeypatch):
    def fail_once(*_):
        monkeypatch.undo()
        raise OSError(errno.EIO, "Input/output error")

    with open_get(tmp_path / "into") as get:
        get.review({"a": b"a"}, ["a"])
        get.receive(0, 0, b"a")
        monkeypatch.setattr(Disk, "flush", fail_once)
        with contextlib.suppress(OSError):
            get.update.install()
        with pytest.raises(OSError, match="Input/output error"):
            get.update.apply(False, threading.Event())
    assert content(tmp_path / "into") == {}


def test_get_never_takes_an_edited_file_for_its_own(tmp_path):
    with open_get(tmp_path / "into") as get:
        get.review({"a": b"a"}, ["a"])
        get.receive(0, 0, b"a")
        assert get.written() == {"a"}
        write_files(tmp_path / "into", {"a": b"b"})
        for _ in range(2):  # the first look hashes it
            assert get.review({"a": b"a"}, ["a"])[0] == [] and "--overwrite" in get.errors()["a"]


async def test_get_keeps_set_id_bits_when_it_makes_a_file_executable(site):
    await run("get", site)
    (site.library / "c").chmod(0o755)
    (site.into / "c").chmod(0o2664)
    await run("get", site)
    assert (site.into / "c").stat().st_mode & 0o7777 == 0o2775
