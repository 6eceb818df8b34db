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
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hushcast.concurrency import in_thread, run_all
from hushcast.errors import InputError, UnreachableError, describe_fault
from hushcast.observer import Observer
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.floor import Floor
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.planning.budget import baseline_budget
from hushcast.server.planning.stretches import Stretch
from hushcast.server.preparing import Clones, Prepared, Preparer, grant_directly, group_clones
from hushcast.server.report import RoundRecord, RoundReport
from hushcast.server.settings import Settings
from hushcast.server.snapshot import Snapshot

log = logging.getLogger("hushcast")


class Venue(NamedTuple):
    """What all rounds of a server share."""

    settings: Settings
    preparer: Preparer
    floor: Floor
    observer: Observer
    next_round_at: Callable[[], float]  # since when a client has been waiting for its turn
    is_any_running: Callable[[], bool]


class Round:
    """It is being planned until it has a `schedule`. It keeps its requests' memory reserved until it ends."""

    def __init__(
        self, number: int, participants: Sequence[Participant], snapshot: Snapshot, venue: Venue
    ) -> None:
        self.number, self.participants, self._snapshot, self._venue = number, participants, snapshot, venue
        self.schedule: Schedule | None = None
        self._started_at = time.monotonic()
        self._memory = contextlib.ExitStack()
        for participant in participants:
            self._memory.enter_context(participant.application.memory)

    def as_dict(self) -> dict[str, object]:
        progress = self.schedule.progress if self.schedule else None
        return {"number": self.number, "clients": len(self.participants), "progress": progress}

    async def run(
        self, on_multicast_ended: Callable[[], None], on_report: Callable[[RoundReport], None]
    ) -> None:
        everyone = group_clones(self.participants)
        with self._memory:
            try:
                prepared = await self._venue.preparer.prepare_round(everyone, self._snapshot)
            except (
                Exception
            ) as error:  # one request may be the cause, and that must not cost the others theirs
                log.warning(
                    "round %d cannot be planned, so each client is served alone: %s",
                    self.number,
                    describe_fault(error),
                )
                on_multicast_ended()
                await self._serve_apart(everyone)
                await self._wait_until_finished()
                return
            async with asyncio.TaskGroup() as beside:
                beside.create_task(self._serve_apart(prepared.apart))
                record = await self._multicast(prepared)
                on_multicast_ended()
            await self._wait_until_finished()
            if record:
                await self._report(record, on_report)

    async def _multicast(self, prepared: Prepared) -> RoundRecord | None:
        venue, plan, sources = self._venue, prepared.plan, self._snapshot.sources
        try:
            cohorts = [{prepared.clients[client][0].name for client in cohort} for cohort in plan.cohorts]
            venue.observer.on_round_planned(self._snapshot.entries, plan.multicast.coded_rows, cohorts)
            for client, broadcast in plan.direct.items():
                grant_directly(prepared.clients[client], Encoder(broadcast, sources), prepared.grants)
            multicast = Multicast(
                Encoder(plan.multicast, sources), prepared.listeners, prepared.report_ms, venue.settings
            )
            self.schedule = multicast.schedule
            await multicast.run(prepared.grants, venue.floor, venue.next_round_at)
        except Exception as error:
            self._fail(self.participants, error)
            return None
        if multicast.measured_rate and not venue.settings.rate:
            venue.preparer.link_rate = multicast.measured_rate
        return RoundRecord(venue.settings, len(sources), self.participants, plan, multicast)

    async def _serve_apart(self, everyone: Sequence[Clones]) -> None:
        async def serve(clones: Clones) -> None:
            try:
                await self._venue.preparer.serve_directly(clones, self._snapshot)
            except Exception as error:
                self._fail(clones, error)

        await run_all(*map(serve, everyone))

    def _fail(self, participants: Sequence[Participant], error: Exception) -> None:
        log.error(
            "round %d has failed for %d of its clients: %s",
            self.number,
            len(participants),
            describe_fault(error),
        )
        told = (
            error
            if isinstance(error, InputError)
            else UnreachableError("the round has failed; the server's log says why")
        )
        for participant in participants:
            if not participant.finished.is_set():
                participant.end(told)

    async def _wait_until_finished(self) -> None:
        for participant in self.participants:
            await participant.finished.wait()

    async def _report(self, record: RoundRecord, on_report: Callable[[RoundReport], None]) -> None:
        seconds, conventional, venue = time.monotonic() - self._started_at, None, self._venue

        def find_conventional(stop: threading.Event) -> list[Stretch]:
            budget = baseline_budget(time.monotonic, lambda: stop.is_set() or venue.is_any_running())
            return venue.preparer.planner.coder.conventional(record.plan.requests, budget)

        try:
            # The search would take the processor from a round that is running, so it gives way to one.
            if record.may_have_shorter_code and not venue.is_any_running():
                conventional = await in_thread(find_conventional)
        except Exception as error:
            log.warning(
                "round %d is not compared with a conventional code: %s", self.number, describe_fault(error)
            )
        finally:  # a server that is stopped meanwhile still reports
            on_report(record.report(seconds, conventional))
