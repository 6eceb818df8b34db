"""How long a round may be planned: a small part of the time that sending it uncoded would take."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from hushcast.protocol.messages import Request
from hushcast.server.planning.demands import distinct_bytes

ASSUMED_RATE = 12.5e6  # bytes a second, which is 100 Mbit/s, where the operator gives no rate
_SEARCH_SHARE = 0.04
LEAST_SEARCH_SECONDS = 0.05
_MOST_SEARCH_SECONDS = 10.0
_DEADLINE_SHARE = 0.25
_EARLIEST_DEADLINE_SECONDS = 3.0
_LATEST_DEADLINE_SECONDS = 300.0
_BASELINE_SEARCH_SECONDS = 0.25
_BASELINE_DEADLINE_SECONDS = 1.0


class Budget(NamedTuple):
    """Limits the time for planning a round.

    Up to `search_seconds` go into better plans. Once the budget `is_overdue`, the rest is sent uncoded.
    """

    search_seconds: float
    clock: Callable[[], float]
    is_overdue: Callable[[], bool]

    def share(self, fraction: float) -> "Budget":
        """A part of the search time, with the same deadline."""
        return self._replace(search_seconds=self.search_seconds * fraction)


def budget_for(
    requests: Sequence[Request],
    rate: float | None,
    clock: Callable[[], float],
    is_stopped: Callable[[], bool],
) -> Budget:
    """The budget of a round that starts now, and is sent at `rate` bytes a second."""
    sending_seconds = distinct_bytes(requests) / (rate or ASSUMED_RATE)
    search_seconds = _clamp(sending_seconds * _SEARCH_SHARE, LEAST_SEARCH_SECONDS, _MOST_SEARCH_SECONDS)
    deadline = clock() + _clamp(
        sending_seconds * _DEADLINE_SHARE, _EARLIEST_DEADLINE_SECONDS, _LATEST_DEADLINE_SECONDS
    )
    return Budget(search_seconds, clock, lambda: is_stopped() or clock() > deadline)


def baseline_budget(clock: Callable[[], float], is_stopped: Callable[[], bool]) -> Budget:
    """The budget of the conventional code that a round is measured against. Only its report waits for it."""
    deadline = clock() + _BASELINE_DEADLINE_SECONDS
    return Budget(_BASELINE_SEARCH_SECONDS, clock, lambda: is_stopped() or clock() > deadline)


def _clamp(value: float, least: float, most: float) -> float:
    return min(most, max(least, value))
