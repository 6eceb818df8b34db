"""Collects the clients that have asked for something, until they make a round."""

import asyncio
import contextlib
import itertools
import math
import time

from hushcast.protocol.messages import Refusal
from hushcast.server.delivery.participant import Participant
from hushcast.server.settings import Settings


class Gathering:
    """The clients that wait for the next round. It is due when enough have come, or the first has waited."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._joined_at: dict[Participant, float] = {}  # in the order of joining
        self._changed = asyncio.Event()
        self._closed = False

    def join(self, participant: Participant) -> None:
        self._joined_at[participant] = time.monotonic()
        self._changed.set()
        if self._closed:
            self._turn_away()

    def leave(self, participant: Participant) -> None:
        self._joined_at.pop(participant, None)
        self._changed.set()

    def close(self) -> None:
        """There will be no more rounds. Those that wait, or come later, are told so."""
        self._closed = True
        self._turn_away()

    def due_at(self) -> float:
        """When the clients that wait make a round, which may be in the past. Infinite if none waits."""
        times, enough = self._joined_at.values(), self._settings.min_clients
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
        return participants

    def _turn_away(self) -> None:
        for participant in self._joined_at:
            participant.channel.post(Refusal("the server has run its last round", retry=True))
