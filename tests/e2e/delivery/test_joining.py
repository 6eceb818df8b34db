"""A round is a series of segments, on real sockets. `tests/simulation/test_joining.py` tries more cases."""

import asyncio
import gc
import os

import pytest

from hushcast.client.connection import connect
from hushcast.lab.workloads import make_library
from hushcast.protocol.messages import Fetch, Piece, Request, Void, Want
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.delivery.frames import FrameCache
from tests.client.folders import write_files
from tests.support import MB, OnGrant, Recorder, assert_holds, eventually, fetch, local_server, prose


async def test_a_latecomer_joins_and_the_series_counts_as_one_round(tmp_path):
    library, early, progress = make_library(tmp_path / "library", {"file": 12 * MB}), Recorder(), []
    async with local_server(library, tmp_path / "state", max_wait=0, rate="50mbit", rounds=1) as local:
        first = asyncio.create_task(fetch(local, ["file"], tmp_path / "early", early))
        await eventually(lambda: early.batches)
        late = fetch(local, ["file"], tmp_path / "late", on_progress=lambda *told: progress.append(told))
        deliveries = await asyncio.gather(first, late)
        await local.server.wait()
    for folder in ("early", "late"):
        assert_holds(tmp_path / folder, library, ["file"])
    assert [(each.fallback, each.received_bytes) for each in deliveries] == [(None, 12 * MB)] * 2
    assert {total for _, total in progress} == {progress[-1][0]} == {12 * MB}
    (report,) = local.reports
    assert (report.clients, report.delivered, report.saved_bytes["coding"]) == (2, 2, 0)
    assert report.payload_bytes == 12 * MB + report.duplicate_bytes < 24 * MB


async def test_a_row_that_is_cut_between_segments_counts_once(tmp_path):
    library = make_library(tmp_path / "library", {"file": 12 * MB})
    async with local_server(library, tmp_path / "state", max_wait=0, rounds=1) as local:
        assert (await fetch(local, ["file"], tmp_path / "into")).rows_read > 1
        await local.server.wait()
    assert (local.reports[0].T, local.reports[0].T_k) == (1, 1)


@pytest.mark.parametrize("alone", [False, True])
async def test_text_noise_and_zeros_arrive_in_segments_with_little_memory_for_frames(
    alone, tmp_path, monkeypatch
):
    monkeypatch.setattr("hushcast.protocol.limits.KEPT_FRAME_BYTES", MB)
    image = b"".join(prose(5 * MB, n) + bytes(3 * MB) + os.urandom(2 * MB) for n in range(3))
    write_files(tmp_path / "library", {"image": image, "zeros": bytes(MB)})
    async with local_server(tmp_path / "library", tmp_path / "state", max_wait=0) as local:
        first = Recorder()
        delivery = await fetch(local, ["."], tmp_path / "into", first, alone=alone)
    assert first.grant.bytes_to_come > 0
    assert delivery.received_bytes < 15 * MB
    assert_holds(tmp_path / "into", tmp_path / "library", ["image", "zeros"])


async def test_a_changed_file_voids_only_the_slices_that_it_is_in(tmp_path):
    library = make_library(tmp_path / "library", {"a": 1_500_000, "b": 1000, "c": 1_500_000})
    async with (
        local_server(library, tmp_path / "state", max_wait=0) as local,
        connect(parse_ticket(local.ticket)) as connection,
    ):
        wants = tuple(Want(each.id, 0, each.size) for each in await connection.browse())
        grant = await connection.request(Request(wants, b"", 1500, alone=True))
        assert len(grant.rows) == 1
        (library / "b").unlink()
        connection.channel.post(Fetch(((0, 3),)))
        blocks, voids = set(), []
        while 2 not in blocks:
            message = await connection.channel.receive()
            blocks.add(message.block) if isinstance(message, Piece) else voids.append(message)
    assert (blocks, voids) == ({0, 2}, [Void(0, block=1)])


async def test_with_one_round_a_changed_file_is_multicast_again_within_it(tmp_path):
    library = make_library(tmp_path / "library", {"file": 6 * MB})
    new = make_library(tmp_path / "new", {"file": 6 * MB}, seed=1) / "file"
    async with local_server(library, tmp_path / "state", min_clients=3, rounds=1) as local:
        observers = [OnGrant(lambda: new.rename(library / "file")), None, None]
        await asyncio.gather(*(fetch(local, ["file"], tmp_path / str(n), observers[n]) for n in range(3)))
        await local.server.wait()
    for number in range(3):
        assert_holds(tmp_path / str(number), library, ["file"])
    (report,) = local.reports
    assert (report.clients, report.delivered) == (3, 3)
    assert report.measured_bytes["private"] < 4 * MB < report.measured_bytes["multicast"]


async def test_a_round_frees_its_frames_without_the_garbage_collector(tmp_path, monkeypatch):
    caches, keep = set(), FrameCache.keep
    monkeypatch.setattr(FrameCache, "keep", lambda self, *rest: caches.add(self) or keep(self, *rest))
    write_files(tmp_path / "library", {"text": prose(20 * MB)})
    gc.disable()
    try:
        async with local_server(tmp_path / "library", tmp_path / "state", max_wait=0) as local:
            await fetch(local, ["text"], tmp_path / "into")
            await eventually(lambda: [cache.kept_bytes for cache in caches] == [0], seconds=10)
    finally:
        gc.enable()
