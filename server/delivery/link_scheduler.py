"""Gives time slices to the multicasts that run at once, so that each has the whole link while it sends."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence

from hushcast.server.delivery.schedule import Schedule

_CYCLE_SECONDS = 1.0  # in which each has a time slice
_SHORTEST_SLICE_SECONDS = 0.1


def time_slice_seconds(schedule: Schedule, contenders: Sequence[Schedule]) -> float:
    """Each ticket name has an equal part of a cycle. A multicast that makes poor use of the link has none."""
    tickets = {each: each.tickets for each in contenders if not each.is_slow}
    multicasts = Counter(ticket for names in tickets.values() for ticket in names)
    own_parts = sum(1 / multicasts[ticket] for ticket in tickets.get(schedule, ()))
    return max(_SHORTEST_SLICE_SECONDS, _CYCLE_SECONDS * own_parts / max(1, len(multicasts)))


class LinkScheduler:
    """Hands the link to one multicast at a time, round robin."""

    def __init__(self) -> None:
        self.holder: Schedule | None = None
        self.sent_bytes = 0  # by all multicasts so far, at the sockets
        self.repair_bytes = 0  # of those
        self._lock = asyncio.Lock()
        self._contenders: list[Schedule] = []  # the holder among them
        self._held_since = self._slice_seconds = 0.0

    @property
    def is_contended(self) -> bool:
        return len(self._contenders) > 1

    def is_time_slice_over(self, now: float) -> bool:
        return self.is_contended and now - self._held_since > self._slice_seconds

    @contextlib.asynccontextmanager
    async def time_slice(self, schedule: Schedule) -> AsyncIterator[None]:
        self._contenders.append(schedule)
        try:
            self._measure_slice()
            async with self._lock:
                self.holder = schedule
                self._held_since = time.monotonic()
                self._measure_slice()
                try:
                    yield
                finally:
                    self.holder = None
        finally:
            self._contenders.remove(schedule)

    def _measure_slice(self) -> None:
        if self.holder:
            self._slice_seconds = time_slice_seconds(self.holder, self._contenders)
