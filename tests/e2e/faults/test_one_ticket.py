"""One ticket cannot stop or stall the rest. `benchmarks/abuse.py` times the same attacks."""

import asyncio
import contextlib
import json
import resource
import threading
import time
from pathlib import Path

import pytest

import hushcast
from benchmarks import attacks
from hushcast.client.connection import connect
from hushcast.client.receiving.receiver import Receiver
from hushcast.concurrency import cancel_and_wait
from hushcast.interfaces import interface_named
from hushcast.lab.workloads import make_library
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Hello, Ping, Probe, Request, Want
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.connections import acceptor, slots
from hushcast.server.connections.request_decoder import MEMORY_PER_WANT
from hushcast.server.delivery import multicast
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.planning.planner import Planner
from hushcast.server.rounds import feeder
from tests.support import (
    MB,
    Recorder,
    assert_holds,
    eventually,
    fetch,
    finish,
    last_words,
    local_server,
    stranger,
)


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"wanted": 2 * MB, "other": 1000})


@contextlib.asynccontextmanager
async def attacked(address, state, how, connections):
    ticket = parse_ticket(hushcast.invite("attacker", state=state, address=address))
    task = asyncio.create_task(attacks.attack(ticket, how, connections))
    try:
        yield
    finally:
        assert await cancel_and_wait([task]) == []


@pytest.mark.slow
async def test_fine_ranges_never_cut_up_the_rows_of_others(library, tmp_path):
    async with (
        local_server(library, tmp_path / "state", min_clients=2, rounds=1) as local,
        attacked(local.server.address, tmp_path / "state", attacks.one_byte_ranges, 1),
    ):
        honest = Recorder()
        assert (await fetch(local, ["wanted"], tmp_path / "into", honest)).fallback is None
    assert [len(row.extents) for row in honest.grant.rows] == [1]
    assert_holds(tmp_path / "into", library, ["wanted"])


async def test_only_bytes_that_exist_count_for_the_time_to_plan(library, tmp_path, monkeypatch):
    budgets, budget_for = [], feeder.budget_for
    monkeypatch.setattr(
        feeder, "budget_for", lambda *given: budgets.append(budget_for(*given)) or budgets[-1]
    )
    async with (
        local_server(library, tmp_path / "state", min_clients=2) as local,
        attacked(local.server.address, tmp_path / "state", attacks.no_such_content, 1),
    ):
        await fetch(local, ["wanted"], tmp_path / "into")
    assert {budget.search_seconds for budget in budgets} == {0.05}


@pytest.mark.slow
async def test_a_round_that_trickles_gives_way(library, tmp_path):
    async with (
        local_server(library, tmp_path / "state", max_wait=0.2, rate="4mbit") as local,
        attacked(local.server.address, tmp_path / "state", attacks.trickle, 3),
    ):
        make_library(library, {"next": 750_000})  # which is too long to pass a round that makes progress
        await asyncio.sleep(0.5)
        async with asyncio.timeout(14):
            assert (await fetch(local, ["next"], tmp_path / "into")).fallback is None


async def test_a_request_that_cannot_be_planned_fails_alone(library, tmp_path, monkeypatch, caplog):
    code = Planner.code

    def choking(self, requests, *rest, **options):
        if any(want.end == 1000 for request in requests for want in request.wants):
            raise MemoryError
        return code(self, requests, *rest, **options)

    monkeypatch.setattr(Planner, "code", choking)
    async with local_server(library, tmp_path / "state", min_clients=2) as local:
        doomed = fetch(local, ["other"], tmp_path / "doomed", retry=0)
        error, _ = await asyncio.gather(
            doomed, fetch(local, ["wanted"], tmp_path / "into"), return_exceptions=True
        )
    assert "the round has failed" in str(error) and "out of memory" in caplog.text
    assert_holds(tmp_path / "into", library, ["wanted"])


async def test_a_round_that_fails_ends_only_itself_and_its_clients_try_again(library, tmp_path, monkeypatch):
    block, faults = Encoder.block, [RuntimeError("unforeseen")]

    def failing_once(*given):
        if faults:
            raise faults.pop()
        return block(*given)

    monkeypatch.setattr(Encoder, "block", failing_once)
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        await fetch(local, ["wanted"], tmp_path / "into")
    assert not faults
    assert_holds(tmp_path / "into", library, ["wanted"])


@pytest.mark.slow
async def test_the_largest_requests_from_many_connections_fit_in_a_gibibyte(commands, library, tmp_path):
    capped = ["prlimit", f"--as={1 << 30}"]
    server, address = commands.serve(library, "--ttl", 0, "--decoys", 1, "--max-wait", 0.2, prefix=capped)
    ticket = hushcast.invite("honest", state=tmp_path / "state", address=address)
    async with contextlib.AsyncExitStack() as stack:
        for how, connections in (
            (attacks.one_byte_ranges, 12),
            (attacks.longest_has, 16),
            (attacks.never_read, 150),
        ):
            await stack.enter_async_context(attacked(address, tmp_path / "state", how, connections))
        for number in range(2):
            await asyncio.sleep(1)
            await hushcast.get("wanted", into=tmp_path / str(number), ticket=ticket)
            assert_holds(tmp_path / str(number), library, ["wanted"])
    server.terminate()
    done = finish(server)
    assert done.returncode == 0 and "out of memory" not in done.stderr


@pytest.mark.slow
async def test_200_clones_on_one_ticket_finish_one_round(commands, library, tmp_path):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))
    make_library(library, {"image": 300_000})
    server, address = commands.serve(library, "--min-clients", 200, "--rounds", 1, "--max-wait", 60)
    ticket = hushcast.invite("clones", state=tmp_path / "state", address=address)
    folders = [tmp_path / str(number) for number in range(200)]
    await asyncio.gather(*(hushcast.get("image", into=each, ticket=ticket, retry=30) for each in folders))
    report = json.loads(finish(server).stdout)
    assert (report["delivered"], report["payload_bytes"]) == (200, 300_000)
    assert report["baseline_bytes"]["unicast"] == 200 * 300_000
    for folder in folders:
        assert_holds(folder, library, ["image"])


async def test_a_ping_before_hello_is_refused(library, tmp_path):
    async with local_server(library, tmp_path / "state") as local:
        peer = await stranger(local)
        await peer.handshake()
        peer.post(Ping())
        peer.post(Hello(1, parse_ticket(local.ticket).secret))
        assert await last_words(peer) == "a ping message came out of turn"
        await peer.close()


async def test_pings_are_read_no_faster_than_the_limit(library, tmp_path, monkeypatch):
    receive, read = Channel.receive_encoded, []
    monkeypatch.setattr(Channel, "receive_encoded", lambda self: read.append(1) or receive(self))
    monkeypatch.setattr(limits, "TICKET_MESSAGES_PER_SECOND", 100)
    start = time.monotonic()
    async with (
        local_server(library, tmp_path / "state", max_wait=0) as local,
        attacked(local.server.address, tmp_path / "state", attacks.pings, 4),
    ):
        await eventually(lambda: len(read) > 250)
        await fetch(local, ["other"], tmp_path / "into")
        assert len(read) < 300 + 100 * (time.monotonic() - start)


async def test_a_client_that_never_confirms_is_given_up_and_the_round_is_reported(
    library, tmp_path, monkeypatch
):
    monkeypatch.setattr(limits, "CONFIRM_SECONDS", 0.5)
    async with (
        local_server(library, tmp_path / "state", max_wait=0, rounds=1) as local,
        connect(parse_ticket(local.ticket)) as connection,
    ):
        await connection.request(Request((Want(0, 0, 1000),), b"", 1500, alone=True))
        for _ in range(5):  # chatter is no progress
            connection.channel.post(Probe())
            await asyncio.sleep(0.1)
        assert "did not confirm within" in await last_words(connection.channel)
        await local.server.wait()
    assert (local.reports[0].clients, local.reports[0].delivered) == (1, 0)


async def test_a_probe_that_is_not_answered_ends_and_another_client_is_asked(monkeypatch):
    class Probed:
        def __init__(self, answers):
            self.channel, self.probe_answered, self.finished = self, asyncio.Event(), asyncio.Event()
            self.post = lambda probe: answers and self.probe_answered.set()

    monkeypatch.setattr(limits, "PROBE_SECONDS", 0.05)
    assert await multicast._time_probe([Probed(False)]) == float("inf")
    assert await multicast._time_probe([Probed(False), Probed(True)]) < float("inf")


async def test_strangers_have_an_overall_limit_and_make_way_for_newer_ones(library, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "PENDING_CONNECTIONS", 2)
    monkeypatch.setattr(acceptor, "_GRACE_SECONDS", 1000)
    async with local_server(library, tmp_path / "state") as local:
        idle = [await stranger(local) for _ in range(2)]
        await asyncio.gather(*(each.handshake() for each in idle))
        listing = asyncio.create_task(hushcast.ls(ticket=local.ticket))
        await asyncio.sleep(0.3)
        assert not listing.done()
        monkeypatch.setattr(acceptor, "_GRACE_SECONDS", 0.3)
        assert "cannot wait for a ticket any longer" in await last_words(idle[0])
        await asyncio.gather(*(each.close() for each in idle))
        assert await listing


async def test_a_ticket_is_looked_at_once_for_all_its_connections_and_off_the_loop(
    library, tmp_path, monkeypatch
):
    async with local_server(library, tmp_path / "state") as local, contextlib.AsyncExitStack() as stack:
        for _ in range(10):
            await stack.enter_async_context(connect(parse_ticket(local.ticket)))
        threads, find_ended, rounds = [], slots._find_ended, []
        monkeypatch.setattr(
            TicketRecord, "check_still_valid", lambda _: threads.append(threading.current_thread())
        )
        monkeypatch.setattr(slots, "_find_ended", lambda given: (find_ended(given), rounds.append(1))[0])
        await eventually(lambda: rounds)
        assert len(threads) == 1 and threads[0] is not threading.main_thread()


def test_arrival_times_do_not_follow_the_wall_clock(monkeypatch):
    with contextlib.closing(Receiver("239.255.74.79", 47479, interface_named("lo"))) as receiver:
        first, an_hour_ago = receiver.last_arrival_micros(), time.time_ns() - 3600 * 10**9
        monkeypatch.setattr(time, "time_ns", lambda: an_hour_ago)
        assert 0 <= first <= receiver.last_arrival_micros() <= time.monotonic_ns() // 1000


def test_the_documented_limits_are_those_in_force():
    page = (Path(__file__).parents[3] / "docs/internals/protocol.md").read_text().partition("## Limits")[2]
    for words in (
        f"{limits.HELLO_BYTES:,} bytes before",
        f"{limits.CLIENT_MESSAGE_BYTES >> 20} MiB from a client and {limits.SERVER_MESSAGE_BYTES >> 20} MiB",
        f"{limits.FILES:,} files",
        f"{limits.WANTS:,} wants",
        f"{limits.EXCLUDES:,} patterns",
        f"{limits.UNSENDABLE_NAMES} are named",
        f"{limits.HELLO_SECONDS:g} s to show a ticket; {limits.IDLE_SECONDS:g} s without a byte",
        f"{limits.CONFIRM_SECONDS:g} s, and 1 s more for each {limits.CONFIRM_BYTES_PER_SECOND / MB:g} MB",
        f"{limits.BROWSES} `browse`, `compare` and `digest` messages, and {limits.RETRIES} more requests",
        f"{limits.CONNECTIONS:,} at once",
        f"{limits.PENDING_PER_ADDRESS} from one address",
        f"{limits.PENDING_CONNECTIONS} in all",
        f"{limits.ROUNDS} at once, and {limits.TICKET_ROUNDS} with any one",
        f"{limits.TICKET_REQUEST_BYTES >> 20} MiB, at {MEMORY_PER_WANT} bytes a want",
        f"{limits.TICKET_INCOMING_BYTES >> 20} MiB for messages",
        f"{limits.TICKET_OUTGOING_BYTES >> 20} MiB for what",
        f"{limits.TICKET_MESSAGES_PER_SECOND:,} a second",
        f"{limits.RETURNS} times in a round",
    ):
        assert words in page
