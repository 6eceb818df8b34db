"""Finding the rate with no `--rate`, on simulated links."""

import random
from collections import deque

import pytest

from tests.server.delivery.simulated_link import MBIT, WIRE, Host, Link, simulate


@pytest.mark.parametrize(
    ("mbit", "buffer_seconds", "loss"),
    [
        (10, 0.05, 0),
        (10, 0.008, 0),
        (10, 0.05, 0.05),
        (100, 0.05, 0),
        (100, 0.003, 0),
        (100, 0.05, 0.05),
        (100, 0.05, 0.2),
        pytest.param(400, 0.05, 0.01, marks=pytest.mark.slow),
    ],
)
def test_the_link_is_filled_and_not_flooded(mbit, buffer_seconds, loss):
    hosts = [Host(loss) for _ in range(2)]
    result = simulate(mbit * MBIT * 3, hosts, Link(mbit * MBIT, buffer_seconds))
    assert all(host.done_at for host in hosts)
    assert 0.88 < result.rate() / (mbit * MBIT) < 1.03
    assert result.wire_ratio < 1.08 / (1 - loss)


def test_it_backs_off_for_other_traffic_and_comes_back():
    link = Link(20 * MBIT, other=lambda now: 10 * MBIT * (2 < now < 5))
    result = simulate(8 * 20 * MBIT, [Host()], link)
    assert result.rate(1, 2) > 18 * MBIT
    assert 7 * MBIT < result.rate(2.5, 5) < 10.5 * MBIT
    assert link.other_passed > 0.99 * link.other_offered
    assert result.rate(7, 8) > 18 * MBIT


def test_traffic_that_keeps_the_queue_long_does_not_starve_it():
    link = Link(20 * MBIT, buffer_seconds=1)
    link.other = lambda now: 40 * MBIT * (now > 1 and link.free_at - now < 0.04)
    assert simulate(3 * 20 * MBIT, [Host()], link).rate(2, 5) > 4 * MBIT


class Download:
    """Like TCP, it keeps a window in the link's queue. A loss cuts that, and it grows back to `most`."""

    def __init__(self, link, most_seconds, times):
        self.link, self.times, self.queued, self.cut_at = link, times, deque(), 0
        self.window = self.most = most_seconds * link.rate / WIRE
        self.rng = random.Random(0)
        link.offer_other = self.send

    def send(self, now):
        if self.rng.random() < 0.5:  # acknowledgements jitter; else it would win every place that it frees
            return
        while self.queued and self.queued[0] <= now:
            self.queued.popleft()
        self.window = min(self.most, self.window + 0.03)
        while self.times[0] <= now < self.times[1] and len(self.queued) < self.window:
            leaves_at = self.link.offer(WIRE, now)
            self.queued.append(leaves_at or self.link.free_at)
            if leaves_at is None and now > self.cut_at + self.link.buffer_seconds:
                self.window, self.cut_at = max(2, 0.7 * self.window), now


@pytest.mark.parametrize("window_seconds", [0.006, 0.1], ids=["short queue", "long queue"])
@pytest.mark.parametrize("starts_at", [0, 1])
def test_it_takes_about_half_beside_tcp_and_all_again_afterwards(window_seconds, starts_at):
    link = Link(40 * MBIT)
    Download(link, window_seconds, times=(starts_at, 8))
    result = simulate(8 * 40 * MBIT, [Host()], link)
    assert 0.4 < result.rate(5.5, 8) / link.rate < 0.6
    assert result.rate(10, 10.5) / link.rate > 0.9


def test_it_follows_a_link_that_becomes_slower():
    link = Link(40 * MBIT)
    link.offer_other = lambda now: setattr(link, "rate", (40 if now < 1 else 10) * MBIT)
    result = simulate(15_000_000, [Host()], link)
    assert 0.85 < result.rate(5, 8) / link.rate < 1.05 and result.wire_ratio < 1.15
