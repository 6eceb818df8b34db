"""Spreads bytes over time."""

_BURST_SECONDS = 0.005  # of unused time that may be made up for, since timers fire a few milliseconds late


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
