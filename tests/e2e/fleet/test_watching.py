"""Changes reach followers within seconds, with the real inotify.

With no event and no polling, a change would take a minute, which is longer than these tests wait.
"""

import asyncio
import os
import shutil
import subprocess

import pytest

import hushcast
from hushcast.server.library import scanner, watcher
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.trees import UNPRIVILEGED
from tests.support import cannot_run, eventually, finish, wait_until


@pytest.fixture
def no_polling(monkeypatch):
    monkeypatch.setattr(watcher, "_POLL_SECONDS", 1000)


async def arrives(fleet, name):
    write_files(fleet.library, {name: b"new"})
    await fleet.have(name)


async def test_links_lead_the_watch_neither_out_nor_astray(tmp_path, no_polling, caplog):
    write_files(tmp_path / "library", {"v1/deep/app": b"1", "v2/deep/app": b"2"})
    for name, target in {"a": "v1", "z": "v1", "v2/to": "../v1/deep", "out": "/", "loop": "."}.items():
        (tmp_path / "library" / name).symlink_to(target)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await arrives(fleet, "first")
        for name in ("a", "z", "v2/to"):
            (fleet.library / name).unlink()
        await arrives(fleet, "second")
        await arrives(fleet, "v1/deep/third")
    assert "cannot watch" not in caplog.text


@pytest.mark.slow
async def test_folders_that_are_new_renamed_or_made_again_are_watched(tmp_path, no_polling):
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await arrives(fleet, "new/deep/first")
        await arrives(fleet, "new/deep/second")
        (fleet.library / "new").rename(fleet.library / "renamed")
        await arrives(fleet, "renamed/deep/third")
        shutil.rmtree(fleet.library / "renamed")
        await arrives(fleet, "renamed/deep/fourth")
        await arrives(fleet, "renamed/deep/fifth")


@pytest.mark.slow
@pytest.mark.parametrize("gone_for", [0, 1])
async def test_a_library_that_is_deleted_and_made_again_is_watched_again(tmp_path, gone_for):
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await arrives(fleet, "before")
        shutil.rmtree(fleet.library)
        if gone_for:
            await asyncio.sleep(gone_for)
        await arrives(fleet, "docs/again")
        await arrives(fleet, "docs/and again")


@pytest.mark.slow
async def test_odd_names_and_links_and_a_replaced_library_are_still_watched(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_UPDATE_SECONDS", 0.1)
    write_files(tmp_path, {"library/first": b"1", "next/second": b"2"})
    (tmp_path / "library/loop").symlink_to(".")
    (tmp_path / "library/broken").symlink_to("nowhere")
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        for name in ("plain", os.fsdecode(b"caf\xe9"), "after"):
            write_files(fleet.library, {name: b"2"})
            await fleet.have(name)
        fleet.library.rename(tmp_path / "previous")
        (tmp_path / "next").rename(fleet.library)
        await fleet.have("second")
        write_files(fleet.library, {"third": b"3"})
        await fleet.have("third")


async def test_a_folder_whose_name_is_not_utf_8_is_watched(tmp_path, no_polling, caplog):
    folder = os.fsdecode(b"caf\xe9")
    write_files(tmp_path / "library", {f"{folder}/first": b"1"})
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await arrives(fleet, f"{folder}/new")
    assert "cannot watch" not in caplog.text


@pytest.mark.parametrize("system", ["nfs4", "fuse", "fuseblk", "fuse.sshfs"])
async def test_a_library_that_gives_no_events_is_polled_with_a_warning(tmp_path, monkeypatch, caplog, system):
    monkeypatch.setattr(watcher, "_POLL_SECONDS", 0.1)
    monkeypatch.setattr(scanner, "_REWATCH_SECONDS", 0)
    monkeypatch.setattr(scanner, "mount_points", lambda: {tmp_path.resolve(): system})
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await eventually(lambda: "cannot watch" in caplog.text)
        await arrives(fleet, "new")
    (warning,) = [line for line in caplog.messages if "cannot watch" in line]
    assert "network file system" in warning


def follow_a_change(commands, tmp_path, prefix, *names):
    """Returns the server's log, once new files in `last` have reached a follower."""
    server, address = commands.serve("library", "--ttl", 0, "--max-wait", 0, prefix=prefix)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    commands.start("sync", *names, "--follow", "--into", "into", ticket=ticket)
    wait_until((tmp_path / "into/last/old").exists)
    for name in ("last/new", "last/newer"):
        write_files(tmp_path / "library", {name: b"new"})
        wait_until((tmp_path / "into" / name).exists, seconds=15)
    server.terminate()
    return finish(server).stderr


@pytest.mark.slow
def test_at_the_limit_on_watches_the_library_is_polled_with_a_warning(commands, tmp_path):
    limit = 'echo 3 > /proc/sys/user/max_inotify_watches && exec "$@"'  # in a user namespace of its own
    prefix = ["unshare", "--user", "--map-root-user", "sh", "-c", limit, "sh"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("it takes a user namespace to lower the limit for one process")
    write_files(tmp_path / "library", {f"{name}/old": b"1" for name in [*"abcde", "last"]})
    assert "so it is polled: the system's limit on watches" in follow_a_change(commands, tmp_path, prefix)


@pytest.mark.slow
def test_an_unreadable_folder_keeps_no_other_from_being_watched(commands, tmp_path):
    if UNPRIVILEGED and not shutil.which("setpriv"):
        cannot_run("it takes setpriv to give up root's right to any file")
    write_files(tmp_path / "library", {f"{name}/old": b"1" for name in ("a", "closed", "last", "z")})
    (tmp_path / "library/closed").chmod(0)
    log = follow_a_change(commands, tmp_path, UNPRIVILEGED, "last")
    (tmp_path / "library/closed").chmod(0o755)
    assert "cannot watch" not in log


async def test_changes_to_excluded_names_wake_nobody(tmp_path):
    async with fleet_in(tmp_path, exclude=["*.log", "build/"]) as fleet:
        await fleet.add("machine")
        write_files(fleet.library, {"docs/build/old": b"1", "docs/server.log": b"1"})
        assert (await fleet.status(wait=20))["in_step"]
        updates = len(fleet.updates["machine"])
        write_files(fleet.library, {"docs/build/new": b"2", "docs/server.log": b"2"})
        assert (await fleet.status(wait=20))["in_step"] and len(fleet.updates["machine"]) == updates


@pytest.mark.slow
async def test_a_disk_that_is_mounted_in_the_library_is_watched(tmp_path, no_polling, mounts):
    (tmp_path / "library/disk").mkdir(parents=True)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await arrives(fleet, "first")
        mounts.tmpfs(fleet.library / "disk")
        await arrives(fleet, "disk/second")
        await arrives(fleet, "disk/third")
