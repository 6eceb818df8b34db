import pytest

from hushcast.server.delivery.pacing import PrivateShare

FAST, LOW = 10e6, 100e3
LEAST = 120e3


@pytest.mark.parametrize("fixed_rate", [None, FAST, LOW])
def test_beside_a_busy_multicast_the_share_is_15_percent(fixed_rate):
    rate, share = fixed_rate or FAST, PrivateShare(fixed_rate)
    assert share.limit(rate, 0, is_multicast_slow=False) == pytest.approx(0.15 * rate)
    assert not share.is_awaiting_recovery(0)


@pytest.mark.parametrize("fixed_rate", [None, FAST, LOW])
def test_a_multicast_whose_clients_take_little_leaves_the_whole_rate(fixed_rate):
    assert PrivateShare(fixed_rate).limit(fixed_rate or FAST, 0, is_multicast_slow=True) == fixed_rate


def test_a_rate_that_stays_low_holds_private_delivery_back_only_for_5_seconds():
    share = PrivateShare(None)
    limits = [share.limit(LOW, now, is_multicast_slow=now > 1) for now in range(100)]
    assert limits == [LEAST] * 5 + [None] * 95


def test_the_limit_stays_while_the_rate_recovers_and_after_each_further_fall():
    share = PrivateShare(None)
    for start in (0, 10):
        assert share.limit(LOW, start, is_multicast_slow=False) == LEAST
        assert share.limit(FAST, start + 3, is_multicast_slow=True) == pytest.approx(0.15 * FAST)
        assert share.is_awaiting_recovery(start + 4)
        assert not share.is_awaiting_recovery(start + 5)
