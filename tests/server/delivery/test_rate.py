"""Finding the rate with no `--rate`, on simulated links."""

import pytest

from tests.server.delivery.simulated_link import MBIT, Host, Link, simulate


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
