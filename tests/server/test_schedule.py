"""Faults where time matters, on a simulated link of 100 Mbit/s."""

import pytest

from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.messages import Report
from hushcast.server.delivery.schedule import Burst, Schedule
from tests.simulation import MBIT, Host, Link, is_repair, one_file_to_all, simulate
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
    schedule, sent = Schedule(one_file_to_all(100_000, 1), [0], RATE, 0.0), 0
    for step in range(1000):
        now, heard = step / 100, schedule.next_number - 1
        schedule.on_report(0, Report(heard, heard, 0, 0, ((0, 30),)))
        if found := schedule.remove_dropouts(now):
            break
        while isinstance(burst := schedule.next_step(now), Burst):
            schedule.on_sent(burst, now)
            sent += burst.size
    assert found == {0: "this client asked for over 3 times its rows in repair"}
    assert sent < 5 * 69


def test_clients_that_report_but_never_leave_are_sent_away():
    schedule = Schedule(one_file_to_all(1000, 2), [0, 1], RATE, 0.0)
    for step in range(2000):
        now, heard = step / 100, schedule.next_number - 1
        for client in schedule.clients:
            schedule.on_report(client, Report(heard, heard, 0, 0, ()))
        if found := schedule.remove_dropouts(now):
            break
        while isinstance(burst := schedule.next_step(now), Burst):
            schedule.on_sent(burst, now)
    assert (list(found), round(now)) == ([0, 1], 10)
