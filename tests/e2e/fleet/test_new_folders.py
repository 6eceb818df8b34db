"""A new folder is built in the staging folder. That changes nothing but the speed."""

import os
import stat

import pytest

import hushcast
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.hashes import HashCache
from tests.client.folders import write_files
from tests.e2e.fleet.sites import actions
from tests.e2e.fleet.trees import described, installed
from tests.support import content

FILES = {f"new/{number % 3}/{number}": b"file %d" % number for number in range(12)}


class Killed(BaseException):
    """Stands for a signal that ends the process."""


@pytest.fixture
async def site(site):
    await site.sync()
    write_files(site.library, FILES)
    return site


async def interrupted(site, monkeypatch):
    """Runs a `sync` that ends after its download, and before any name is changed."""

    def killed(*_):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(FolderWriter, "flush", killed)
        await site.sync()
    assert not (site.into / "new").exists()


async def test_it_gets_its_name_in_one_step_and_no_file_is_hashed_again(site, monkeypatch):
    renamed, hashed, rename = [], [], FolderWriter.rename
    monkeypatch.setattr(
        FolderWriter, "rename", lambda self, old, new: renamed.append(new) or rename(self, old, new)
    )
    created = actions(await site.sync())
    assert created == dict.fromkeys([*FILES, "new", "new/0", "new/1", "new/2"], "created")
    assert renamed == ["new"]
    site.assert_alike()
    monkeypatch.setattr(HashCache, "remember", lambda self, name, *_, **__: hashed.append(name))
    assert ((await site.sync()).changes, hashed) == ((), [])


async def test_files_of_any_kind_and_mode_may_be_in_it(site):
    others = {
        "new/large": os.urandom(3_000_000),
        "new/empty": b"",
        "new/0/twin": b"same",
        "new/twin": b"same",
    }
    write_files(site.library, others | {"new/moved": b"c"})
    for name, mode in {"new/0/0": 0o755, "new/1/1": 0o444, "new/2/2": 0o600, "new/1": 0o750}.items():
        (site.library / name).chmod(mode)
    (site.library / "new/link").symlink_to("0/0")
    await site.sync()
    site.assert_alike()


@pytest.mark.parametrize("command", ["sync", "get"])
async def test_what_has_arrived_is_not_fetched_again(site, monkeypatch, command):
    await interrupted(site, monkeypatch)
    result = await (
        site.sync() if command == "sync" else hushcast.get("new", into=site.into, ticket=site.local.ticket)
    )
    assert result.received_bytes == 0
    assert content(site.into) == content(site.library)


async def test_a_file_that_a_power_cut_has_damaged_is_fetched_again(site):
    """This is also the stored layout, which later versions must open."""
    write_files(site.into / ".hushcast/folders-1", FILES | {"new/0/0": bytes(6)})
    assert (await site.sync()).received_bytes == 6
    site.assert_alike()


async def test_a_link_in_place_of_the_new_folders_is_not_followed(site):
    write_files(site.top / "elsewhere", FILES)
    (site.into / ".hushcast").mkdir()
    (site.into / ".hushcast/folders-1").symlink_to(site.top / "elsewhere")
    await site.sync()
    site.assert_alike()
    assert content(site.top / "elsewhere") == FILES


async def test_a_folder_that_has_got_its_name_meanwhile_is_filled(site, monkeypatch):
    flush = FolderWriter.flush

    def after_the_user(*arguments):
        write_files(site.into, {"new/mine": b"mine"})
        flush(*arguments)

    monkeypatch.setattr(FolderWriter, "flush", after_the_user)
    await site.sync()
    assert content(site.into) == content(site.library) | {"new/mine": b"mine"}
    assert described(site.into / "new/0") == described(site.library / "new/0")


async def test_a_time_that_could_not_be_set_at_first_is_set_later(site, monkeypatch):
    utime, failures = os.utime, [OSError(5, "Input/output error")] * 2

    def failing(*arguments, **options):
        if failures:
            raise failures.pop()
        utime(*arguments, **options)

    monkeypatch.setattr(os, "utime", failing)
    await site.sync()
    assert not failures
    site.assert_alike()


@pytest.mark.skipif(bool(os.geteuid()), reason="it takes root to give a folder to any group")
@pytest.mark.parametrize("shared", [".", "docs"])
async def test_new_folders_inherit_a_shared_group_as_in_their_own_place(site, shared):
    write_files(site.library, {"docs/new/file": b"deeper"})
    os.chown(site.into / shared, -1, 4321)
    (site.into / shared).chmod(0o2755)
    await site.sync()
    inheriting = {
        name
        for name in ("new", "new/0", "docs/new")
        if (status := (site.into / name).stat()).st_gid == 4321 and status.st_mode & stat.S_ISGID
    }
    assert inheriting == ({"new", "new/0"} if shared == "." else {"docs/new"})


@pytest.mark.parametrize(
    "names",
    [("top/Twin", "top/twin"), ("top/Twin/a", "top/twin/b"), ("top/Twin", "top/twin/b"), ("top/a", "top/b?")],
)
async def test_a_name_that_the_disk_refuses_fails_alone(site, mounts, names):
    site.into = site.top / "exfat"
    exfat = mounts.exfat(site.into)
    write_files(site.library, dict(zip(names, (b"first", b"second"), strict=True)))
    assert len(await site.failures()) == 1
    assert installed(exfat).items() < content(site.library).items()
    assert len(installed(exfat)) == len(content(site.library)) - 1
