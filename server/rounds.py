"""Starts a round for the clients that have gathered, whenever it is their turn."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable, Hashable
from functools import partial

from hushcast.concurrency import supervise
from hushcast.errors import UnreachableError
from hushcast.observer import Observer
from hushcast.server.delivery.floor import Floor
from hushcast.server.delivery.participant import Participant
from hushcast.server.gathering import Gathering
from hushcast.server.library import Library
from hushcast.server.planning.budget import ASSUMED_RATE
from hushcast.server.preparing import Preparer
from hushcast.server.report import RoundReport
from hushcast.server.round import Round, Venue
from hushcast.server.settings import Settings
from hushcast.server.turns import Claim, Occupant, choose_rounds

log = logging.getLogger("hushcast")

_TURN_POLL_SECONDS = 0.1


class Rounds:
    """A client is first in the `gathering`, then waits for its turn, and then is in a round."""

    def __init__(
        self,
        library: Library,
        settings: Settings,
        gathering: Gathering,
        preparer: Preparer,
        observer: Observer,
        on_report: Callable[[RoundReport], None],
    ) -> None:
        self._library, self._settings, self._on_report = library, settings, on_report
        self.gathering, self.preparer, self.floor = gathering, preparer, Floor()
        self.running: list[Round] = []  # those that are planned or multicast, the oldest first
        self._venue = Venue(
            settings, preparer, self.floor, observer, self._next_round_at, lambda: bool(self.running)
        )
        self._due_since: dict[Participant, float] = {}  # those that wait for their turn, in order
        self._changed = asyncio.Event()
        self._started = 0
        self._arrivals = 0  # in the last gathering, with those that lacked nothing
        self._is_closed = False

    async def run(self) -> None:
        """Returns after `settings.rounds` rounds and their reports, if that is set."""
        async with asyncio.TaskGroup() as tasks:
            await supervise(self._start_rounds(tasks), self._queue_those_due())
            self._is_closed = True
            for participant in [*self._due_since, *self.gathering.take_all()]:
                self._turn_away(participant)

    def join(self, participant: Participant, follower: object, machine: Hashable) -> None:
        if self._is_closed:
            self._turn_away(participant)
        else:
            self.gathering.join(participant, follower, machine, self._library.snapshot.number)

    def leave(self, participant: Participant) -> None:
        self.gathering.leave(participant)
        self._due_since.pop(participant, None)

    def why_waiting(self, participant: Participant) -> str:
        """What to tell a client that has no grant yet. It says nothing of what others have asked for."""
        if participant in self._due_since:
            return "the multicast is busy with an earlier round"
        if participant not in self.gathering:
            return "the server is planning the round"
        if self.gathering.awaits_followers:
            return "the round starts once the other followers have answered"
        seconds, enough = self._settings.gathering_seconds, self.gathering.enough
        return (
            f"the round starts {f'once {enough} clients have come, or ' if enough else ''}after {seconds:g} s"
        )

    async def _queue_those_due(self) -> None:
        while True:
            await self.gathering.wait_until_due()
            self._arrivals = self.gathering.arrivals
            self._queue_gathered()

    def _queue_gathered(self) -> None:
        self._due_since |= dict.fromkeys(self.gathering.take_all(), time.monotonic())
        self._changed.set()

    async def _start_rounds(self, tasks: asyncio.TaskGroup) -> None:
        """Returns when the last round's multicast has ended."""
        while (rounds_left := (self._settings.rounds or math.inf) - self._started) or self.running:
            self._changed.clear()
            for participants in self._choose_rounds(rounds_left):
                self._start_round(participants, tasks)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TURN_POLL_SECONDS if self._due_since else None):
                    await self._changed.wait()

    def _choose_rounds(self, most: float) -> list[list[Participant]]:
        now = time.monotonic()
        rate = self._settings.bytes_per_second or max(ASSUMED_RATE, self.preparer.link_rate)
        claims = {
            each: Claim(each.name, each.application.work_bytes / rate, now - since)
            for each, since in self._due_since.items()
        }
        running = [
            Occupant(each.schedule.tickets, each.schedule.is_slow)
            if each.schedule
            else Occupant({participant.name for participant in each.participants}, is_slow=False)
            for each in (self.running if claims else ())
        ]
        return choose_rounds(claims, running, most)

    def _start_round(self, participants: list[Participant], tasks: asyncio.TaskGroup) -> None:
        self._started += 1
        self._log_start(len(participants))
        for participant in participants:
            del self._due_since[participant]
        started = Round(self._started, participants, self._library.snapshot, self._venue)
        self.running.append(started)
        tasks.create_task(started.run(partial(self._on_multicast_ended, started), self._on_report))

    def _log_start(self, clients: int) -> None:
        expected = self._settings.min_clients or 0
        if max(clients, self._arrivals) < expected:
            log.info("round %d starts with %d of the %d expected clients", self._started, clients, expected)
        else:
            log.info("round %d starts with %d client%s", self._started, clients, "s" * (clients != 1))

    def _on_multicast_ended(self, ended: Round) -> None:
        self.running.remove(ended)
        if self._due_since and not self.running and not self.gathering.awaits_followers:
            self._queue_gathered()  # a round starts now anyway, so they need not wait for a later one
        self._changed.set()

    def _next_round_at(self) -> float:
        has_rounds_left = self._started < (self._settings.rounds or math.inf)
        return next(iter(self._due_since.values()), math.inf) if has_rounds_left else math.inf

    def _turn_away(self, participant: Participant) -> None:
        participant.end(UnreachableError("the server has run its last round"))
