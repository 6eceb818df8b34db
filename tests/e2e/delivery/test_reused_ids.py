"""A server that gives the ids of removed files to new ones still delivers the right bytes."""

import pytest

import hushcast
from hushcast.client.connection import connect
from hushcast.lab.workloads import make_library
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.library import content_ids
from tests.support import assert_holds, fetch, local_server


@pytest.fixture(autouse=True)
def reuse_at_once(monkeypatch):
    monkeypatch.setattr(content_ids, "_SPARE_IDS", 0)


async def test_updates_go_on_under_few_ids(tmp_path):
    library = make_library(tmp_path / "library", {"file": 100_000})
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        for version in range(1, 9):
            make_library(library, {"file": 100_000 * version}, seed=version % 2)  # it grows by new chunks
            delivery = await fetch(local, ["file"], tmp_path / "into", overwrite=True)
            assert_holds(tmp_path / "into", library, ["file"])
            assert delivery.received_bytes <= 100_000 * version
        (entry,) = await hushcast.ls(ticket=local.ticket)
    assert entry.id < 4


async def test_no_id_changes_its_meaning_for_a_client_that_has_browsed(tmp_path):
    library = make_library(tmp_path / "library", {"file": 10})
    async with (
        local_server(library, tmp_path / "state") as local,
        connect(parse_ticket(local.ticket)) as slow,
    ):
        ids = [entry.id for entry in await slow.browse()]
        for version in range(1, 6):
            make_library(library, {"file": 10}, seed=version)
            ids += [entry.id for entry in await hushcast.ls(ticket=local.ticket)]
    assert ids == list(range(6))
