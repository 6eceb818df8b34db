"""Nothing is removed before its replacement is there, and no link is switched to what is missing."""

import os
import shutil

import pytest

import hushcast
from hushcast import SyncError
from hushcast.content.descriptors import open_below
from hushcast.server.library.hashing import Hashing
from tests.client.folders import write_files
from tests.e2e.fleet.trees import described, relink, remove
from tests.support import content


@pytest.fixture
async def released(site):
    """The folder has the library, in which `current` leads to `v1`."""
    write_files(site.library, {"v1/app": b"one"})
    relink(site.library / "current", "v1")
    await site.sync()
    return site


@pytest.fixture(params=["unreadable", "still being written"])
def spoil(request, monkeypatch):
    """Keeps the library's files of these names from being served."""
    spoilt, choose_batch = set(), Hashing.choose_batch

    def refusing(root, name, flags):
        if root.endswith("/library") and name in spoilt:
            raise PermissionError(13, "Permission denied")
        return open_below(root, name, flags)

    def passing_over(self, files):
        return choose_batch(self, {name: each for name, each in files.items() if name not in spoilt})

    if request.param == "unreadable":
        monkeypatch.setattr("hushcast.content.sources.open_below", refusing)
    else:
        monkeypatch.setattr(Hashing, "choose_batch", passing_over)
    return spoilt


@pytest.mark.parametrize("target", ["v2", "./v2/", "latest", "docs/../v2", "LIBRARY/v2"])
async def test_the_old_release_and_its_link_stay_until_the_new_one_is_whole(released, spoil, target):
    library, into = released.library, released.into
    spoil.add("v2/app")
    write_files(library, {"v2/app": b"two", "v2/readme": b"2", "c": b"changed"})
    relink(library / "latest", "v2")
    relink(library / "current", target.replace("LIBRARY", str(library)))
    shutil.rmtree(library / "v1")
    with pytest.raises(SyncError, match=r"^v2/app: "):
        await released.sync(delete=True)
    assert ((into / "current/app").read_bytes(), (into / "c").read_bytes()) == (b"one", b"changed")
    assert not os.path.lexists(into / "latest")
    spoil.clear()
    await released.sync(delete=True)
    released.assert_alike()


async def test_a_link_waits_for_what_a_link_inside_its_folder_leads_to(released, spoil):
    spoil.add("shared/lib")
    write_files(released.library, {"v2/app": b"two", "shared/lib": b"lib"})
    relink(released.library / "v2/lib", "../shared/lib")
    relink(released.library / "current", "v2")
    relink(released.library / "unrelated", "c")
    assert (await released.failures()).keys() == {"shared/lib", "v2/lib", "current"}
    assert (os.readlink(released.into / "current"), os.readlink(released.into / "unrelated")) == ("v1", "c")


@pytest.mark.parametrize("becomes", ["link to folder", "folder to link", "folder to file"])
async def test_a_name_keeps_its_kind_until_all_is_there(released, spoil, becomes):
    library = released.library
    new = "current/app" if becomes == "link to folder" else "v2/app"
    spoil.add(new)
    remove(library / ("current" if becomes == "link to folder" else "v1"))
    write_files(library, {new: b"two", new + "2": b"also"})
    if becomes == "folder to link":
        relink(library / "v1", "v2")
    elif becomes == "folder to file":
        write_files(library, {"v1": b"a file"})
    await released.failures(delete=True)
    assert (released.into / "current/app").read_bytes() == b"one"
    spoil.clear()
    assert (await released.sync(delete=True)).received_bytes == len(b"two")  # the rest was kept
    released.assert_alike()


@pytest.mark.parametrize("how", ["name", "scope", "stale copy", "below the link"])
async def test_a_folder_that_becomes_a_link_to_something_unselected_is_not_lost(site, how):
    write_files(site.library, {"current/sub/app": b"one"})
    ticket = site.invite(only="current") if how == "scope" else None
    name = "current/sub" if how == "below the link" else "current/"
    await site.sync(name, ticket=ticket)
    (site.library / "current").rename(site.library / "v1")
    relink(site.library / "current", "v1")
    if how == "stale copy":
        (site.into / "v1").mkdir()
    before = described(site.into / "current")
    with pytest.raises(
        hushcast.HushcastError, match=r"nothing in the library|link to 'v1', which is not here"
    ):
        await site.sync(name, ticket=ticket, delete=True)
    assert described(site.into / "current") == before
    await site.sync("current", "v1", delete=True)
    assert (site.into / "current").is_symlink() and (site.into / "current/sub/app").read_bytes() == b"one"


async def test_a_new_link_that_leads_nowhere_here_is_named(released, caplog):
    shutil.rmtree(released.into)
    relink(released.library / "broken", "nowhere")
    await released.sync("current", "broken")
    assert caplog.messages == ["the link current leads nowhere on this machine"]


async def test_copy_links_copies_files_and_folders_of_the_library_and_nothing_else(released):
    library, into = released.library, released.into
    write_files(released.top, {"outside": b"!"})
    (library / "c").chmod(0o600)
    links = {"v1/file": "../c", "absolute": library / "docs/old", "chain": "current"}
    kept = {"out": "../outside", "broken": "nowhere", "v1/up": "..", "docs/self": ".", "loop": "loop"}
    for name, target in (links | kept).items():
        relink(library / name, target)
    await released.sync(copy_links=True, delete=True)
    found = described(into)
    for copy in ("current", "chain"):
        assert found[copy] == found["v1"] and found[f"{copy}/app"] == found["v1/app"]
        assert found[f"{copy}/file"] == found["v1/file"] == described(library)["c"]
    assert found["absolute/b"] == found["docs/old/b"]
    assert {name for name in found if found[name][0][0] == "l"} == {*kept, "current/up", "chain/up"}
    assert (await released.sync(copy_links=True, delete=True)).changes == ()


async def test_copy_links_goes_no_further_than_the_ticket_sees(released):
    shutil.rmtree(released.into)
    await released.sync(copy_links=True, ticket=released.invite(only="current"))
    assert (released.into / "current").is_symlink() and content(released.into) == {}
    await released.sync("current", copy_links=True, ticket=released.invite(only=["current", "v1"]))
    assert content(released.into) == {"current/app": b"one"}
