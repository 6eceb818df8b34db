"""Faults where time matters, on a simulated link of 100 Mbit/s."""

import dataclasses
import random
import tracemalloc

import pytest
from msgspec.structs import replace

from hushcast.client.receiving.awaited import AwaitedSlices
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.extents import ExtentIndex
from hushcast.protocol.messages import Fallback, Report, largest_send_window
from hushcast.server.delivery.receiver_set import report_ms_for
from hushcast.server.delivery.schedule import Burst, Schedule
from tests.server.delivery.simulated_link import (
    MBIT,
    Host,
    Link,
    is_repair,
    one_file_to_all,
    schedule_for,
    simulate,
)
from tests.support import MB

RATE = 97 * MBIT
IDEAL = 1.04 / RATE  # seconds a byte, with headers


@pytest.mark.parametrize("rate", [RATE, None])
@pytest.mark.parametrize(
    "bad",
    [
        {"frozen": lambda now: 0.5 < now < 30.5},
        {"frozen": lambda now: True},
        {"loss": 1},
        {"loss": 0.6},
        {"drops": lambda now, burst: now > 0.5},
        {"link": Link(10 * MBIT)},
    ],
    ids=["stalls for 30 s", "dead", "no multicast", "very lossy", "cut mid-file", "slow port"],
)
def test_one_bad_client_does_not_hold_up_the_rest(bad, rate):
    hosts = [Host(**bad), Host(), Host()]
    if hosts[0].link:
        hosts[0].link = Link(hosts[0].link.rate)
    simulate(30 * MB, hosts, rate=rate)
    assert hosts[0].dropout
    assert [host.dropout for host in hosts[1:]] == [None, None]
    assert max(host.done_at for host in hosts[1:]) < 30 * MB * IDEAL + 0.5


def test_a_short_stall_is_mended_by_multicast():
    hosts = [Host(frozen=lambda now: 0.3 < now < 1.2, window=100), Host()]
    simulate(20 * MB, hosts, rate=RATE)
    assert all(host.done_at for host in hosts)


def test_the_last_datagrams_and_the_first_repairs_are_lost():
    repairs = []

    def drops(now, burst):
        repairs.extend([now] * is_repair(burst))
        return len(repairs) < 300 if is_repair(burst) else burst.block == 2 and burst.symbol != HEARTBEAT

    host = Host(drops=drops)
    result = simulate(3 * MB, [host], rate=RATE)
    assert host.done_at
    assert len(repairs) > 300
    assert result.seconds < 1


def test_one_repair_datagram_mends_different_losses():
    hosts = [Host(loss=0.05) for _ in range(8)]
    result = simulate(10 * MB, hosts, rate=RATE)
    assert all(host.done_at for host in hosts)
    assert result.wire_ratio < 1.14  # sending again what anyone lost would take over 1.4


def test_a_fixed_rate_is_kept():
    assert simulate(5 * MB, [Host()], rate=20 * MBIT).rate() == pytest.approx(20 * MBIT, rel=0.02)


def test_endless_repair_requests_end_in_private_delivery():
    schedule, sent = schedule_for(one_file_to_all(100_000, 1), [Host()], RATE), 0
    for step in range(1000):
        now, heard = step / 100, schedule.next_number - 1
        schedule.on_report(0, Report(heard, heard, 0, 0, ((0, 30),)))
        if found := schedule.remove_dropouts(now):
            break
        while isinstance(burst := schedule.next_step(now), Burst):
            schedule.on_sent(burst, now)
            sent += burst.size
    assert found == {0: Fallback("this client asked for over 3 times its rows in repair")}
    assert sent < 5 * 69


def test_clients_that_report_but_never_leave_are_sent_away():
    schedule = schedule_for(one_file_to_all(1000, 2), [Host(), Host()], RATE)
    for step in range(2000):
        now, heard = step / 100, schedule.next_number - 1
        for client in schedule.clients:
            schedule.on_report(client, Report(heard, heard, 0, 0, ()))
        if found := schedule.remove_dropouts(now):
            break
        while isinstance(burst := schedule.next_step(now), Burst):
            schedule.on_sent(burst, now)
    assert (list(found), round(now)) == ([0, 1], 10)


def all_arrived(hosts):
    return all(host.done_at and not host.dropout for host in hosts)


@pytest.mark.parametrize("rate", [RATE, None])
@pytest.mark.parametrize("stalled", [6, 4])
def test_when_most_stall_the_round_waits_for_them(stalled, rate):
    hosts = [Host(frozen=lambda now, n=n: n < stalled and 0.4 < now < 4.4, window=200) for n in range(6)]
    result = simulate(10 * MB, hosts, rate=rate)
    assert all_arrived(hosts)
    assert result.wire_ratio < 1.1
    assert result.seconds < 4 + 10 * MB * IDEAL + 0.3


@pytest.mark.slow
def test_an_overloaded_machine_keeps_its_clients_in_the_multicast():
    def frozen(seed):
        awake = random.Random(seed).choices([True, False], [1, 2], k=1000)
        return lambda now: not awake[int(now / 0.25)]

    hosts = [Host(frozen=frozen(seed), window=200, can_return=True) for seed in range(6)]
    result = simulate(15 * MB, hosts, rate=RATE)
    assert all_arrived(hosts)
    assert result.wire_ratio < 1.4


@pytest.mark.parametrize("stalled", [2, 4])
def test_those_that_hear_again_return_and_share_their_repair(stalled):
    hosts = [
        Host(frozen=lambda now, n=n: n < stalled and 0.4 < now < 12, window=200, can_return=True)
        for n in range(4)
    ]
    result = simulate(8 * MB, hosts, rate=RATE)
    assert all_arrived(hosts)
    assert result.wire_ratio < (1.6 if stalled == 2 else 1.1)


def test_nothing_is_kept_for_each_block_of_a_vast_file():
    def memory(size):
        tracemalloc.start()
        kept = schedule_for(broadcast := one_file_to_all(size, 200), [Host()] * 200, RATE)
        awaited = AwaitedSlices(broadcast.layout.datagram_bytes)
        awaited.add(broadcast.grant(0, 15, direct=False))
        index = ExtentIndex(broadcast.rows[0].extents)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert (len(kept.clients), awaited.total_bytes, len(list(index.within(size - 1, size)))) == (
            200,
            size,
            1,
        )
        return peak

    assert memory(50_000 * MB) < memory(50 * MB) + 50_000


def test_a_fixed_rate_counts_every_copy():
    schedule = schedule_for(one_file_to_all(MB, 1), [Host()], RATE)
    schedule.copies = 2
    assert schedule.rate == RATE / 2


@pytest.mark.parametrize(("clients", "send_window"), [(8, 184), (50, 184), (256, 184), (1000, 6000)])
def test_the_send_window_stays_within_a_default_buffer_up_to_the_stated_crowd(clients, send_window):
    assert largest_send_window(184, report_ms_for(clients)) == send_window


def false_times(now, report):
    return replace(report, micros=report.newest * 20_000)


def false_losses(now, report):
    block = report.newest // 1500
    return replace(report, missing=((block, 720),))


def false_counts(now, report):
    return replace(false_losses(now, report), received=int(report.received * 0.81))


def trickle(now, report):
    return replace(report, newest=int(now * 20), received=int(now * 20), missing=())


@pytest.mark.parametrize("honest_tickets", ["aa", "ab"])
@pytest.mark.parametrize(
    ("lie", "rate", "slowdown"),
    [(false_times, None, 1.1), (false_losses, RATE, 1.05), (false_counts, RATE, 1.4), (trickle, RATE, 1.3)],
)
def test_many_liars_on_one_ticket_have_one_vote(lie, rate, slowdown, honest_tickets):
    honest = [Host(ticket=ticket) for ticket in honest_tickets]
    simulate(15 * MB, honest + [Host(ticket="liar", tells=lie) for _ in range(4)], rate=rate)
    assert all_arrived(honest)
    assert max(host.done_at for host in honest) < 15 * MB * IDEAL * slowdown + 0.1


def test_a_step_of_an_old_clients_wall_clock_is_no_queue():
    host = Host(tells=lambda now, report: replace(report, micros=report.micros + (now > 0.3) * 3600 * 10**6))
    assert simulate(15 * MB, [host]).seconds < 15 * MB * IDEAL + 0.2


@pytest.mark.parametrize(
    ("clients", "received_per_step", "gives_way_at"), [(3, 1, 3.4), (1, 10**6, 2), (3, 10**6, None)]
)
def test_a_slow_or_lone_round_gives_way_to_one_that_waits(clients, received_per_step, gives_way_at):
    schedule, found = schedule_for(one_file_to_all(200 * MB, clients), [Host()] * clients, RATE), {}
    for step in range(5000):
        now, heard = step / 1000, min(schedule.next_number - 1, step // 50 * received_per_step)
        for client in schedule.clients:
            schedule.on_report(client, Report(heard, heard, 0, 1000, ()))
        if found := schedule.remove_dropouts(now, next_round_at=0):
            break
        while isinstance(burst := schedule.next_step(now), Burst):
            schedule.on_sent(burst, now)
    if gives_way_at is None:
        assert found == {}
    else:
        assert found == dict.fromkeys(range(clients), Fallback("the next round is waiting for the multicast"))
        assert now == pytest.approx(gives_way_at, abs=0.2)


@pytest.mark.parametrize("loss", [0, 0.003, 0.05])
def test_blocks_are_settled_soon_and_none_that_is_settled_needs_repair(loss, monkeypatch):
    kept, on_sent = [], Schedule.on_sent

    def checked(schedule, burst, now):
        assert burst.block >= schedule.first_unsettled_block
        kept.append(burst.block - schedule.first_unsettled_block)
        on_sent(schedule, burst, now)

    monkeypatch.setattr(Schedule, "on_sent", checked)
    hosts = [Host(loss=loss), Host(loss=loss, latency=0.02)]
    simulate(12 * MB, hosts, rate=RATE)
    assert all_arrived(hosts)
    assert max(kept) <= 3 or loss


def test_no_block_of_a_mixed_round_is_settled():
    broadcast = dataclasses.replace(one_file_to_all(6 * MB, 1), is_mixed=True)
    schedule = schedule_for(broadcast, [Host()], RATE)
    for step in range(1000):
        now, heard = step / 1000, schedule.next_number - 1
        schedule.on_report(0, Report(heard, heard, 0, 3600, ()))
        while isinstance(burst := schedule.next_step(now), Burst):
            schedule.on_sent(burst, now)
    assert (schedule.unsent_bytes, schedule.first_unsettled_block) == (0, 0)
