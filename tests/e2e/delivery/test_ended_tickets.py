"""What the server keeps under a ticket's name goes when the name has no valid ticket left."""

import asyncio
import json
import time

import pytest

import hushcast
from hushcast.content import chunks
from hushcast.lab.workloads import make_library
from hushcast.server.fleet import followers
from hushcast.server.library import chunk_lists
from hushcast.server.library.chunk_lists import ChunkLists
from tests.e2e.fleet.sites import fleet_in
from tests.support import MB, eventually, source_of


@pytest.fixture
def source(tmp_path):
    return source_of(make_library(tmp_path / "large", {"file": 5 * MB}) / "file")


async def cache_for(name, source, state):
    """Returns the folder that the name's list is stored in."""
    before, lists = set(state.glob("chunks/*")), ChunkLists(state / "chunks")
    await lists.pages_of(name, 0, source)
    await lists.close()
    (folder,) = set(state.glob("chunks/*")) - before
    return folder


async def test_revoking_with_no_server_drops_the_lists_of_ended_names_only(source, tmp_path):
    state, folders = tmp_path / "state", {}
    for name, expires in [("revoked", None), ("expired", 1e-6), ("renewed", 1e-6), ("renewed", None)]:
        hushcast.invite(name, state=state, address="127.0.0.1", expires=expires)
    for name in ("revoked", "expired", "renewed"):
        folders[name] = await cache_for(name, source, state)
    hushcast.revoke("revoked", state=state)
    assert list(state.glob("chunks/*")) == [folders["renewed"]]
    assert any(folders["renewed"].iterdir())


async def test_a_running_server_drops_what_it_kept_of_ended_names(source, tmp_path, monkeypatch):
    monkeypatch.setattr(followers, "_TIDY_SECONDS", 0.05, raising=False)
    monkeypatch.setattr(followers, "_SAVE_SECONDS", 0.05)
    state = tmp_path / "state"

    def stored():
        fleet = json.loads((state / "fleet.json").read_bytes())
        return len(fleet["followers"]), list(fleet["last_seen"])

    async with fleet_in(tmp_path) as fleet:
        address = fleet.local.server.address
        for name, expires in [("revoked", None), ("expired", "1h")]:
            await fleet.add(name, ticket=hushcast.invite(name, state=state, address=address, expires=expires))
            await cache_for(name, source, state)
            fleet.tasks[name].cancel()
        kept = await cache_for("local", source, state)
        await eventually(lambda: (state / "fleet.json").exists() and stored() == (2, ["revoked", "expired"]))
        hushcast.revoke("revoked", state=state)
        in_two_hours = time.time() + 7200
        monkeypatch.setattr(time, "time", lambda: in_two_hours)
        await eventually(lambda: list(state.glob("chunks/*")) == [kept], seconds=10)
        await eventually(lambda: stored() == (1, ["expired"]))  # whose follower shows as behind


async def test_a_list_does_not_stay_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(chunk_lists, "_KEPT_SECONDS", 0.01, raising=False)
    cuts, cut = [], chunks.cut
    monkeypatch.setattr(chunks, "cut", lambda *given: cuts.append(given) or cut(*given))
    small = source_of(make_library(tmp_path / "small", {"file": 1000}) / "file")
    lists = ChunkLists(tmp_path / "chunks")
    await lists.pages_of("lab", 0, small)
    await lists.pages_of("lab", 0, small)
    assert len(cuts) == 1
    await asyncio.sleep(0.02)
    await lists.pages_of("lab", 0, small)
    await lists.close()
    assert len(cuts) == 2
