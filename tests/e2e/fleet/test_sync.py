"""`sync` makes a faithful copy, and `--delete` does no harm."""

import asyncio
import json
import os
import random
import shutil
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hushcast
from hushcast import ProtocolError, SyncError
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.descriptors import open_below
from hushcast.content.scanning import Node
from hushcast.protocol.tree import read_tree, write_tree
from hushcast.server.library.snapshot import Snapshot
from tests.client.folders import write_files
from tests.e2e.fleet.sites import actions, killed_after, site_in
from tests.e2e.fleet.trees import UNPRIVILEGED, described, edit, remove
from tests.support import content


async def test_links_modes_times_and_empty_folders_are_copied_but_no_set_id_bit(site):
    (site.library / "empty").mkdir(0o750)
    (site.library / "link").symlink_to("/etc/passwd")
    (site.library / os.fsdecode(b"caf\xe9")).symlink_to(os.fsdecode(b"\xff"))
    (site.library / "docs/a").chmod(0o400)
    (site.library / "c").chmod(0o4711)
    os.mkfifo(site.library / "pipe")
    await site.sync()
    assert (site.into / "c").stat().st_mode & 0o7777 == 0o711
    theirs, ours = described(site.library), described(site.into)
    assert {name for name in theirs if theirs[name] != ours.get(name)} == {"c", "pipe"}
    assert (await site.sync()).changes == ()


async def test_renames_and_swaps_need_no_download(site):
    await site.sync()
    (site.library / "docs").rename(site.library / "papers")
    (site.library / "c").rename(site.library / "aside")
    (site.library / "c").mkdir()
    (site.library / "aside").rename(site.library / "c/inside")
    assert (await site.sync(delete=True)).received_bytes == 0
    write_files(site.library, {"papers/a": b"b", "papers/old/b": b"a"})
    assert (await site.sync(delete=True)).received_bytes == 0
    site.assert_alike()


async def test_a_dry_run_lists_what_the_real_one_does_and_changes_nothing(site):
    assert actions(await site.sync(dry_run=True))["docs/old/b"] == "created" and not site.into.exists()
    await site.sync()
    before = (site.library / "c").stat()
    (site.library / "c").write_bytes(b"C")
    os.utime(site.library / "c", ns=(0, before.st_mtime_ns))  # only its bytes tell
    shutil.rmtree(site.library / "docs/old")
    (site.library / "docs/a").chmod(0o600)
    (site.library / "link").symlink_to("c")
    untouched, preview = described(site.into), await site.sync(delete=True, dry_run=True)
    assert described(site.into) == untouched
    assert actions(preview) == {
        "c": "updated",
        "docs/a": "updated",
        "docs/old": "deleted",
        "docs/old/b": "deleted",
        "link": "created",
    }
    assert (await site.sync(delete=True)).changes == preview.changes


async def test_without_delete_extras_stay_and_so_does_a_full_folder_in_the_way(site):
    write_files(site.into, {"mine": b"1", "c/mine": b"2", "docs": b"a file in the way"})
    with pytest.raises(SyncError, match=r"c: a folder that is not empty has that name.*--delete"):
        await site.sync()
    assert content(site.into).items() >= {"mine": b"1", "c/mine": b"2", "docs/a": b"a"}.items()


@pytest.mark.parametrize("names", [["docs"], ["d*s"], ["docs/", "c"], [".*", "docs"]])
async def test_only_what_is_inside_the_selection_is_deleted(site, names):
    write_files(site.library, {".hidden": b"h"})
    write_files(site.into, {"mine": b"1", "docs2/mine": b"2", "docs/extra/file": b"3"})
    await site.sync(*names, delete=True)
    assert {"mine", "docs2/mine", "docs/a"} <= content(site.into).keys() and not (
        site.into / "docs/extra"
    ).exists()


async def test_a_ticket_deletes_only_within_its_scope_and_learns_no_other_name(site):
    (site.library / "secret-link").symlink_to("x")
    ticket = hushcast.invite(
        "guest", state=site.top / "state", address=site.local.server.address, only="docs/old"
    )
    write_files(site.into, {"mine": b"1", "docs/mine": b"2", "docs/old/extra": b"3"})
    await site.sync(ticket=ticket, delete=True)
    assert described(site.into).keys() == {".", "mine", "docs", "docs/mine", "docs/old", "docs/old/b"}


async def test_nothing_is_written_or_deleted_through_a_link(site):
    write_files(site.top, {"outside/precious": b"!", "outside/a": b"mine"})
    outside = described(site.top / "outside")
    for name in ("way", "gone"):
        (site.library / name).symlink_to(site.top / "outside")
    await site.sync(delete=True)
    (site.library / "gone").unlink()
    (site.library / "way").unlink()
    write_files(site.library, {"way/a": b"theirs"})
    with pytest.raises(SyncError, match="a link stands where a folder is needed"):
        await site.sync("way/a", delete=True)
    await site.sync(delete=True)
    site.assert_alike()
    assert described(site.top / "outside") == outside


async def test_a_server_that_lists_a_file_below_its_own_link_gets_nothing_written_there(site, monkeypatch):
    (site.top / "outside").mkdir()
    lie = {
        ".": Node("folder", 0o755),
        "docs": Node("link", 0, 0, bytes(site.top / "outside")),
        "docs/sub": Node("folder", 0o755),
    }
    monkeypatch.setattr(Snapshot, "tree", list(write_tree(lie, whole=True)))
    site.into.mkdir()
    (site.into / "docs").symlink_to(site.top / "outside")
    with pytest.raises(SyncError):
        await site.sync(delete=True)
    assert list((site.top / "outside").iterdir()) == []


@pytest.mark.parametrize("name", ["../up", "/etc", "a/.hushcast/x", "a//b", "."])
def test_a_tree_with_an_unsafe_name_is_refused(name):
    with pytest.raises(ProtocolError, match="unsafe name"):
        read_tree(next(write_tree({name: Node("link", 0, 0, b"x")}, whole=True)))


@pytest.mark.parametrize("names", [(), ("docs",)])
async def test_an_empty_library_deletes_nothing_and_says_so(site, names):
    await site.sync()
    before = described(site.into)
    shutil.rmtree(site.library / "docs")
    (site.library / "docs").mkdir()
    names or (site.library / "c").unlink()
    with pytest.raises(SyncError, match=r"the library is empty there.*nothing is deleted"):
        await site.sync(*names, delete=True)
    assert described(site.into) == before


async def test_nothing_is_deleted_while_the_server_cannot_read_something(site, monkeypatch):
    await site.sync()
    write_files(site.into, {"docs/old/extra": b"1", "docs/extra": b"2"})

    def refusing(root, name, flags):
        if (root, name) == (str(site.library), "docs/old"):
            raise PermissionError(13, "Permission denied")
        return open_below(root, name, flags)

    monkeypatch.setattr("hushcast.content.scanning.open_below", refusing)
    (site.library / "docs/old").chmod(0o700)  # which would not shut out root
    with pytest.raises(SyncError, match="docs/old: the server cannot read it"):
        await site.sync(delete=True)
    assert content(site.into).keys() == {"c", "docs/a", "docs/extra", "docs/old/b", "docs/old/extra"}


async def test_nothing_is_deleted_unless_all_new_files_are_in_place(site, monkeypatch):
    write_files(site.into, {"extra": b"1"})

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(FolderWriter, "rename", full)
    with pytest.raises(SyncError, match="the disk is full"):
        await site.sync(delete=True)
    assert (site.into / "extra").exists()


@settings(max_examples=25)
@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_random_edits_and_kills_end_in_a_faithful_copy(tmp_path_factory, seed):
    rng = random.Random(seed)

    async def run():
        async with site_in(tmp_path_factory.mktemp("site")) as site:
            site.into.mkdir()
            for _ in range(3):
                for _ in range(12):
                    edit(rng.choice([site.library] * 3 + [site.into]), rng)
                edit(site.library, rng)
                with killed_after(rng.randrange(25)):
                    await site.sync(delete=True)
                if rng.random() < 0.5:
                    edit(site.library, rng)
                await site.sync(delete=True)
                site.assert_alike()

    asyncio.run(run())


def test_a_virtual_environment_is_copied_so_that_it_runs(commands, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "library"], check=True)
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("client", state=tmp_path / "state", address="192.0.2.1:9")
    hook = 'xargs -0 -n 1 echo > names; echo "$HUSHCAST_INTO $HUSHCAST_TICKET" > into.txt; echo noise'
    write_files(tmp_path / "library", {"$(touch hacked)": b"", "-rf": b""})
    sync = ["sync", "--into", "into", "--delete", "--server", address, "--json", "--exec"]

    changes = json.loads(commands.run(*sync, hook, ticket=ticket).stdout)["changes"]
    assert described(tmp_path / "into") == described(tmp_path / "library")
    assert {"name": "bin/python", "kind": "link", "action": "created", "error": None} in changes
    subprocess.run([tmp_path / "into/bin/python", "-c", "pass"], check=True)
    assert {"$(touch hacked)", "./-rf", "bin/python"} <= set((tmp_path / "names").read_text().splitlines())
    assert (tmp_path / "into.txt").read_text() == f"{tmp_path / 'into'} \n" and not (
        tmp_path / "hacked"
    ).exists()

    assert commands.run(*sync, "false", ticket=ticket).returncode == 0  # nothing changed, so it does not run
    remove(tmp_path / "library/-rf")
    failed = commands.run(*sync, "exit 3", ticket=ticket)
    assert failed.returncode == 1 and "--exec ended with status 3" in failed.stderr


@pytest.mark.skipif(
    not shutil.which("setpriv"), reason="it takes setpriv to give up root's right to any file"
)
def test_read_only_folders_are_updated_without_privilege(commands, tmp_path):
    write_files(tmp_path / "library", {"locked/a": b"1", "locked/old/b": b"2"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("client", state=tmp_path / "state", address=address)
    for _ in range(2):
        folders = [
            path for path in (tmp_path / "library", *(tmp_path / "library").rglob("*")) if path.is_dir()
        ]
        for path in folders:
            path.chmod(0o555)
        done = commands.run("sync", "--into", "into", "--delete", ticket=ticket, prefix=UNPRIVILEGED)
        assert (done.returncode, described(tmp_path / "into")) == (0, described(tmp_path / "library"))
        for path in folders:
            path.chmod(0o755)
        remove(tmp_path / "library/locked/old")
        write_files(tmp_path / "library", {"locked/a": b"3", "locked/new": b"4"})
