"""Spreads bytes over time."""

_BURST_SECONDS = 0.005  # the event loop's timers are a few milliseconds late


class Pacer:
    """A token bucket. Bytes are sent first and paid for after."""

    def __init__(self) -> None:
        self._free_at = 0.0

    def wait(self, now: float) -> float:
        """Seconds until more may be sent."""
        return max(0.0, self._free_at - now)

    def spend(self, size: int, rate: float, now: float) -> None:
        self._free_at = max(self._free_at, now - _BURST_SECONDS) + size / rate
