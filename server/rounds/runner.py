"""Runs the round scheduler on the real clock, and starts the rounds that it decides on."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Hashable
from functools import partial

from hushcast.concurrency import wait_for_event
from hushcast.errors import UnreachableError
from hushcast.observer import Observer
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.delivery.participant import Participant
from hushcast.server.library.library import Library
from hushcast.server.planning.budget import ASSUMED_RATE
from hushcast.server.rounds.preparer import Preparer
from hushcast.server.rounds.report import RoundReport
from hushcast.server.rounds.round import Round, RoundContext
from hushcast.server.rounds.scheduler import RoundScheduler, RunningRound, WaitCause
from hushcast.server.settings import Settings

log = logging.getLogger("hushcast")


class RoundRunner:
    """Takes the sessions' requests, and runs a round whenever the scheduler says so."""

    def __init__(
        self,
        library: Library,
        settings: Settings,
        most_clients: int,
        preparer: Preparer,
        observer: Observer,
        on_report: Callable[[RoundReport], None],
    ) -> None:
        self._library = library
        self._settings = settings
        self._scheduler = RoundScheduler[Participant](settings, most_clients)
        self.preparer = preparer
        self.link = LinkScheduler()
        self.running: list[Round] = []  # those that are planned or multicast, the oldest first
        self._context = RoundContext(
            settings,
            preparer,
            self.link,
            observer,
            on_report,
            next_round_at=lambda: self._scheduler.due_since,
            is_any_running=lambda: bool(self.running),
        )
        self._changed = asyncio.Event()
        self._started = 0
        self._is_closed = False

    async def run(self) -> None:
        """Returns after `settings.rounds` rounds and their reports, if that is set."""
        scheduler = self._scheduler
        async with asyncio.TaskGroup() as tasks:
            while scheduler.rounds_left or self.running:
                self._changed.clear()
                now = time.monotonic()
                for participants in scheduler.start_rounds(self._running_rounds(), self._link_rate(), now):
                    self._start_round(participants, tasks)
                seconds = scheduler.next_decision_at(now) - now
                await wait_for_event(self._changed, None if math.isinf(seconds) else seconds)
            self._is_closed = True
            for participant in scheduler.clients:
                _turn_away(participant)

    def join(self, participant: Participant, follower: object, machine: Hashable, alone_since: float) -> None:
        """`RoundScheduler.add` explains the arguments."""
        if self._is_closed:
            _turn_away(participant)
            return
        self._scheduler.add(
            participant,
            participant.ticket.name,
            participant.validated.work_bytes,
            time.monotonic(),
            follower=follower,
            machine=machine,
            snapshot=self._library.snapshot.number,
            alone_since=alone_since,
        )
        self._changed.set()

    def leave(self, participant: Participant) -> None:
        self._scheduler.remove(participant)

    def check_in(self, machine: Hashable) -> None:
        self._scheduler.check_in(machine, self._library.snapshot.number, time.monotonic())
        self._changed.set()

    def expect(self, follower: object) -> None:
        self._scheduler.expect(follower, time.monotonic())

    def stop_expecting(self, follower: object) -> None:
        self._scheduler.stop_expecting(follower)
        self._changed.set()

    def wait_cause(self, participant: Participant) -> WaitCause:
        """Why a client has no grant yet."""
        return self._scheduler.wait_cause(participant) or WaitCause.PLANNING

    def describe(self, cause: WaitCause) -> str:
        return cause.value.format(
            clients=self._scheduler.min_clients, seconds=self._settings.batching_seconds
        )

    def _link_rate(self) -> float:
        return self._settings.bytes_per_second or max(ASSUMED_RATE, self.preparer.link_rate)

    def _running_rounds(self) -> list[RunningRound]:
        return [
            RunningRound(each.schedule.tickets, each.schedule.is_slow)
            if each.schedule
            else RunningRound({participant.ticket.name for participant in each.participants}, is_slow=False)
            for each in self.running
        ]

    def _start_round(self, participants: list[Participant], tasks: asyncio.TaskGroup) -> None:
        self._started += 1
        self._log_start(len(participants))
        started = Round(self._started, participants, self._library.snapshot, self._context)
        self.running.append(started)
        tasks.create_task(started.run(partial(self._on_multicast_ended, started)))

    def _log_start(self, clients: int) -> None:
        expected = self._settings.min_clients or 0
        if max(clients, self._scheduler.last_batch_arrivals) < expected:
            log.info("round %d starts with %d of the %d expected clients", self._started, clients, expected)
        else:
            log.info("round %d starts with %d client%s", self._started, clients, "s" * (clients != 1))

    def _on_multicast_ended(self, ended: Round) -> None:
        self.running.remove(ended)
        self._changed.set()


def _turn_away(participant: Participant) -> None:
    participant.end(UnreachableError("the server has run its last round"))
