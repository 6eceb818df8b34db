"""Collects the clients that have asked for something, until they make a round."""

import asyncio
import contextlib
import math
import time
from collections.abc import Hashable
from typing import NamedTuple

from hushcast.server.delivery.participant import Participant
from hushcast.server.settings import Settings

_STRAGGLER_SECONDS = 5.0


class _CheckIn(NamedTuple):
    """When a client was found to lack nothing, and of which snapshot of the library."""

    at: float
    snapshot: int


class Gathering:
    """The clients that wait for the next round. It is due when enough have come, or the first has waited.

    A client that lacks nothing has come too. Followers that were told of a change are expected. Once one has
    come, the round is due when all have answered, or when the others have had as long again as it took, and
    some seconds more.
    """

    def __init__(self, settings: Settings, most_clients: int) -> None:
        """No more than `most_clients` can be connected at once, so no more are waited for."""
        self._seconds, self.enough = settings.gathering_seconds, min(settings.min_clients or 0, most_clients)
        self._joined_at: dict[Participant, float] = {}  # in the order of joining
        self._checked_in: dict[Hashable, _CheckIn] = {}  # likewise
        self._changed = asyncio.Event()
        self._expected_since: dict[object, float] = {}  # by follower
        self._patience_ends: dict[Participant, float] = {}  # for those that were expected, and have come

    def __contains__(self, participant: Participant) -> bool:
        return participant in self._joined_at

    @property
    def arrivals(self) -> int:
        return len(self._joined_at) + len(self._checked_in)

    @property
    def awaits_followers(self) -> bool:
        return bool(self._patience_ends and self._expected_since)

    def expect(self, follower: object) -> None:
        self._expected_since.setdefault(follower, time.monotonic())

    def stop_expecting(self, follower: object) -> None:
        self._expected_since.pop(follower, None)
        self._changed.set()

    def check_in(self, machine: Hashable, snapshot: int) -> None:
        """A client needs no round. That counts until it would have had one, or the library changes."""
        if not self.enough:
            return
        self._forget_check_ins(snapshot)
        self._checked_in.pop(machine, None)
        self._checked_in[machine] = _CheckIn(time.monotonic(), snapshot)
        if not self._joined_at and self.arrivals >= self.enough:  # all have come, and none lacks anything
            self._checked_in = {}
        self._changed.set()

    def join(self, participant: Participant, follower: object, machine: Hashable, snapshot: int) -> None:
        self._forget_check_ins(snapshot)
        self._checked_in.pop(machine, None)
        now = self._joined_at[participant] = time.monotonic()
        if follower in self._expected_since:
            took = now - self._expected_since.pop(follower)
            self._patience_ends[participant] = now + took + max(_STRAGGLER_SECONDS, self._seconds)
        self._changed.set()

    def leave(self, participant: Participant) -> None:
        self._joined_at.pop(participant, None)
        self._patience_ends.pop(participant, None)
        self._changed.set()

    async def wait_until_due(self) -> None:
        while (seconds := self._due_at() - time.monotonic()) > 0:
            self._changed.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds if self._joined_at else None):
                    await self._changed.wait()

    def take_all(self) -> list[Participant]:
        participants, self._joined_at = list(self._joined_at), {}
        if participants:
            self._checked_in = {}
        if self._patience_ends:  # a straggler comes like any other client
            self._patience_ends, self._expected_since = {}, {}
        return participants

    def _due_at(self) -> float:
        """When the clients that wait make a round, which may be in the past. Infinite if none waits."""
        first_came_at = next(iter(self._joined_at.values()), math.inf)
        if self.awaits_followers:
            return next(iter(self._patience_ends.values()))
        if self._patience_ends or 0 < self.enough <= self.arrivals:
            return first_came_at
        return first_came_at + self._seconds

    def _forget_check_ins(self, snapshot: int) -> None:
        since = next(iter(self._joined_at.values()), time.monotonic()) - self._seconds
        self._checked_in = {
            machine: each
            for machine, each in self._checked_in.items()
            if each.at >= since and each.snapshot == snapshot
        }
