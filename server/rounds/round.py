"""One round: plan, grant, multicast, report.

Its multicast ends when the last listener has left. Clients that fetch privately go on beside later rounds,
and the report is made when they too have confirmed or gone. Whatever goes wrong here ends only this round,
and its clients are told.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from hushcast.concurrency import in_thread, run_all
from hushcast.errors import InputError, UnreachableError, describe_fault
from hushcast.observer import Observer
from hushcast.protocol.messages import Request
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.budget import baseline_budget
from hushcast.server.planning.cohorts import grouped
from hushcast.server.planning.planner import RoundPlan
from hushcast.server.planning.stretches import Stretch
from hushcast.server.rounds.preparer import PreparedRound, Preparer
from hushcast.server.rounds.report import RoundCosts, RoundReport, count_costs, make_report
from hushcast.server.settings import Settings

log = logging.getLogger("hushcast")


class RoundContext(NamedTuple):
    """What all rounds of a server share."""

    settings: Settings
    preparer: Preparer
    link: LinkScheduler
    observer: Observer
    on_report: Callable[[RoundReport], None]
    next_round_at: Callable[[], float]  # since when a request has been waiting for the running rounds
    is_any_running: Callable[[], bool]


class Round:
    """Serves some participants, from planning to the report.

    The round is being planned until it has a `schedule`. It keeps its requests' memory until it ends.
    """

    def __init__(
        self, number: int, participants: Sequence[Participant], snapshot: Snapshot, context: RoundContext
    ) -> None:
        self.number = number
        self.participants = participants
        self._everyone = grouped(participants, lambda each: each.validated)  # each with its clones
        self._snapshot = snapshot
        self._context = context
        self.schedule: Schedule | None = None
        self._started_at = time.monotonic()
        self._memory = contextlib.ExitStack()
        for participant in participants:
            self._memory.enter_context(participant.validated.memory)

    def as_dict(self) -> dict[str, object]:
        progress = self.schedule.progress if self.schedule else None
        return {"number": self.number, "clients": len(self.participants), "progress": progress}

    async def run(self, on_multicast_ended: Callable[[], None]) -> None:
        with self._memory:
            prepared = await self._prepare()
            if prepared is None:
                on_multicast_ended()
                await self._serve_alone(range(len(self._everyone)))
                await self._wait_until_finished()
                return
            async with asyncio.TaskGroup() as beside:
                costs = beside.create_task(self._serve_the_rest_and_count(prepared.plan))
                multicast = await self._multicast(prepared)
                on_multicast_ended()
            await self._wait_until_finished()
            if multicast and (counted := costs.result()):
                await self._report(counted, multicast)

    async def _prepare(self) -> PreparedRound | None:
        """None if planning fails. One request may be the cause, and that must not cost the others theirs."""
        try:
            return await self._context.preparer.prepare_round(self._everyone, self._snapshot)
        except Exception as error:
            cause = describe_fault(error)
            log.warning("round %d cannot be planned, so each client is served alone: %s", self.number, cause)
            return None

    async def _multicast(self, prepared: PreparedRound) -> Multicast | None:
        """Returns the multicast once it has ended, or None if it has failed."""
        context = self._context
        plan = prepared.plan
        try:
            cohorts = [{plan.clients[client].ticket for client in cohort} for cohort in plan.cohorts]
            context.observer.on_round_planned(self._snapshot.entries, plan.multicast.coded_rows, cohorts)
            encoder = Encoder(plan.multicast, self._snapshot.sources)
            multicast = Multicast(encoder, prepared.listeners, prepared.report_ms, context.settings)
            self.schedule = multicast.schedule
            await multicast.run(prepared.grants, context.link, context.next_round_at)
        except Exception as error:
            self._fail(self.participants, error)
            return None
        if multicast.measured_rate and not context.settings.rate:
            context.preparer.link_rate = multicast.measured_rate
        return multicast

    async def _serve_the_rest_and_count(self, plan: RoundPlan) -> RoundCosts | None:
        """Serve the clients that are not in the multicast. Returns the round's costs, if they can be had."""
        alone = await self._serve_alone(plan.alone)
        try:
            return await asyncio.to_thread(count_costs, plan, alone, self._snapshot.sizes)
        except Exception as error:
            log.warning("round %d gets no report: %s", self.number, describe_fault(error))
            return None

    async def _serve_alone(self, clients: Iterable[int]) -> dict[int, Broadcast]:
        """Returns, by client, the broadcasts of those for which planning has not failed."""
        broadcasts = {}

        async def serve(client: int) -> None:
            clones = self._everyone[client]
            try:
                broadcasts[client] = await self._context.preparer.serve_alone(clones, self._snapshot)
            except Exception as error:
                self._fail(clones, error)

        await run_all(*map(serve, clients))
        return broadcasts

    def _fail(self, participants: Sequence[Participant], error: Exception) -> None:
        cause = describe_fault(error)
        log.error("round %d has failed for %d of its clients: %s", self.number, len(participants), cause)
        if not isinstance(error, InputError):
            error = UnreachableError("the round has failed; the server's log says why")
        for participant in participants:
            if not participant.finished.is_set():
                participant.end(error)

    async def _wait_until_finished(self) -> None:
        for participant in self.participants:
            await participant.finished.wait()

    async def _report(self, costs: RoundCosts, multicast: Multicast) -> None:
        settings = self._context.settings
        seconds = time.monotonic() - self._started_at
        conventional = None
        try:
            if settings.mode != "conventional" and costs.codable_requests and costs.may_have_shorter_code:
                conventional = await self._find_conventional(costs.codable_requests)
        except Exception as error:
            cause = describe_fault(error)
            log.warning("round %d is not compared with a conventional code: %s", self.number, cause)
        finally:  # a server that is stopped meanwhile still reports
            m = len(self._snapshot.sources)
            report = make_report(settings, m, self.participants, costs, multicast, seconds, conventional)
            self._context.on_report(report)

    async def _find_conventional(self, requests: Sequence[Request]) -> list[Stretch] | None:
        """The search would take the processor from a round that is running, so it gives way to one."""
        context = self._context

        def find(stop: threading.Event) -> list[Stretch]:
            budget = baseline_budget(time.monotonic, lambda: stop.is_set() or context.is_any_running())
            return context.preparer.planner.coder.conventional(requests, budget)

        return None if context.is_any_running() else await in_thread(find)
