"""Collects the clients that have asked for something, until they make a round."""

import asyncio
import contextlib
import itertools
import math
import time

from hushcast.protocol.messages import Refusal
from hushcast.server.delivery.participant import Participant
from hushcast.server.settings import Settings

_STRAGGLER_SECONDS = 5.0


class Gathering:
    """The clients that wait for the next round. It is due when enough have come, or the first has waited.

    Followers that were told of a change are expected. Once one has come, the round is due when all have
    answered, or when the others have had as long again as it took, and some seconds more.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._joined_at: dict[Participant, float] = {}  # in the order of joining
        self._changed = asyncio.Event()
        self._closed = False
        self._expected_since: dict[object, float] = {}  # by follower
        self._patience_ends: dict[Participant, float] = {}  # for those that were expected, and have come

    def expect(self, follower: object) -> None:
        self._expected_since.setdefault(follower, time.monotonic())

    def stop_expecting(self, follower: object) -> None:
        self._expected_since.pop(follower, None)
        self._changed.set()

    def join(self, participant: Participant, follower: object) -> None:
        now = self._joined_at[participant] = time.monotonic()
        if follower in self._expected_since:
            took = now - self._expected_since.pop(follower)
            self._patience_ends[participant] = (
                now + took + max(_STRAGGLER_SECONDS, self._settings.gathering_seconds)
            )
        self._changed.set()
        if self._closed:
            self._turn_away()

    def leave(self, participant: Participant) -> None:
        self._joined_at.pop(participant, None)
        self._patience_ends.pop(participant, None)
        self._changed.set()

    def close(self) -> None:
        """There will be no more rounds. Those that wait, or come later, are told so."""
        self._closed = True
        self._turn_away()

    def due_at(self) -> float:
        """When the clients that wait make a round, which may be in the past. Infinite if none waits."""
        times, enough = self._joined_at.values(), self._settings.min_clients
        if self._patience_ends:
            return next(iter(self._patience_ends.values() if self._expected_since else times))
        first_has_waited_at = next(iter(times), math.inf) + self._settings.gathering_seconds
        enough_came_at = next(itertools.islice(times, enough - 1, None), math.inf) if enough else math.inf
        return min(first_has_waited_at, enough_came_at)

    async def next_round(self) -> list[Participant]:
        """Wait until a round is due, and take out all the clients that wait."""
        while (seconds := self.due_at() - time.monotonic()) > 0:
            self._changed.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds if self._joined_at else None):
                    await self._changed.wait()
        participants, self._joined_at = list(self._joined_at), {}
        if self._patience_ends:  # a straggler comes like any other client
            self._patience_ends, self._expected_since = {}, {}
        return participants

    def _turn_away(self) -> None:
        for participant in self._joined_at:
            participant.channel.post(Refusal("the server has run its last round", retry=True))
