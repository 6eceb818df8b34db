"""Runs the round scheduler on the real clock, starts the rounds that it decides on, and lets clients join."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Hashable

from hushcast.concurrency import wait_for_event
from hushcast.errors import UnreachableError
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.budget import ASSUMED_RATE
from hushcast.server.rounds.context import RoundContext
from hushcast.server.rounds.report import RoundReport
from hushcast.server.rounds.round import Round
from hushcast.server.rounds.scheduler import RoundScheduler, RunningRound, WaitCause

log = logging.getLogger("hushcast")


class RoundRunner:
    """Takes the sessions' requests, and runs a round whenever the scheduler says so."""

    def __init__(
        self, context: RoundContext, most_clients: int, on_report: Callable[[RoundReport], None]
    ) -> None:
        self._context = context
        self._library = context.library
        self._settings = context.settings
        self._scheduler = RoundScheduler[Participant](context.settings, most_clients)
        self._on_report = on_report
        self.running: list[Round] = []  # those that are planned or multicast, the oldest first
        self._alone: list[Participant] = []  # that start at once, since they would join nobody
        self._changed = asyncio.Event()
        self._started = 0
        self._is_closed = False

    @property
    def next_round_at(self) -> float:
        return self._scheduler.due_since

    async def run(self) -> None:
        """Returns after `settings.rounds` rounds and their reports, if that is set."""
        scheduler = self._scheduler
        async with asyncio.TaskGroup() as tasks:
            while scheduler.rounds_left or self.running:
                self._changed.clear()
                now = time.monotonic()
                if self._alone:
                    self._start_round(self._alone, tasks)
                    self._alone = []
                for participant in scheduler.due_clients(now) if self.running else ():
                    if self._join_running_round(participant, by_name=True):
                        scheduler.remove(participant)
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
        settings = self._settings
        # With --rounds, a round of its own would be one that the operator has meant for the others.
        if participant.validated.request.alone and not (settings.rounds or settings.strict_privacy):
            self._alone.append(participant)
            self.stop_expecting(follower)
            self.check_in(follower)
            return
        if self._join_running_round(participant, by_name=False):
            self.stop_expecting(follower)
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

    def on_at_work(self, follower: object) -> None:
        self._scheduler.on_at_work(follower)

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

    def on_multicast_ended(self, ended: Round) -> None:
        self.running.remove(ended)
        self._changed.set()

    def on_report(self, report: RoundReport) -> None:
        self._on_report(report)

    def _join_running_round(self, participant: Participant, *, by_name: bool) -> bool:
        """A client of another selection shares less, so it joins `by_name` only once its batch is due."""
        for each in self.running:
            if each.may_join(participant, by_name=by_name):
                log.info("%s joins round %d", participant.label, each.number)
                each.join(participant)
                return True
        return False

    def _link_rate(self) -> float:
        return self._settings.bytes_per_second or max(ASSUMED_RATE, self._context.link_rate)

    def _running_rounds(self) -> list[RunningRound]:
        return [
            RunningRound(each.schedule.tickets, each.schedule.is_slow)
            if each.schedule
            else RunningRound({participant.ticket.name for participant in each.participants}, is_slow=False)
            for each in self.running
        ]

    def _start_round(self, participants: list[Participant], tasks: asyncio.TaskGroup) -> None:
        self._started += 1
        if any(each.validated.request.more for each in participants):  # only a last batch counts for --rounds
            self._scheduler.rounds_left += 1
        self._log_start(participants)
        started = Round(self._started, participants, self._context, self)
        self.running.append(started)
        tasks.create_task(started.run())

    def _log_start(self, participants: list[Participant]) -> None:
        clients = len(participants)
        expected = 0 if participants is self._alone else self._settings.min_clients or 0
        if max(clients, self._scheduler.last_batch_arrivals) < expected:
            log.info("round %d starts with %d of the %d expected clients", self._started, clients, expected)
        else:
            log.info("round %d starts with %d client%s", self._started, clients, "s" * (clients != 1))


def _turn_away(participant: Participant) -> None:
    participant.end(UnreachableError("the server has run its last round"))
