"""An update looks only at what has changed, does what a full one would, and has no limit on its files."""

import asyncio
import os
import random
import shutil

import pytest

import hushcast
from hushcast.client import mirroring
from hushcast.client.connection import Connection, connect
from hushcast.protocol import limits
from hushcast.protocol.features import ServerFeatures
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.library import watcher
from hushcast.server.library.events import LibraryEvents
from hushcast.server.rounds.runner import RoundRunner
from tests.client.folders import write_files
from tests.e2e.fleet.sites import actions, fleet_in
from tests.e2e.fleet.trees import EDITS, described, edit
from tests.support import content, eventually

MANY = {f"{number % 10}/{number}": b"%d" % number for number in range(200)}
PLAIN_EDITS = [kind for kind in EDITS if kind not in ("link", "swap")]


@pytest.fixture
def requests(monkeypatch):
    sent, request = [], Connection.request
    monkeypatch.setattr(Connection, "request", lambda self, asked: sent.append(asked) or request(self, asked))
    return sent


async def change(fleet, files):
    write_files(fleet.library, files)
    assert (await fleet.status(wait=20))["in_step"]


async def test_neither_side_looks_at_names_that_have_not_changed(tmp_path, monkeypatch):
    write_files(tmp_path / "library", MANY)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        looked_at, lstat = [], os.lstat
        with monkeypatch.context() as patch:
            patch.setattr(
                os, "lstat", lambda name, **how: (how and looked_at.append(name)) or lstat(name, **how)
            )
            (fleet.library / "3/13").unlink()
            write_files(fleet.library, {"7/new": b"new", "new/deep/file": b"new too"})
            await fleet.have("new/deep/file")
        assert "13" in looked_at and len(set(looked_at)) < 12
        assert described(tmp_path / "machine") == described(fleet.library)


@pytest.mark.parametrize(
    ("names", "options"),
    [
        ((), {}),
        pytest.param((), {"delete": False}, marks=pytest.mark.slow),
        pytest.param(("keep", "a", "*c"), {"exclude": ["b/a"]}, marks=pytest.mark.slow),
        pytest.param((), {"copy_links": True}, marks=pytest.mark.slow),
    ],
)
async def test_a_follower_does_what_one_sync_after_another_does(tmp_path, monkeypatch, names, options):
    # Only `status` tells the follower of changes, so it sees the same states of the library as `sync` does.
    monkeypatch.setattr(watcher.Watcher, "run", lambda *_: asyncio.Event().wait())
    rng = random.Random(repr(options))
    write_files(tmp_path / "library", {"keep": b"1", "a/b": b"2", "b/c": b"3"})
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine", *names, **options)
        for step in range(15):
            for _ in range(rng.randint(1, 3) if step else 0):
                edit(fleet.library, rng, rng.choice(PLAIN_EDITS if rng.random() < 0.8 else EDITS))
            once = hushcast.sync(
                names, into=tmp_path / "once", ticket=fleet.local.ticket, **{"delete": True} | options
            )
            (outcome,) = await asyncio.gather(once, return_exceptions=True)
            state = "failed" if isinstance(outcome, hushcast.SyncError) else "up to date"
            await fleet.status(wait=0)
            async with asyncio.timeout(20):
                while [(each["state"], each["activity"]) for each in await fleet.machines()] != [
                    (state, "idle")
                ]:
                    await asyncio.sleep(0.01)
            assert without_folder_times(tmp_path / "machine") == without_folder_times(tmp_path / "once")


def without_folder_times(top):
    """A folder that is not selected has the time of its last change here."""
    return {name: each[::2] if each[0][0] == "d" else each for name, each in described(top).items()}


async def test_a_quick_update_asks_as_a_full_one_does_and_uses_what_is_there(tmp_path, requests):
    image = random.randbytes(200_000)
    write_files(tmp_path / "library", MANY | {"v1/image": image, "7/original": random.randbytes(5000)})
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await hushcast.sync(into=tmp_path / "once", ticket=fleet.local.ticket)
        (fleet.library / "3/13").unlink()
        twin = (fleet.library / "7/original").read_bytes()
        await change(fleet, {"twin": twin, "v2/image": image + b"more", "4/14": b"other"})
        await hushcast.sync(into=tmp_path / "once", ticket=fleet.local.ticket)
    *_, quick, full = requests
    assert quick == full and sum(end - start for _, start, end in quick.wants) < len(image) / 4


async def test_a_quick_update_decodes_with_files_that_it_has_not_looked_at(tmp_path, monkeypatch):
    old, new = random.randbytes(50_000), random.randbytes(50_000)
    write_files(tmp_path / "library", {"0": b"a first name", "far/old": old})
    write_files(tmp_path / "other", {"new": new})
    shutil.copytree(tmp_path / "library", tmp_path / "machine")
    async with fleet_in(tmp_path, max_wait=60) as fleet:
        await fleet.add("machine")
        is_first_in, request = asyncio.Event(), Connection.request

        async def after_the_other(self, asked):
            """A follower's request starts the round at once."""
            if self.has_listing:
                await is_first_in.wait()
            return await request(self, asked)

        monkeypatch.setattr(Connection, "request", after_the_other)
        await fleet.status(wait=20)
        write_files(fleet.library, {"new": new})
        getting = asyncio.create_task(
            hushcast.get("far/old", into=tmp_path / "other", ticket=fleet.local.ticket)
        )
        while "waiting" not in [machine["activity"] for machine in await fleet.machines()]:
            await asyncio.sleep(0.01)
        await fleet.status(wait=0)
        is_first_in.set()
        await asyncio.gather(getting, fleet.have("new"))
    assert fleet.updates["machine"][-1].saved_bytes["coding"] == len(old)


@pytest.mark.parametrize("server_allows_it", [True, False])
async def test_a_followers_check_repairs_its_folder(tmp_path, monkeypatch, server_allows_it):
    monkeypatch.setattr(mirroring, "_CHECK_SECONDS", 0.2)
    monkeypatch.setattr(mirroring, "_CHECK_FACTOR", 0)
    if not server_allows_it:
        monkeypatch.setattr(
            "hushcast.server.service.ServerFeatures", lambda **_: ServerFeatures(rechecks=False)
        )
    write_files(tmp_path / "library", {"docs/a": b"a", "docs/b": b"b"})
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await asyncio.sleep(0.5)
        assert len(fleet.updates["machine"]) == 1
        write_files(tmp_path / "machine", {"docs/a": b"x"})
        await eventually(lambda: len(fleet.updates["machine"]) == 2)
        assert actions(fleet.updates["machine"][1]) == {"docs/a": "updated"}
        await change(fleet, {"docs/c": b"c"})
        assert content(tmp_path / "machine") == content(fleet.library)


async def test_the_servers_check_finds_what_has_caused_no_event(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_CHECK_SECONDS", 0.3)
    monkeypatch.setattr(watcher, "_CHECK_FACTOR", 0)
    monkeypatch.setattr(watcher, "_UPDATE_SECONDS", 0.1)
    monkeypatch.setattr(LibraryEvents, "watch", lambda self, name, descriptor: None)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        for name in ("docs/second", "docs/third"):
            write_files(fleet.library, {name: b"2"})
            await fleet.have(name)


async def test_clients_that_need_several_batches_share_a_round_for_each(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "WANTS", 70)
    write_files(tmp_path / "library", MANY)
    async with fleet_in(tmp_path, min_clients=2, max_wait=60) as fleet:
        ticket = fleet.local.ticket
        _, delivery = await asyncio.gather(
            hushcast.sync(into=tmp_path / "mirror", ticket=ticket),
            hushcast.get(".", into=tmp_path / "copy", ticket=ticket),
        )
        await eventually(lambda: len(fleet.local.reports) == 3)
    assert [(report.clients, report.delivered) for report in fleet.local.reports] == [(2, 2)] * 3
    assert content(tmp_path / "mirror") == content(tmp_path / "copy") == MANY and delivery.fallback is None


async def test_a_scan_ahead_is_not_used_against_the_servers_patterns(tmp_path):
    write_files(tmp_path / "library", MANY)
    async with fleet_in(tmp_path, exclude=["*.mine"]) as fleet:
        await hushcast.sync(into=tmp_path / "into", ticket=fleet.local.ticket)
        write_files(tmp_path / "into", {"own.mine/notes": b"1", "stray": b"2"})
        update = await hushcast.sync(into=tmp_path / "into", ticket=fleet.local.ticket, delete=True)
    assert actions(update) == {"stray": "deleted"}


async def test_each_stage_is_announced(tmp_path, caplog):
    write_files(tmp_path / "library", MANY)
    write_files(tmp_path / "into", {"renamed": b"7"} | {f"{number}/empty": b"" for number in range(10)})
    async with fleet_in(tmp_path) as fleet:
        caplog.set_level("DEBUG", "hushcast.stages")
        await hushcast.sync(into=tmp_path / "into", ticket=fleet.local.ticket)
    assert {"hashing: 0 of 1 files", "comparing 200 files", "installing: 0 of 200 files"} <= set(
        caplog.messages
    )


async def test_a_followers_check_does_not_count_as_a_client_that_has_come(tmp_path, monkeypatch):
    monkeypatch.setattr(mirroring, "_CHECK_SECONDS", 0.05)
    monkeypatch.setattr(mirroring, "_CHECK_FACTOR", 0)
    for top in ("library", "machine"):
        write_files(tmp_path / top, {"a": b"a"})
    check_ins = []
    monkeypatch.setattr(RoundRunner, "check_in", lambda self, machine: check_ins.append(machine))
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        write_files(tmp_path / "machine", {"stray": b"1"})
        await fleet.have("stray")
    assert len(check_ins) == 1


async def test_a_client_sees_what_has_changed_between_connecting_and_browsing(tmp_path):
    async with fleet_in(tmp_path) as fleet:
        write_files(fleet.library, {"just before": b"1"})
        assert len(await hushcast.ls(ticket=fleet.local.ticket)) == 2
        async with connect(parse_ticket(fleet.local.ticket)) as late:
            write_files(fleet.library, {"while it waited": b"2"})
            assert len(await late.browse()) == 3
