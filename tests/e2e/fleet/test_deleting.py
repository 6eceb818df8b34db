"""`sync --delete` removes only what the library has withdrawn, and only in the folder that is meant."""

import asyncio
import contextlib
import re
import shlex
import subprocess
from pathlib import Path

import pytest

import hushcast
from hushcast import InputError, RefusedError
from hushcast.client.listing import Listing
from hushcast.client.planning.guard import FolderGuard
from hushcast.client.planning.plan import Plan
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.target import Target
from hushcast.content.disks import KnownDisks
from hushcast.protocol.messages import TreeNotes
from tests.client.folders import write_files
from tests.e2e.disks import Mounts
from tests.e2e.fleet.sites import fleet_in, site_in
from tests.support import content, eventually, local_server

UP_TO_DATE = "up to date", None


def take_the_step_in(text):
    """Do what the message says for a disk that is gone for good."""
    subprocess.run(shlex.split(re.findall(r"gone for good, run: (.*)", text)[-1]), check=True)


@pytest.mark.parametrize("flag", ["delete", "delete_before"])
@pytest.mark.parametrize("into", [".", "link to the top", "library", "library/docs", "library/new"])
async def test_the_library_is_never_deleted_from(site, into, flag):
    (site.top / "link to the top").symlink_to(".")
    before = content(site.library)
    with pytest.raises(InputError, match=f"files of the server's library, which is {site.library};"):
        await hushcast.sync(into=site.top / into, ticket=site.local.ticket, exclude="/state", **{flag: True})
    assert content(site.library) == before


async def test_the_library_is_recognised_behind_a_bind_mount(site, mounts):
    mounts.bind(site.top, site.top.with_name(f"{site.top.name}-bound"))
    with pytest.raises(InputError, match="the server's library"):
        into = site.top.with_name(f"{site.top.name}-bound")
        await hushcast.sync(into=into, ticket=site.local.ticket, exclude="/state", delete=True)


@pytest.mark.parametrize("dry_run", [False, True])
async def test_nor_is_the_state_folder(site, dry_run):
    options = {"into": site.top, "ticket": site.local.ticket, "delete": True, "dry_run": dry_run}
    with pytest.raises(InputError, match=r"server's state folder.*--exclude /state$"):
        await hushcast.sync(exclude="/library", **options)
    await hushcast.sync(exclude=["/library", "/state"], **options)
    assert (site.top / "c").exists() != dry_run


async def test_a_copy_may_lie_in_a_part_of_the_library_that_is_not_served(tmp_path):
    async with site_in(tmp_path, exclude="/copy") as site:
        await hushcast.sync(into=site.library / "copy", ticket=site.local.ticket, delete=True)
    assert (tmp_path / "library/copy/c").read_bytes() == b"c"


@pytest.mark.parametrize(
    ("mount_point", "names"), [("disk/into", ()), ("disk", ()), ("disk/into/docs", (".", "docs"))]
)
async def test_a_follower_stops_while_its_disk_is_away(tmp_path, mount_point, names):
    write_files(tmp_path / mount_point, {"on the bare mount point": b"mine"})
    async with fleet_in(tmp_path) as fleet:
        with Mounts() as mounts:
            mounts.tmpfs(tmp_path / mount_point)
            await fleet.add("follower", *names, into=tmp_path / "disk/into")
        bare = content(tmp_path / "disk")
        write_files(fleet.library, {"docs/second": b"2"})
        await fleet.until_shown(("failed", "disk not mounted"))
        assert content(tmp_path / "disk") == bare
        with Mounts() as mounts:  # a new disk, which needs no step
            mounts.tmpfs(tmp_path / mount_point)
            write_files(fleet.library, {"docs/third": b"3"})
            await eventually(lambda: len(fleet.updates["follower"]) > 1)
            await fleet.status(wait=30)
            assert content(tmp_path / "disk/into") == content(fleet.library)


@pytest.mark.parametrize("is_mount_point_removed", [False, True])
async def test_a_later_run_knows_of_the_disk_too_until_it_is_told(site, is_mount_point_removed):
    with Mounts() as mounts:
        mounts.tmpfs(site.into)
        await site.sync()
    if is_mount_point_removed:
        site.into.rmdir()
    with pytest.raises(InputError, match=f"the disk at {site.into} is not mounted") as raised:
        await site.sync()
    assert (site.into.exists(), content(site.into)) == (not is_mount_point_removed, {})
    take_the_step_in(str(raised.value))
    await site.sync()
    site.assert_alike()


@pytest.mark.parametrize("max_delete", [None, 0])
async def test_a_follower_deletes_nothing_in_a_folder_that_has_replaced_its_own(tmp_path, max_delete):
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("follower", max_delete=max_delete)
        write_files(tmp_path / "thesis", {"chapter": b"mine"})
        (tmp_path / "follower").rename(tmp_path / "away")
        (tmp_path / "follower").symlink_to("thesis")
        write_files(fleet.library, {"second": b"2"})
        await fleet.until_shown(("failed", "wrong folder"))
        assert content(tmp_path / "thesis") == {"chapter": b"mine"}
        (tmp_path / "follower").unlink()  # a new, empty folder has nothing to lose
        write_files(fleet.library, {"third": b"3"})
        await fleet.have("third")


@pytest.mark.parametrize("is_mount_point_removed", [False, True])
async def test_the_files_of_a_disk_below_the_library_stay_when_it_goes(
    tmp_path, caplog, is_mount_point_removed
):
    write_files(tmp_path / "library", {"data/on the bare mount point": b"stale"})
    with Mounts() as mounts:
        write_files(mounts.tmpfs(tmp_path / "library/data"), {"model": b"weights"})
        async with site_in(tmp_path) as site:
            await site.sync(delete=True)
    if is_mount_point_removed:
        subprocess.run(["rm", "-r", tmp_path / "library/data"], check=True)
    async with site_in(tmp_path) as site:  # the server has started again meanwhile
        assert list(await site.failures(delete=True)) == ["data"]
        assert content(site.into / "data") == {"model": b"weights"}
        await site.sync("docs", delete=True)
        take_the_step_in(caplog.text)
        await site.sync(delete=True)
        site.assert_alike()


async def test_followers_keep_those_files_and_go_on_when_the_disk_is_back(tmp_path):
    write_files(tmp_path, {"disk/model": b"weights", "library/notes": b"n"})
    with Mounts() as mounts:
        mounts.bind(tmp_path / "disk", tmp_path / "library/data")
        async with fleet_in(tmp_path) as fleet:
            await fleet.add("follower")
            mounts.close()
            await fleet.status(wait=0)
            await fleet.until_shown(("failed", "file unreadable on server"))
            assert content(tmp_path / "follower/data") == {"model": b"weights"}
            mounts.bind(tmp_path / "disk", tmp_path / "library/data")
            await fleet.until_shown(UP_TO_DATE)


async def test_a_bare_mount_point_is_not_served_in_place_of_the_library(tmp_path):
    write_files(tmp_path / "library", {"on the bare mount point": b"stale"})
    with Mounts() as mounts:
        mounts.tmpfs(tmp_path / "library")
        async with site_in(tmp_path) as site:
            await site.sync(delete=True)
            before = content(site.into)
            mounts.close()
            with pytest.raises(RefusedError, match="cannot read its library"):
                await site.sync(delete=True)
    assert content(site.into) == before
    with pytest.raises(InputError, match="is not mounted"):
        async with local_server(site.library, tmp_path / "state") as local:
            await asyncio.wait_for(local.server.wait(), 30)


def test_a_folder_that_systemd_binds_onto_itself_is_no_disk(tmp_path):
    (tmp_path / "into").mkdir()
    with Mounts() as mounts:
        mounts.bind(tmp_path / "into", tmp_path / "into")
        assert KnownDisks(tmp_path / "record").missing(tmp_path / "into", bool) == {}
    assert KnownDisks(tmp_path / "record").missing(tmp_path / "into", bool) == {}


@pytest.mark.parametrize("record", ["disk/cache/record", "/dev/null/record"])
def test_a_disk_is_missed_even_if_the_record_is_on_it_or_cannot_be_written(tmp_path, record):
    disks = KnownDisks(tmp_path / record)
    with Mounts() as mounts:
        mounts.tmpfs(tmp_path / "disk")
        assert disks.missing(tmp_path / "disk/into", bool) == {}
    (tmp_path / "disk/cache").mkdir()  # as a write to the cache does
    assert list(disks.missing(tmp_path / "disk/into", bool)) == ["."]


async def test_so_it_is_if_the_folder_is_named_by_a_link_on_it(site):
    with Mounts() as mounts:
        (mounts.tmpfs(site.top / "disk") / "v1").mkdir()
        site.into = site.top / "disk/current"
        site.into.symlink_to("v1")
        await site.sync()
    with pytest.raises(InputError, match="is not mounted"):
        await site.sync()


@pytest.mark.parametrize("call", [hushcast.get, hushcast.sync])
async def test_a_run_whose_disk_is_detached_meanwhile_is_no_success(site, call):
    with Mounts() as mounts, pytest.raises(InputError, match="during the update"):
        mounts.tmpfs(site.into)
        await call(".", into=site.into, ticket=site.local.ticket, on_progress=lambda *_: mounts.close())


async def test_nothing_is_deleted_below_the_state_folder_or_in_a_bound_part_of_the_library(site, mounts):
    for into in (site.top / "state/tickets", mounts.bind(site.library / "docs", site.top / "volume")):
        before = content(into)
        with pytest.raises(InputError, match="would remove files of the server's"):
            await hushcast.sync(into=into, ticket=site.local.ticket, delete=True)
        assert content(into) == before


@pytest.mark.parametrize(("names", "scope"), [((), None), (["."], None), ((), (b"opt",))])
def test_the_root_folder_is_emptied_only_if_that_is_spelt_out(tmp_path, names, scope):
    target = Target(Listing({}, {}, TreeNotes(scope=scope)), names, Policy(delete=True), ())
    is_slip = not (names or scope)
    with pytest.raises(InputError, match="whole system") if is_slip else contextlib.nullcontext():
        FolderGuard(Path("/"), names, tmp_path).check_deletions(Plan(target, None, None))


async def test_an_excluded_mount_that_is_dead_is_never_touched(tmp_path, mounts):
    """Nobody answers for these two, so any look at one would wait until the device is closed."""
    for top in ("library", "into"):
        mounts.hung(tmp_path / top / "docs/dead")
    async with asyncio.timeout(30), site_in(tmp_path, exclude="dead/") as site:
        await site.sync(delete=True)
    assert (site.into / "docs/a").read_bytes() == b"a"
