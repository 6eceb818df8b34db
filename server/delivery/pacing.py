"""Spreads bytes over time, at rates in bytes a second. It is given the time, and has no clock."""

import math

from hushcast.server.delivery.rate import SLOW_RATE

_BURST_SECONDS = 0.005  # of unused time that may be made up for, since timers fire a few milliseconds late

_PRIVATE_SHARE = 0.15
_RECOVERY_SECONDS = 5.0  # at 100 Mbit/s, it takes about 3 s to empty the TCP buffers and find the rate again


class Pacer:
    """Keeps a sender to a rate. It is a token bucket in which bytes are sent first and paid for after."""

    def __init__(self, burst_seconds: float = _BURST_SECONDS) -> None:
        self._burst_seconds = burst_seconds
        self._free_at = 0.0

    def seconds_to_wait(self, now: float) -> float:
        """How long it is until more may be sent."""
        return max(0.0, self._free_at - now)

    def on_sent(self, size: float, rate: float, now: float) -> None:
        self._free_at = max(self._free_at, now - self._burst_seconds) + size / rate


class PrivateShare:
    """Decides how fast private delivery may send beside one multicast.

    It gets a small share of the multicast's rate. If the multicast is slow, as on Wi-Fi, that says nothing
    about what the private channels can carry, so the limit is lifted.

    But private delivery may itself be why the multicast is slow: a few dozen TCP connections crowd it out of
    the link. So when the multicast's rate falls low, the limit first stays for long enough to let it recover.
    """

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
            return self._fixed_rate if is_multicast_slow else _PRIVATE_SHARE * self._fixed_rate
        is_rate_low = multicast_rate < SLOW_RATE
        if is_rate_low and not self._was_rate_low:
            self._recovery_ends_at = now + _RECOVERY_SECONDS
        self._was_rate_low = is_rate_low
        if (is_rate_low or is_multicast_slow) and not self.is_awaiting_recovery(now):
            return None
        return _PRIVATE_SHARE * max(multicast_rate, SLOW_RATE)
