"""Nobody waits out of proportion, or without being told why. On real sockets; see also `test_schedule.py`."""

import asyncio
import json
import math
import re
import resource
import signal
import time
from contextlib import AsyncExitStack

import pytest

import hushcast
from benchmarks import lan as lans
from hushcast.client.connection import connect
from hushcast.concurrency import cancel_and_wait
from hushcast.lab.workloads import Needs, make_library, stock
from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.protocol.messages import Notice
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.connections import session
from hushcast.server.fleet.status_socket import ask
from hushcast.server.rounds.scheduler import RoundScheduler, WaitCause
from tests.support import (
    MB,
    Recorder,
    assert_holds,
    eventually,
    fetch,
    finish,
    journaled,
    local_server,
    run_round,
    wait_until,
)


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"large": 8 * MB, "small": 10_000})


async def test_a_small_request_passes_a_long_round_and_a_long_one_is_told_why_not(
    library, tmp_path, caplog, monkeypatch
):
    caplog.set_level("INFO")
    monkeypatch.setattr(session, "_WATCH_SECONDS", 0.1)
    async with local_server(library, tmp_path / "state", max_wait=0.1, rate="1mbit") as local:
        heard = Recorder()
        long = [asyncio.create_task(fetch(local, ["large"], tmp_path / name, heard)) for name in "ab"]
        await eventually(lambda: heard.batches)
        assert (await fetch(local, ["small"], tmp_path / "small")).fallback is None
        guest = local._replace(
            ticket=hushcast.invite("guest", state=tmp_path / "state", address=local.server.address)
        )
        long.append(asyncio.create_task(fetch(guest, ["large", "small"], tmp_path / "late")))
        await eventually(lambda: "waiting: the multicast is busy with an earlier round" in caplog.text)
        assert not any(task.done() for task in long)
        await cancel_and_wait(long)
    assert_holds(tmp_path / "small", library, ["small"])


async def test_a_small_request_is_not_put_into_a_long_round(library, tmp_path):
    async with local_server(library, tmp_path / "state", min_clients=2, rate="1mbit") as local:
        long = asyncio.create_task(fetch(local, ["large"], tmp_path / "large"))
        await fetch(local, ["small"], tmp_path / "small")
        await eventually(lambda: local.reports)
        assert (local.reports[0].clients, long.done()) == (1, False)
        await cancel_and_wait([long])


async def test_rounds_that_take_turns_all_end_intact_and_by_multicast(tmp_path):
    library = make_library(tmp_path / "library", {"a": 6 * MB, "b": 100_000, "c": 100_000})
    async with local_server(library, tmp_path / "state", max_wait=0, rate="40mbit") as local:
        heard = Recorder()
        first = asyncio.create_task(fetch(local, ["a"], tmp_path / "a", heard))
        await eventually(lambda: heard.batches)
        deliveries = await asyncio.gather(first, *(fetch(local, [name], tmp_path / name) for name in "bc"))
    assert [each.fallback for each in deliveries] == [None] * 3
    for name in "abc":
        assert_holds(tmp_path / name, library, name)


@pytest.mark.parametrize("comes_first", [True, False])
async def test_a_client_that_is_up_to_date_counts_as_arrived(
    library, tmp_path, caplog, monkeypatch, comes_first
):
    caplog.set_level("INFO")
    monkeypatch.setattr(session, "_WATCH_SECONDS", 0.1)
    done = stock(library, tmp_path / "done", ["small"])
    async with local_server(library, tmp_path / "state", min_clients=3, max_wait=600) as local:
        await hushcast.ls(ticket=local.ticket)  # which is no arrival
        if comes_first:
            await hushcast.sync("small", into=done, ticket=local.ticket)
        others = asyncio.gather(*(fetch(local, ["small"], tmp_path / name) for name in "ab"))
        if not comes_first:
            await eventually(
                lambda: "the round starts once 3 clients have come, or after 600 s" in caplog.text
            )
            await fetch(local, ["small"], done)
        await asyncio.wait_for(others, 20)
        await eventually(lambda: local.reports)
    assert local.reports[0].clients == 2


@pytest.mark.slow
def test_clients_that_all_stop_for_a_while_stay_in_the_multicast(commands, library, tmp_path):
    server, address = commands.serve(library, "--min-clients", 3, "--rounds", 1, "--rate", "60mbit")
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    get = ["get", "large", "--receive-buffer", 200_000, "--into"]
    clients = [commands.start(*get, name, ticket=ticket) for name in "abc"]
    wait_until(lambda: journaled(tmp_path / "a"))
    for number, pause in ((signal.SIGSTOP, 4), (signal.SIGCONT, 0)):
        for client in clients:
            client.send_signal(number)
        time.sleep(pause)
    assert [finish(client).returncode for client in clients] == [0] * 3
    report = hushcast.RoundReport(**json.loads(finish(server).stdout))
    assert (report.delivered, report.private_clients) == (3, 0)
    assert sum(report.measured_bytes.values()) < 1.4 * 8 * MB


@pytest.mark.slow
async def test_a_client_that_hears_again_returns_to_the_multicast(tmp_path, caplog):
    library = make_library(tmp_path / "library", {"a": 25 * MB})

    class CutOff(Observer):
        """From its first block on, until it has begun to fetch privately."""

        heard = 0

        def on_datagrams_received(self, datagrams):
            is_cut = self.heard > 720 and "fetching over" not in caplog.text
            self.heard += 0 if is_cut else len(datagrams)
            return datagrams[:0] if is_cut else datagrams

    report, (delivery,), (folder,) = await run_round(
        library, [Needs(("a",))], tmp_path, {0: CutOff()}, rate="400mbit"
    )
    assert "stopped reaching" in delivery.fallback
    assert report.measured_bytes["private"] < 13 * MB
    assert_holds(folder, library, "a")


@pytest.mark.slow
def test_the_rate_counts_each_route_and_a_route_ends_with_its_last_listener(lan, commands, library, tmp_path):
    for host in (lans.SERVER, 2):
        lan.ip(host, f"address add {lans.address(host, ipv6=True)}/64 dev {lans.INTERFACE} nodad")
    flags = ["--min-clients", 2, "--rounds", 1, "--rate", "120mbit"]
    at = f"{lans.address(lans.SERVER)}:7477", f"[{lans.address(lans.SERVER, ipv6=True)}]:7477"

    def bytes_and_seconds(name, wanted_over_ipv6, leaves=False):
        server, _ = commands.serve(library, *flags, listen=":7477", prefix=lan.on(lans.SERVER))
        for host, wanted in ((1, "large"), (2, wanted_over_ipv6)):
            ticket = hushcast.invite("lab", state=tmp_path / "state", address=at[host - 1])
            client = commands.start(
                "get", wanted, "--into", f"{name}-{host}", ticket=ticket, prefix=lan.on(host)
            )
        if leaves:
            wait_until(lambda: journaled(tmp_path / f"{name}-2"))
            client.kill()
        report = json.loads(finish(server).stdout)
        assert report["delivered"] == 2 - leaves
        return sum(report["measured_bytes"].values()), report["seconds"]

    sent, seconds = bytes_and_seconds("both", "large")
    assert sent > 16 * MB and sent * 8 / seconds < 121e6
    assert bytes_and_seconds("leaving", "large", leaves=True)[0] < 12 * MB
    assert bytes_and_seconds("little", "small")[0] < 8.5 * MB


@pytest.mark.slow
async def test_clients_beyond_the_limit_on_descriptors_queue(commands, library, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    flags = ["--state", "state", "--listen", "127.0.0.1:0", "--ttl", 0, "--max-wait", 0.3]
    server = commands.start("serve", library, *flags, preexec_fn=limit)
    address = server.stderr.readline().split(" on ")[1].split()[0]
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    folders = [tmp_path / str(number) for number in range(80)]
    await asyncio.gather(*(hushcast.get("small", into=folder, ticket=ticket) for folder in folders))
    for folder in folders:
        assert_holds(folder, library, ["small"])
    server.terminate()
    usual = "new server key|has a ticket yet|round|delivered|stopped"
    (line,) = (line for line in finish(server).stderr.splitlines() if not re.search(usual, line))
    assert "clients have to queue" in line and "only 64 files; raise `ulimit -n`" in line


async def test_a_full_server_takes_a_place_from_the_name_that_has_the_most(library, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 2)
    async with (
        local_server(library, tmp_path / "state", max_wait=0) as local,
        connect(parse_ticket(local.ticket)) as older,
        connect(parse_ticket(local.ticket)) as newer,
    ):
        other = hushcast.invite("other", state=tmp_path / "state", address=local.server.address)
        await hushcast.get("small", into=tmp_path / "into", ticket=other, retry=0)
        with pytest.raises(hushcast.UnreachableError, match="at its limit of 2 clients"):
            await newer.browse()
        assert await older.browse()


@pytest.mark.parametrize("other", [None, "follower", "browser"])
async def test_a_client_counts_as_alone_unless_another_is_at_work(library, tmp_path, monkeypatch, other):
    are_alone, add, updates = [], RoundScheduler.add, []

    def noting(*arguments, alone_since, **options):
        are_alone.append(alone_since < math.inf)
        add(*arguments, alone_since=alone_since, **options)

    async with local_server(library, tmp_path / "state", max_wait=0) as local, AsyncExitStack() as others:
        if other == "browser":
            await (await others.enter_async_context(connect(parse_ticket(local.ticket)))).browse()
        elif other == "follower":
            following = hushcast.follow(
                "small", into=tmp_path / "f", ticket=local.ticket, on_update=updates.append
            )
            others.push_async_callback(cancel_and_wait, [asyncio.create_task(following)])
            await eventually(lambda: updates)
            assert (await asyncio.to_thread(ask, tmp_path / "state", 20))["in_step"]
        monkeypatch.setattr(RoundScheduler, "add", noting)
        await fetch(local, ["small"], tmp_path / "into")
    assert are_alone == [other != "browser"]


async def test_a_brief_cause_is_not_told_just_because_it_follows_another(library, tmp_path, monkeypatch):
    causes = iter([WaitCause.LIBRARY] * 3 + [WaitCause.MEMORY] + [WaitCause.PLANNING] * 2)
    monkeypatch.setattr(session, "_WATCH_SECONDS", 0.01)
    monkeypatch.setattr(session.Session, "_wait_cause", lambda self: next(causes, None))
    async with (
        local_server(library, tmp_path / "state") as local,
        connect(parse_ticket(local.ticket)) as peer,
    ):
        told = [(await peer.channel.expect(Notice)).reason for _ in range(2)]
    assert told == [WaitCause.LIBRARY.value, WaitCause.PLANNING.value]
