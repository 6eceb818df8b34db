"""Mirrors on disks that are small, that ignore case or that refuse, and libraries that hide a change."""

import asyncio
import contextlib
import mmap
import os
import random
import shutil
import subprocess
import time

import pytest

import hushcast
from hushcast import InputError
from hushcast.client.storage.writer import FolderWriter
from hushcast.lab.workloads import mark_finished
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.trees import UNPRIVILEGED, described, installed, relink
from tests.support import MB, content, eventually, fetch


def used_bytes(folder):
    return shutil.disk_usage(folder).used


def write_sparse(path, data):
    with open(path, "wb") as file:
        file.truncate(40 * MB)
        file.seek(17 * MB)
        file.write(data)
    mark_finished(path)


@pytest.fixture
def small_disk(site, mounts):
    return mounts.tmpfs(site.into, size="16m")


async def test_a_rename_needs_no_room(site, small_disk):
    twin = random.randbytes(4 * MB)
    write_files(site.library, {"big/one": twin, "big/two": twin, "big/three": random.randbytes(6 * MB)})
    await site.sync(delete=True)
    (site.library / "big").rename(site.library / "renamed")
    assert (await site.sync(delete=True)).received_bytes == 0
    site.assert_alike()
    assert {path.stat().st_nlink for path in (small_disk / "renamed").iterdir()} == {1}


@pytest.mark.parametrize("names", [(), ("new",)])
async def test_stale_staging_does_not_keep_a_disk_full(site, small_disk, names):
    stale = {f"{'0' * 64}.part": bytes(7 * MB), "new-3/left": bytes(7 * MB)}
    write_files(small_disk / ".hushcast", stale)
    write_files(site.library, {"new": random.randbytes(10 * MB)})
    await site.sync(*names)
    assert not (small_disk / ".hushcast").exists()


async def test_a_copy_that_does_not_fit_leaves_nothing_behind(site, small_disk):
    write_files(site.library, {"big": random.randbytes(10 * MB)})
    await site.sync()
    (site.library / "big").rename(site.library / "renamed")
    with pytest.raises(InputError, match="the disk is full"):
        await site.sync()  # without --delete, the old name stays
    assert used_bytes(small_disk) < 11 * MB


async def test_delete_before_makes_room(site, small_disk):
    write_files(site.library, {"old/image": random.randbytes(10 * MB), "old/moved": random.randbytes(MB)})
    await site.sync()
    (site.library / "old/moved").rename(site.library / "moved")
    shutil.rmtree(site.library / "old")
    write_files(site.library, {"new": random.randbytes(10 * MB)})
    with pytest.raises(InputError, match="too full"):
        await site.sync(delete=True)
    assert (small_disk / "old/image").exists()
    assert (await site.sync(delete_before=True)).received_bytes == 10 * MB
    site.assert_alike()


@pytest.mark.parametrize("command", ["sync", "get"])
@pytest.mark.slow
async def test_a_sparse_image_fits_and_stays_sparse(site, small_disk, command):
    async def update():
        await (
            site.sync(delete=True)
            if command == "sync"
            else fetch(site.local, ["."], site.into, overwrite=True)
        )
        assert used_bytes(small_disk) < 4 * MB
        assert content(site.into).items() >= content(site.library).items()

    write_sparse(site.library / "image", random.randbytes(MB))
    await update()
    (site.library / "image").rename(site.library / "renamed")
    await update()
    write_sparse(site.library / "renamed", random.randbytes(MB))
    await update()


@pytest.fixture
def exfat(site, mounts):
    return mounts.exfat(site.into)


@pytest.mark.parametrize("delete", [True, False])
async def test_a_change_of_case_is_a_rename_on_a_disk_that_ignores_case(site, exfat, delete):
    write_files(site.library, {"docs/Read.txt": b"read me"})
    await site.sync(delete=delete)
    (site.library / "docs/Read.txt").rename(site.library / "docs/READ.txt")
    (site.library / "docs").rename(site.library / "Docs")
    assert (await site.sync(delete=delete)).received_bytes == 0
    assert content(exfat) == content(site.library)


@pytest.mark.parametrize("twins", [("Twin", "twin"), ("Twin/a", "twin/b")])
async def test_names_that_collide_there_fail_on_every_run(site, exfat, twins):
    write_files(site.library, dict(zip(twins, (b"first", b"second"), strict=True)))
    for _ in range(2):
        ((name, error),) = (await site.failures(delete=True)).items()
        assert name.lower() == "twin" and "ignores case" in error
        assert installed(exfat).items() < content(site.library).items()


async def test_modes_that_a_disk_cannot_hold_are_named_and_are_no_change(site, exfat, caplog):
    (site.library / "docs").chmod(0o555)
    await site.sync(delete=True)
    assert "some modes or times cannot be set here" in caplog.text
    assert (await site.sync(delete=True)).changes == ()


async def test_a_folder_is_replaced_on_a_disk_that_cannot_exchange_names(site, exfat):
    await site.sync()
    shutil.rmtree(site.library / "docs")
    (site.library / "c").rename(site.library / "docs")
    write_files(site.library, {"c/inside": b"i"})
    await site.sync(delete=True)
    assert content(exfat) == content(site.library)


def write_through_mmap(path):
    """Returns a function that changes the file's bytes, and not its times."""
    with open(path, "r+b") as file:
        mapped = mmap.mmap(file.fileno(), 0)
    mapped[:1] = mapped[:1]  # only the first write to a clean page moves the times
    mark_finished(path)

    def change():
        before = path.stat()
        mapped[0] ^= 1
        assert path.stat().st_ctime_ns == before.st_ctime_ns

    return change


@pytest.mark.parametrize("size", [1000, 5 * MB])
async def test_a_file_that_changes_and_keeps_its_times_is_hashed_again(tmp_path, mounts, size):
    write_files(mounts.tmpfs(tmp_path / "library"), {"database": random.randbytes(size)})
    change = write_through_mmap(tmp_path / "library/database")
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("old")
        change()
        await hushcast.sync(into=tmp_path / "new", ticket=fleet.local.ticket)
        assert content(tmp_path / "new") == content(fleet.library)
        await eventually(lambda: content(tmp_path / "old") == content(fleet.library))


async def test_a_local_file_that_has_changed_so_is_put_right_once_that_shows(site, mounts):
    mounts.tmpfs(site.into)
    await site.sync()
    change = write_through_mmap(site.into / "c")
    await site.sync()
    change()
    write_files(site.library, {"copy of c": b"c"})
    await site.sync()
    await site.sync()
    site.assert_alike()


@pytest.fixture
def unprivileged(commands, tmp_path):
    """Runs `sync --delete` without root's rights, and checks that it makes a faithful copy."""
    write_files(tmp_path / "library", {"locked/sub/a": b"1", "other/b": b"2"})
    for name in ("locked/sub", "locked", "other", "."):
        (tmp_path / "library" / name).chmod(0o555)
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("client", state=tmp_path / "state", address=address)

    def sync():
        done = commands.run("sync", "--into", "into", "--delete", ticket=ticket, prefix=UNPRIVILEGED)
        assert done.returncode == 0, done.stderr
        assert described(tmp_path / "into") == described(tmp_path / "library")
        return done.stdout

    sync()
    return sync


@pytest.mark.skipif(bool(os.geteuid()), reason="it takes root to edit a read-only library")
@pytest.mark.parametrize("replacement", ["link", "file"])
def test_a_read_only_folder_is_replaced_without_privilege(unprivileged, tmp_path, replacement):
    shutil.rmtree(tmp_path / "library/locked")
    if replacement == "link":
        relink(tmp_path / "library/locked", "other")
    else:
        write_files(tmp_path / "library", {"locked": b"now a file"})
    unprivileged()


def test_a_folder_that_was_left_open_or_closed_gets_its_mode_back(unprivileged, tmp_path):
    for name in ("locked", "other"):
        (tmp_path / "into" / name).chmod(0o755)  # as after `kill -9`
    write_files(tmp_path / "into", {"other/extra": b"e", "other/closed/extra": b"e"})
    for name in ("other/closed", "other"):
        (tmp_path / "into" / name).chmod(0)
    unprivileged()
    assert unprivileged() == "up to date\n"


async def test_an_interrupted_update_leaves_read_only_folders_read_only(site, monkeypatch):
    await site.sync()
    write_files(site.library, {"docs/new": b"n"})
    for top in (site.library, site.into):
        (top / "docs").chmod(0o555)
    loop, rename = asyncio.get_running_loop(), FolderWriter.rename

    def interrupting(*arguments):
        loop.call_soon_threadsafe(syncing.cancel)
        time.sleep(0.2)
        rename(*arguments)

    monkeypatch.setattr(FolderWriter, "rename", interrupting)
    syncing = asyncio.create_task(site.sync())
    with pytest.raises(asyncio.CancelledError):
        await syncing
    assert (site.into / "docs").stat().st_mode & 0o777 == 0o555


@pytest.mark.parametrize(("pattern", "fails"), [("/Docs/local.conf", True), ("*.conf", False)])
async def test_a_change_of_case_does_not_take_a_file_out_of_its_exclusion(site, exfat, pattern, fails):
    write_files(exfat, {"Docs/local.conf": b"mine"})
    with pytest.raises(hushcast.SyncError, match="ignores case") if fails else contextlib.nullcontext():
        await site.sync(delete=True, exclude=pattern)
    assert (exfat / "docs/local.conf").read_bytes() == b"mine"


async def test_our_own_file_is_kept_under_another_spelling(site, exfat):
    write_files(exfat, {"Own/Ignore": b"*.tmp"})
    await site.sync(delete=True, exclude_from=exfat / "own/ignore")
    assert (exfat / "Own/Ignore").exists()


async def test_the_links_on_the_way_to_our_own_files_are_kept(site, monkeypatch):
    write_files(site.top, {"into/real/ignore": b"*.tmp", "elsewhere/keep": b""})
    for name, target in {"etc": "hop", "hop": "real", ".cache": "../elsewhere"}.items():
        (site.into / name).symlink_to(target)
    monkeypatch.setenv("XDG_CACHE_HOME", str(site.into / ".cache"))
    await site.sync(delete=True, exclude_from=site.into / "etc/ignore")
    assert (site.into / "etc/ignore").exists() and (site.into / ".cache").is_symlink()


@pytest.mark.parametrize("names", [["current"], ["current", "v1", "v2", "pipe"]])
async def test_delete_before_deletes_nothing_for_an_update_that_is_known_to_fail(site, names):
    write_files(site.library, {"current/app": b"1", "v1/app": b"1"})
    await site.sync()
    for name in ("current", "v1"):
        shutil.rmtree(site.library / name)
    write_files(site.library, {"v2/app": b"2", "pipe": b"3"})
    (site.library / "current").symlink_to("v2")
    write_files(site.into, {"pipe/kept.conf": b"in the way"})
    assert await site.failures(*names, delete_before=True, exclude="*.conf")
    assert content(site.into).keys() >= {"current/app", "v1/app"}


@pytest.mark.slow
async def test_a_tree_of_1100_levels_is_mirrored_and_replaced(site):
    deep = "/".join("d" * 1100)
    subprocess.run(["mkdir", "-p", deep], cwd=site.library, check=True)
    try:
        (site.library / deep / "file").write_bytes(b"deep")
        await site.sync(delete=True)
        assert (site.into / deep / "file").read_bytes() == b"deep"
        subprocess.run(["rm", "-r", "d"], cwd=site.library, check=True)
        write_files(site.library, {"d": b"now a file"})
        await site.sync(delete=True)
        site.assert_alike()
    finally:
        subprocess.run(["rm", "-rf", site.library, site.into], check=True)


@pytest.mark.skipif(bool(os.geteuid()), reason="it takes root to serve a folder that shuts its owner out")
def test_a_folder_that_shuts_its_owner_out_is_no_failure(unprivileged, tmp_path):
    write_files(tmp_path / "library", {"shut/a": b"1"})
    (tmp_path / "library/shut").chmod(0o600)
    unprivileged()
