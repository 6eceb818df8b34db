"""Lets the multicasts that run at once take turns, so that each has the whole link while it sends."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence

from hushcast.server.delivery.schedule import Schedule

_CYCLE_SECONDS = 1.0  # in which each has a turn
_SHORTEST_TURN_SECONDS = 0.1


def turn_seconds(schedule: Schedule, contenders: Sequence[Schedule]) -> float:
    """Each ticket name has an equal part of a cycle. A multicast that makes poor use of the link has none."""
    tickets = {each: each.tickets for each in contenders if not each.is_slow}
    multicasts = Counter(ticket for names in tickets.values() for ticket in names)
    own_parts = sum(1 / multicasts[ticket] for ticket in tickets.get(schedule, ()))
    return max(_SHORTEST_TURN_SECONDS, _CYCLE_SECONDS * own_parts / max(1, len(multicasts)))


class Floor:
    """The right to multicast. It goes round those that ask for it, in order."""

    def __init__(self) -> None:
        self.holder: Schedule | None = None
        self._lock = asyncio.Lock()
        self._contenders: list[Schedule] = []  # the holder among them
        self._held_since = self._turn_seconds = 0.0

    @property
    def is_contended(self) -> bool:
        return len(self._contenders) > 1

    def is_turn_over(self, now: float) -> bool:
        return self.is_contended and now - self._held_since > self._turn_seconds

    @contextlib.asynccontextmanager
    async def turn(self, schedule: Schedule) -> AsyncIterator[None]:
        self._contenders.append(schedule)
        try:
            self._measure_turn()
            async with self._lock:
                self.holder, self._held_since = schedule, time.monotonic()
                self._measure_turn()
                try:
                    yield
                finally:
                    self.holder = None
        finally:
            self._contenders.remove(schedule)

    def _measure_turn(self) -> None:
        if self.holder:
            self._turn_seconds = turn_seconds(self.holder, self._contenders)
