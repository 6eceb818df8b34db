"""One round: its multicast, the clients that join it or are served apart from it, and its report.

Its multicast ends when the last listener has left. Clients that fetch privately go on beside later rounds,
and the report is made when they too have confirmed or gone. Until then a client may ask again, for a file
that has changed, and the multicast may begin anew for that. Whatever goes wrong here ends only this round,
and its clients are told.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from hushcast.concurrency import in_thread, run_all
from hushcast.errors import InputError, ProtocolError, UnreachableError, describe_fault
from hushcast.protocol import limits
from hushcast.protocol.messages import Request
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant, ValidatedRequest
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.planning.budget import baseline_budget
from hushcast.server.planning.cohorts import grouped
from hushcast.server.planning.stretches import Stretch
from hushcast.server.rounds.cadence import LEAST_SEGMENT_BYTES
from hushcast.server.rounds.context import RoundContext
from hushcast.server.rounds.feeder import Feeder
from hushcast.server.rounds.newcomers import Clones
from hushcast.server.rounds.report import RoundReport, count_costs, make_report

log = logging.getLogger("hushcast")


class Runner(Protocol):
    """What a round knows of the others."""

    running: list["Round"]  # those that are planned or multicast

    @property
    def next_round_at(self) -> float:
        """Since when a request has been waiting for the running rounds."""

    def on_multicast_ended(self, ended: "Round") -> None: ...

    def on_report(self, report: RoundReport) -> None: ...


class Round:
    """Serves some participants, from planning to the report.

    The round is being planned until it has a `schedule`. It keeps its requests' memory until it ends.
    """

    def __init__(
        self, number: int, participants: Sequence[Participant], context: RoundContext, runner: Runner
    ) -> None:
        self.number = number
        self.participants: list[Participant] = []
        self._context = context
        self._runner = runner
        self._started_at = time.monotonic()
        self._contents = len(context.library.snapshot.sources)
        self._memory = contextlib.ExitStack()
        self._requests = Counter[ValidatedRequest]()  # the first of each participant, which clones share
        self._fragmenting: set[ValidatedRequest] = set()
        for participant in participants:
            self._enter(participant)
        self._shared = Feeder(participants, context, is_direct=False)  # the latest with a multicast
        self._feeders = [self._shared]
        self._tasks = asyncio.TaskGroup()

    @property
    def schedule(self) -> Schedule | None:
        return self._shared.schedule

    def as_dict(self) -> dict[str, object]:
        progress = self._shared.multicast.progress if self._shared.multicast else None
        return {"number": self.number, "clients": len(self.participants), "progress": progress}

    def may_join(self, participant: Participant, *, by_name: bool) -> bool:
        """Only a client that could share a cohort with someone here: by its selection, or `by_name`.

        A short request is served sooner by a round of its own, and a round of short ones is about to end.
        """
        if not (_is_long(participant.validated) and any(map(_is_long, self._requests))):
            return False
        shared = self._shared
        is_known = shared.has_selection_of(participant) or (by_name and shared.has_ticket_of(participant))
        return is_known and len(self.participants) < limits.CONNECTIONS and shared.fits(participant)

    def join(self, participant: Participant) -> None:
        self._enter(participant)
        self._shared.add(participant)

    async def run(self) -> None:
        with self._memory:
            async with self._tasks:
                self._tasks.create_task(self._serve_together(self._shared))
                await self._wait_until_finished()
                self._shared.abandon()  # or someone might still join
            await self._report()
        # This breaks the cycles of references, so that the round's memory is freed at once.
        for participant in self.participants:
            del participant.ask_again
        for feeder in self._feeders:
            del feeder.stream.on_progress

    def _enter(self, participant: Participant) -> None:
        self.participants.append(participant)
        self._requests[participant.validated] += 1
        self._memory.enter_context(participant.validated.memory)
        participant.ask_again = self._serve_again

    def _serve_again(self, participant: Participant) -> None:
        """Others may lack the same, so the first retry is multicast. Later ones may be owed to a forger."""
        if self._context.settings.strict_privacy:
            participant.end(ProtocolError("a strict round takes no second request"))
            return
        running = self._runner.running
        may_share = participant.retries == 1 and self._shared.series.is_open and participant.features.segments
        if may_share and self._shared.fits(participant):
            self._shared.add(participant)
        elif may_share and self not in running and len(running) < limits.ROUNDS:
            self._shared = Feeder([participant], self._context, is_direct=False)
            self._feeders.append(self._shared)
            running.append(self)
            self._tasks.create_task(self._serve_together(self._shared))
        else:
            self._serve_alone([participant])

    async def _serve_together(self, feeder: Feeder) -> None:
        try:
            await self._feed_once(feeder)
        except Exception as error:  # one request may be the cause, and that must not cost the others theirs
            self._serve_each_alone(feeder.abandon(), error)
        if feeder.multicast:
            await run_all(self._keep_feeding(feeder), self._send(feeder, feeder.multicast))
        else:
            self._runner.on_multicast_ended(self)

    def _serve_each_alone(self, participants: Sequence[Participant], error: Exception) -> None:
        """Strict privacy forbids that, since a listener would see how much each is sent."""
        if self._context.settings.strict_privacy:
            self._fail(participants, error)
            return
        cause = describe_fault(error)
        log.warning("round %d cannot be planned, so each client is served alone: %s", self.number, cause)
        for clones in grouped(participants, lambda each: each.validated):
            self._serve_alone(clones)

    def _serve_alone(self, clones: Clones) -> None:
        self._feeders.append(feeder := Feeder(clones, self._context, is_direct=True))
        self._tasks.create_task(self._keep_feeding(feeder))

    async def _keep_feeding(self, feeder: Feeder) -> None:
        try:
            while feeder.has_work:
                await self._feed_once(feeder)
        except Exception as error:
            self._fail(feeder.abandon(), error)

    async def _feed_once(self, feeder: Feeder) -> None:
        for clones, is_fragmenting in await feeder.feed():
            if is_fragmenting:
                self._fragmenting.add(clones[0].validated)
            self._serve_alone(clones)

    async def _send(self, feeder: Feeder, multicast: Multicast) -> None:
        context = self._context
        try:
            await multicast.run(
                context.link, lambda: self._runner.next_round_at, lambda: bool(feeder.newcomers)
            )
        except Exception as error:
            self._fail([*feeder.abandon(), *multicast.participants], error)
        if multicast.measured_rate and not context.settings.rate:
            context.link_rate = multicast.measured_rate
        self._runner.on_multicast_ended(self)

    def _fail(self, participants: Sequence[Participant], error: Exception) -> None:
        unfinished = {each for each in participants if not each.finished.is_set()}
        cause = describe_fault(error)
        log.error("round %d has failed for %d of its clients: %s", self.number, len(unfinished), cause)
        if not isinstance(error, InputError):
            error = UnreachableError("the round has failed; the server's log says why")
        for participant in unfinished:
            participant.end(error)

    async def _wait_until_finished(self) -> None:
        """Also for those that join meanwhile."""
        for participant in self.participants:
            await participant.finished.wait()

    async def _report(self) -> None:
        if not (multicasts := [each.multicast for each in self._feeders if each.multicast]):
            return
        settings = self._context.settings
        seconds = time.monotonic() - self._started_at
        try:
            costs = await asyncio.to_thread(count_costs, self._requests, self._fragmenting, self._feeders)
        except Exception as error:
            log.warning("round %d gets no report: %s", self.number, describe_fault(error))
            return
        conventional = None
        try:
            if settings.mode != "conventional" and costs.codable_requests and costs.may_have_shorter_code:
                conventional = await self._find_conventional(costs.codable_requests)
        except Exception as error:
            cause = describe_fault(error)
            log.warning("round %d is not compared with a conventional code: %s", self.number, cause)
        finally:  # a server that is stopped meanwhile still reports
            self._runner.on_report(
                make_report(
                    settings, self._contents, self.participants, costs, multicasts, seconds, conventional
                )
            )

    async def _find_conventional(self, requests: Sequence[Request]) -> list[Stretch] | None:
        """The search would take the processor from a round that is running, so it gives way to one."""
        running = self._runner.running

        def find(stop: threading.Event) -> list[Stretch]:
            budget = baseline_budget(time.monotonic, lambda: stop.is_set() or bool(running))
            return self._context.planner.coder.conventional(requests, budget)

        return None if running else await in_thread(find)


def _is_long(request: ValidatedRequest) -> bool:
    return request.work_bytes >= LEAST_SEGMENT_BYTES
