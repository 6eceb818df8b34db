"""Clients that have an older version, and files that compress, on real sockets."""

import asyncio
import json
import os
import random
import signal
import threading

import pytest

from hushcast import IncompleteError, invite
from hushcast.client.connection import connect
from hushcast.client.storage.partial import Partial
from hushcast.content import chunks
from hushcast.content.sources import Source
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.delivery import compressor
from tests.client.folders import write_files
from tests.support import (
    MB,
    OnGrant,
    content,
    eventually,
    fetch,
    finish,
    journaled,
    local_server,
    prose,
    source_of,
    wait_until,
)

OLD = random.Random(0).randbytes(2 * MB)
NEW = OLD[:MB] + b"new" + OLD[MB:]
TWO_CHUNKS = 70_000


async def update(tmp_path, library, folders, names=(".",), observer=None, overwrite=True, **settings):
    """One round for clients that start with these files. Returns its report and their deliveries."""
    write_files(tmp_path / "library", library)
    for client, files in enumerate(folders):
        write_files(tmp_path / f"client-{client}", files)
    async with local_server(
        tmp_path / "library", tmp_path / "state", min_clients=len(folders), rounds=1, **settings
    ) as local:
        downloads = (
            fetch(local, names, tmp_path / f"client-{client}", observer, overwrite=overwrite)
            for client in range(len(folders))
        )
        deliveries = await asyncio.gather(*downloads)
        await local.server.wait()
    for client, files in enumerate(folders):
        assert content(tmp_path / f"client-{client}") == files | {
            file.name: library[file.name] for file in deliveries[client].files
        }
    return local.reports[0], deliveries


@pytest.mark.parametrize(
    ("old_name", "new_name"),
    [("image", "image"), ("image7.tar", "image8.tar"), ("app-1.9/data", "app-2.0/data")],
)
async def test_only_the_changed_chunks_are_sent_and_only_once(tmp_path, old_name, new_name):
    report, deliveries = await update(
        tmp_path, {new_name: NEW}, [{old_name: OLD}] * 3, overwrite=old_name == new_name
    )
    assert 0 < report.payload_bytes < TWO_CHUNKS
    reused = len(NEW) - report.payload_bytes
    assert report.saved_bytes == {"reused": 3 * reused, "compression": 0, "coding": 0}
    assert [each.saved_bytes for each in deliveries] == [
        {"reused": reused, "compression": 0, "coding": 0}
    ] * 3


async def test_chunks_that_others_hold_are_coded(tmp_path):
    spoilt = [
        OLD[:start] + random.randbytes(500_000) + OLD[start + 500_000 :] for start in (0, 700_000, 1_400_000)
    ]
    report, deliveries = await update(tmp_path, {"image": OLD}, [{"image": each} for each in spoilt])
    assert report.payload_bytes < 500_000 + TWO_CHUNKS and report.saved_bytes["coding"] >= MB
    assert min(each.saved_bytes["coding"] for each in deliveries) >= MB


async def test_text_is_compressed_over_several_frames_and_blocks(tmp_path):
    library = {"book": prose(5 * MB), **{f"notes/{number}": prose(3000, number) for number in range(50)}}
    report, (delivery, _) = await update(tmp_path, library, [{}, {}], rate="50mbit")
    size = sum(map(len, library.values()))
    assert MB < report.payload_bytes == delivery.received_bytes < size / 2
    assert (
        report.saved_bytes["compression"]
        == delivery.saved_bytes["compression"]
        == size - report.payload_bytes
    )


@pytest.mark.parametrize("older", [{}, {"disk": OLD + bytes(20 * MB)}], ids=["new", "updated"])
async def test_zeros_are_not_sent_and_become_holes(tmp_path, older):
    report, _ = await update(tmp_path, {"disk": OLD[:MB] + bytes(30 * MB) + b"end" + bytes(5 * MB)}, [older])
    assert report.payload_bytes < (TWO_CHUNKS if older else MB + TWO_CHUNKS)
    assert (tmp_path / "client-0/disk").stat().st_blocks * 512 < 2 * MB


async def test_a_file_of_nothing_but_zeros_takes_no_row(tmp_path):
    report, _ = await update(tmp_path, {"disk": bytes(1 << 22)}, [{}, {}])
    assert (report.T_k, report.delivered) == (0, 2)


def test_zeros_replace_what_an_earlier_try_left(tmp_path):
    staging = os.open(tmp_path, os.O_RDONLY)
    partial = Partial(staging, "ab", 100_000, resume=False)
    partial.write(20_000, memoryview(b"x" * 50_000))
    partial.write_zeros(0, 60_000)
    os.close(staging)
    assert (tmp_path / "ab.part").read_bytes() == bytes(60_000) + b"x" * 10_000 + bytes(30_000)


async def test_a_file_that_the_old_one_has_all_of_needs_no_round(tmp_path):
    write_files(tmp_path / "into", {"image": OLD})
    keys = chunks.cut(source_of(tmp_path / "into/image"), 8192, threading.Event())
    write_files(tmp_path / "library", {"image": OLD[: int(chunks.lengths_of(keys)[:50].sum())]})
    async with local_server(tmp_path / "library", tmp_path / "state", min_clients=2) as local:
        delivery = await fetch(local, ["image"], tmp_path / "into", overwrite=True)
    assert delivery.rows_read == 0 and content(tmp_path / "into") == content(tmp_path / "library")


async def test_a_large_file_with_another_time_is_hashed_only_if_its_chunks_are_the_same(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("hushcast.client.planning.holdings._LEAST_SUSPECT_BYTES", MB)
    hashed, digest = [], Source.digest
    monkeypatch.setattr(Source, "digest", lambda self, *rest: hashed.append(self.root) or digest(self, *rest))
    library = {"same": OLD[::-1], "differs": OLD[:-1] + b"x"}
    write_files(tmp_path / "library", library)
    async with local_server(tmp_path / "library", tmp_path / "state", max_wait=0) as local:
        for name, data, status in [("same", library["same"], "present"), ("differs", OLD, "delivered")]:
            write_files(tmp_path / name, {name: data})
            os.utime(tmp_path / name / name, (0, 0))
            delivery = await fetch(local, [name], tmp_path / name, overwrite=True)
            assert (delivery.files[0].status, content(tmp_path / name)) == (status, {name: library[name]})
            assert (str(tmp_path / name) in hashed) == (status == "present")


@pytest.mark.parametrize(
    "change", [lambda path: path.write_bytes(OLD[::-1]), os.unlink], ids=["rewritten", "removed"]
)
async def test_an_old_version_that_changes_mid_round_costs_a_retry(tmp_path, monkeypatch, change):
    monkeypatch.setattr(
        "hushcast.client.storage.download_job.DownloadJob.copy_ahead", lambda self, stop: None
    )
    observer = OnGrant(lambda: change(tmp_path / "client-0/image"))
    _, (delivery,) = await update(tmp_path, {"image": NEW}, [{"image": OLD}], observer=observer)
    assert delivery.received_bytes == len(NEW)


async def test_keys_that_collide_cost_a_retry(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("xxhash.xxh3_64_intdigest", lambda data: 0)
    changed = OLD[:1000] + b"x" + OLD[1001:] + b"and more"  # the first chunk keeps its length
    _, (delivery,) = await update(tmp_path, {"image": changed}, [{"image": OLD}])
    assert "wrong hash" in caplog.text and delivery.received_bytes > len(changed)


async def test_a_frame_that_inflates_past_its_size_leaves_the_old_file_untouched(
    tmp_path, monkeypatch, caplog
):
    compress = compressor.compress
    monkeypatch.setattr(compressor, "compress", lambda data, level: compress(bytes(data) + b"more", level))
    with pytest.raises(IncompleteError):
        await update(tmp_path, {"image": OLD + prose(MB)}, [{"image": OLD}], rate="50mbit")
    assert "a compressed row is refused" in caplog.text
    assert (tmp_path / "client-0/image").read_bytes() == OLD


@pytest.mark.parametrize("mode", ["clear", "conventional"])
async def test_the_papers_modes_send_whole_files(tmp_path, mode):
    report, _ = await update(tmp_path, {"image": NEW}, [{"image": OLD}], mode=mode)
    assert report.payload_bytes == len(NEW)


async def test_no_file_is_cut_twice_on_either_side(tmp_path, monkeypatch):
    cuts, cut = [], chunks.cut
    monkeypatch.setattr(chunks, "cut", lambda source, *rest: cuts.append(source) or cut(source, *rest))
    large = random.randbytes(5 * MB)
    await update(tmp_path, {"image": large + b"2"}, [{"image": large}] * 2)
    assert len(cuts) == 3
    write_files(tmp_path / "library", {"image": large + b"33"})
    for client in range(2):  # the server restarts, and each client knows the list of what it was sent
        async with local_server(tmp_path / "library", tmp_path / "state", max_wait=0) as local:
            delivery = await fetch(local, ["image"], tmp_path / f"client-{client}", overwrite=True)
        assert delivery.received_bytes < TWO_CHUNKS
    assert cuts[3:] == [source_of(tmp_path / "library/image")]


async def test_cutting_a_large_file_holds_up_nobody_else(tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.server.library.chunk_lists._LARGE_FILE_BYTES", 3 * MB)
    cutting, cut = threading.Event(), chunks.cut

    def endless_for_the_large(source, average, stop):
        if source.root.endswith("library") and source.name == "large":
            cutting.set()
            stop.wait(60)
        return cut(source, average, stop)

    monkeypatch.setattr(chunks, "cut", endless_for_the_large)
    write_files(tmp_path, {"library/large": NEW * 2, "library/small": NEW, "a/large": OLD, "b/small": OLD})
    async with local_server(tmp_path / "library", tmp_path / "state", max_wait=0) as local:
        stuck = asyncio.create_task(fetch(local, ["large"], tmp_path / "a", overwrite=True))
        await eventually(cutting.is_set)
        delivery = await fetch(local, ["small"], tmp_path / "b", overwrite=True)
        assert delivery.received_bytes < TWO_CHUNKS and not stuck.done()
        stuck.cancel()


async def test_a_ticket_gets_no_chunk_list_from_outside_its_scope(tmp_path):
    write_files(tmp_path / "library", {"open": OLD, "secret": NEW})
    async with local_server(tmp_path / "library", tmp_path / "state") as local:
        async with connect(parse_ticket(local.ticket)) as connection:
            entries = await connection.browse()
        limited = invite("guest", state=tmp_path / "state", address=local.server.address, only=["open"])
        async with connect(parse_ticket(limited)) as connection:
            assert [len(keys) > 0 for keys in await connection.compare(entries)] == [True, False]


@pytest.mark.slow
def test_an_update_resumes_after_a_kill_and_the_old_file_stays_until_then(commands, tmp_path):
    new = OLD[:MB] + random.randbytes(5 * MB) + OLD[MB:]
    write_files(tmp_path, {"library/image": new, "into/image": OLD})
    _, address = commands.serve("library", "--rate", "30mbit", "--max-wait", 0)
    ticket = invite("client", state=tmp_path / "state", address=address)
    get = ["get", "image", "--into", "into", "--overwrite", "--json"]
    killed = commands.start(*get, ticket=ticket)
    wait_until(lambda: journaled(tmp_path / "into"))
    killed.send_signal(signal.SIGKILL)
    finish(killed)
    assert (tmp_path / "into/image").read_bytes() == OLD

    result = json.loads(commands.run(*get, ticket=ticket).stdout)
    assert content(tmp_path / "into") == {"image": new}
    assert result["resumed_bytes"] > 0 and result["saved_bytes"]["reused"] > len(OLD) - 2 * TWO_CHUNKS
    assert result["resumed_bytes"] + result["received_bytes"] + result["saved_bytes"]["reused"] == len(new)
