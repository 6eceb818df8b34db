"""Decides how fast private delivery may send beside a multicast. It is given the time, and has no clock.

Private delivery gets a small share of the multicast's rate. If the multicast is slow, as on Wi-Fi, that says
nothing about what the private channels can carry, so the limit is lifted.

But private delivery may itself be why the multicast is slow: a few dozen TCP connections crowd it out of the
link. So when the multicast's rate falls low, the limit first stays for long enough to let it recover.
"""

import math

from hushcast.server.delivery.rate import SLOW_RATE

_SHARE = 0.15
_RECOVERY_SECONDS = 5.0  # at 100 Mbit/s, it takes about 3 s to empty the TCP buffers and find the rate again


class PrivateShare:
    """The limit on private delivery beside one multicast. Rates are in bytes a second."""

    def __init__(self, fixed_rate: float | None) -> None:
        self._fixed_rate = fixed_rate
        self._was_rate_low = False
        self._recovery_ends_at = -math.inf

    def is_awaiting_recovery(self, now: float) -> bool:
        """Whether it is too early to tell if private delivery has made the multicast slow."""
        return now < self._recovery_ends_at

    def limit(self, multicast_rate: float, now: float, *, is_multicast_slow: bool) -> float | None:
        """The rate for private bytes that are about to be sent. None if there is no limit."""
        if self._fixed_rate:
            return self._fixed_rate if is_multicast_slow else _SHARE * self._fixed_rate
        is_rate_low = multicast_rate < SLOW_RATE
        if is_rate_low and not self._was_rate_low:
            self._recovery_ends_at = now + _RECOVERY_SECONDS
        self._was_rate_low = is_rate_low
        if (is_rate_low or is_multicast_slow) and not self.is_awaiting_recovery(now):
            return None
        return _SHARE * max(multicast_rate, SLOW_RATE)
