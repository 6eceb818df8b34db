"""`--archive` copies what `rsync -aHAX --numeric-ids` does, and changes nothing outside the selection."""

import asyncio
import errno
import os
import random
import stat
import subprocess

import pytest

import hushcast
from hushcast.client.planning.target import Target
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.metadata import Metadata
from hushcast.content.scanning import Node
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.tree import read_tree, write_tree
from hushcast.server.library import scanner
from hushcast.server.library.snapshot import Snapshot
from tests.client.folders import write_files
from tests.e2e.fleet.archives import (
    CAPABILITY,
    METADATA_EDITS,
    NULL_DEVICE,
    acl,
    archived,
    assert_same,
    edit_archive,
    metadata_of,
    require_rights,
)
from tests.e2e.fleet.sites import actions, fleet_in, killed_after, site_in
from tests.support import HUSHCAST, eventually

SEEDS = range(int(os.environ.get("HUSHCAST_SEEDS", 3)))


@pytest.fixture
async def site(tmp_path):
    require_rights(tmp_path)
    async with site_in(tmp_path, archive=True) as made:
        yield made


def make_system(library):
    """A set-uid program with a capability and a hard link, and a device."""
    os.chown(library / "c", 7, 8)
    (library / "c").chmod(0o6755)
    os.setxattr(library / "c", "security.capability", CAPABILITY)
    os.link(library / "c", library / "docs/c")
    os.mknod(library / "null", stat.S_IFCHR | 0o666, NULL_DEVICE)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
async def test_rsync_finds_no_difference_after_random_changes_on_both_sides(site, seed):
    rng, outside = random.Random(seed), site.top / "outside"
    outside.mkdir()
    for _ in range(30):
        edit_archive(site.library, rng)
    await site.sync(archive=True)
    for step in range(10):
        is_only_metadata = rng.random() < 0.5
        for _ in range(rng.randint(1, 8)):
            if is_only_metadata:
                edit_archive(site.library, rng, METADATA_EDITS)
            else:
                edit_archive(rng.choice([site.library, site.library, site.into]), rng)
        name = rng.choice([name for name, (shown, *_) in archived(site.into).items() if shown[0][0] != "d"])
        os.link(site.into / name, outside / str(step), follow_symlinks=False)
        kept = archived(outside)
        options = {"archive": True, "delete": True, "all_or_nothing": rng.random() < 0.5}
        if is_killed := not is_only_metadata and rng.random() < 0.6:
            with killed_after(rng.randrange(25)):
                await site.sync(**options)
        before = archived(site.into)
        planned = await site.sync(dry_run=True, **options)
        assert archived(site.into) == before
        update = await site.sync(**options)
        assert_same(site.library, site.into)
        assert set(update.changes) <= set(planned.changes) if is_killed else update.changes == planned.changes
        assert archived(outside) == kept
        assert update.received_bytes == 0 or not is_only_metadata
        assert (await site.sync(**options)).changes == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::2])
async def test_followers_keep_up_with_random_changes(tmp_path, seed):
    require_rights(tmp_path)
    rng = random.Random(seed)
    async with fleet_in(tmp_path, archive=True) as fleet:
        for _ in range(20):
            edit_archive(fleet.library, rng)
        await fleet.add("copy", archive=True)
        for _ in range(12):
            edit_archive(fleet.library, rng, (*METADATA_EDITS, "special", "remove"))
            await eventually(lambda: archived(tmp_path / "copy") == archived(fleet.library), 10)
        assert_same(fleet.library, tmp_path / "copy")
        assert not any(update.received_bytes for update in fleet.updates["copy"][2:])


@pytest.mark.parametrize("most_watched", [0, 2000])
async def test_a_symlink_that_changes_by_another_of_its_names_is_updated(site, monkeypatch, most_watched):
    monkeypatch.setattr(scanner, "_MOST_WATCHED_FILES", most_watched)
    (site.library / "link").symlink_to("c")
    await site.sync(archive=True)
    os.link(site.library / "link", site.library / "docs/link", follow_symlinks=False)
    os.lchown(site.library / "docs/link", 5, 6)
    assert actions(await site.sync(archive=True)) == {"link": "updated", "docs/link": "created"}
    assert_same(site.library, site.into)
    os.lchown(site.library / "docs/link", 7, 8)
    (site.library / "docs/link").unlink()
    await site.sync(archive=True, delete=True)
    assert_same(site.library, site.into)


async def test_new_metadata_is_set_in_place_unless_an_unselected_name_shares_the_inode(site):
    make_system(site.library)
    await site.sync(archive=True)
    inode = (site.into / "c").stat().st_ino
    os.chown(site.library / "c", 1, 1)
    assert actions(await site.sync(archive=True)) == {"c": "updated", "docs/c": "updated"}
    assert (site.into / "c").stat().st_ino == inode
    unselected = metadata_of(site.into / "c")
    os.chown(site.library / "c", 2, 2)
    assert (await site.sync("docs", archive=True)).received_bytes == 0
    assert metadata_of(site.into / "c") == unselected
    assert metadata_of(site.into / "docs/c") == metadata_of(site.library / "c")


async def test_no_file_is_ever_set_uid_or_capable_with_the_wrong_owner(site, monkeypatch):
    states = set()

    def watching(call):
        def watched(path, *arguments, **options):
            call(path, *arguments, **options)
            if str(path).startswith("/proc/self/fd/") and os.path.isfile(path):
                status = os.stat(path)
                if status.st_mode & 0o6000 or "security.capability" in os.listxattr(path):
                    states.add((status.st_uid, status.st_gid))

        return watched

    for name in ("chmod", "chown", "setxattr"):
        monkeypatch.setattr(os, name, watching(getattr(os, name)))
    make_system(site.library)
    await site.sync(archive=True)
    assert states == {(7, 8)}
    os.chown(site.library / "c", 0, 0)  # which drops the bits and the capability
    await site.sync(archive=True)
    assert states == {(7, 8)}
    assert_same(site.library, site.into)


async def test_a_scoped_ticket_learns_only_of_hard_links_within_its_scope(site, monkeypatch):
    sent, start = [], Target.__init__
    monkeypatch.setattr(Target, "__init__", lambda *given: sent.append(given[1]) or start(*given))
    ticket = site.invite(only=["docs"])

    async def view():
        await site.sync(ticket=ticket, archive=True)
        await site.sync(ticket=ticket, dry_run=True)
        return sent[-2].nodes, sent[-1].nodes, sent[-1].notes.unarchived

    alone = await view()
    os.link(site.library / "docs/a", site.library / "a secret")
    assert await view() == alone
    os.link(site.library / "docs/a", site.library / "docs/old/a")
    both = await view()
    assert both[2] == ("hard links",) and (site.into / "docs/a").samefile(site.into / "docs/old/a")
    (site.library / "a secret").unlink()
    assert await view() == both


async def test_a_hostile_tree_reaches_nothing_outside(site, monkeypatch):
    write_files(site.top / "outside", {"a": b"a", "victim": b"c"})
    before, outside = archived(site.top / "outside"), bytes(site.top / "outside")
    evil = Metadata(7, 7, 0o6000, ((b"trusted.evil", b"1"),))
    lie = {
        ".": Node("folder", 0o755, 0, b"", Metadata(0, 0)),
        "c": Node("file", 0o777, 0, b"", evil),
        "docs": Node("link", 0, 0, outside, evil._replace(set_id_bits=0)),
        "docs/a": Node("file", 0o777, 0, b"", evil),
        "docs/null": Node("special", 0o666, 0, b"", Metadata(0, 0, special_type=stat.S_IFIFO)),
        "no entry": Node("file", 0o777, 0, b"", evil),
        "victim": Node("link", 0o777, 0, outside + b"/victim", evil),
    }
    pages = list(write_tree(lie, whole=True, link_groups=dict.fromkeys(lie, 1)))
    monkeypatch.setattr(Snapshot, "archive_tree", pages)
    (site.into / "no entry").mkdir(parents=True)
    (site.into / "docs").symlink_to(site.top / "outside")
    os.link(site.top / "outside/victim", site.into / "c")
    for _ in range(2):
        assert "docs" in await site.failures(archive=True, delete=True)
    assert (site.into / "victim").lstat().st_uid == (site.into / "c").stat().st_uid == 7
    assert archived(site.top / "outside") == before


@pytest.mark.parametrize(
    "metadata",
    [
        Metadata(2**32 - 1, 0),
        Metadata(0, 0, 0o777),
        Metadata(0, 0, special_type=stat.S_IFCHR),
        Metadata(0, 0, xattrs=((b"user.\0", b""),)),
        Metadata(0, 0, xattrs=((b"system.nfs4_acl", b""),)),
        Metadata(0, 0, xattrs=((b"user.a", bytes(limits.XATTR_BYTES)),)),
    ],
)
def test_a_tree_with_unusable_metadata_is_refused(metadata):
    (page,) = write_tree({"a": Node("file", metadata=metadata)}, whole=True, link_groups={})
    with pytest.raises(ProtocolError):
        read_tree(page, archive=True)


async def test_all_or_nothing_gives_folders_their_owners_back(site, monkeypatch):
    await site.sync(archive=True)
    before = {name: metadata_of(site.into / name)[:3] for name in archived(site.into)}
    make_system(site.library)
    os.chown(site.library / "docs", 3, 3)
    os.setxattr(site.library / "docs", "system.posix_acl_default", acl(1, 7))

    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "mknod", refuse)
    failures = await site.failures(archive=True, all_or_nothing=True)
    assert "cannot make this special file" in failures["null"]
    after = {name: metadata_of(site.into / name)[:3] for name in before}
    assert after == before and os.listxattr(site.into / "docs") == [] and not (site.into / "docs/c").exists()


async def test_a_device_that_replaces_a_folder_is_never_opened(site):
    (site.library / "docs/old").chmod(0o500)
    await site.sync(archive=True)
    subprocess.run(["rm", "-r", site.library / "docs/old"], check=True)
    os.mknod(site.library / "docs/old", stat.S_IFCHR | 0o600, os.makedev(0, 1))  # opening it would fail
    update = await site.sync(archive=True, delete=True)
    assert hushcast.Change("docs/old", "special", "updated") in update.changes
    assert_same(site.library, site.into)


async def test_a_file_that_an_archive_left_staged_is_not_set_uid_after_a_plain_sync(site, monkeypatch):
    make_system(site.library)
    (site.library / "docs/c").unlink()

    def stop(*_):
        raise asyncio.CancelledError

    with monkeypatch.context() as patch, pytest.raises(asyncio.CancelledError):
        patch.setattr(FolderWriter, "flush", stop)
        await site.sync(archive=True)
    assert (await site.sync()).received_bytes == 0
    owner, group, mode, _, _, xattrs = metadata_of(site.into / "c")
    assert (owner, group, stat.S_IMODE(mode), xattrs) == (0, 0, 0o755, {})


async def test_a_client_that_cannot_set_owners_says_so(site, monkeypatch):
    make_system(site.library)
    command = ["setpriv", "--bounding-set=-chown", *HUSHCAST, "sync", "--archive", "--into", site.into]
    environment = os.environ | {"HUSHCAST_TICKET": site.local.ticket}
    done = await asyncio.to_thread(subprocess.run, command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1 and "c: cannot set its owner to 7:8" in done.stderr
    assert not (site.into / "c").exists() and (site.into / "docs/a").exists()
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(hushcast.InputError, match=r"only root can give \S+ its owner"):
        await site.sync(archive=True)


@pytest.mark.parametrize("archive", [False, True])
async def test_a_plain_sync_warns_once_of_what_it_leaves_out(tmp_path, caplog, archive):
    require_rights(tmp_path)

    async def warnings():
        caplog.clear()
        await site.sync()
        return [message for message in caplog.messages if "--archive" in message]

    async with site_in(tmp_path, archive=archive) as site:
        assert await warnings() == []
        make_system(site.library)
        (warning,) = await warnings()
        assert "owners, set-id bits, hard links" in warning
        assert metadata_of(site.into / "c")[:3] == (0, 0, stat.S_IFREG | 0o755)
        assert (site.into / "c").stat().st_nlink == 1 and not (site.into / "null").exists()


async def test_a_plain_sync_leaves_an_unchanged_file_its_set_id_bits(site):
    make_system(site.library)
    await site.sync(archive=True)
    assert (await site.sync()).changes == ()
    (site.into / "docs/c").unlink()
    os.utime(site.library / "c", ns=(0, 10**9))
    await site.sync("c")
    assert metadata_of(site.into / "c") == metadata_of(site.library / "c")


async def test_a_server_without_the_flag_is_named_as_the_cause(tmp_path):
    async with site_in(tmp_path) as site:
        for run in (hushcast.sync, hushcast.follow):
            with pytest.raises(hushcast.RefusedError, match="the server does not offer --archive"):
                await run(into=site.into, ticket=site.local.ticket, archive=True)
        assert not site.into.exists()
