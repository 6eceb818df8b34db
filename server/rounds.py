"""Runs one round after another: gather, plan, multicast, report.

A round's multicast ends when its last listener has left. Clients that fetch privately go on beside the
next round, and the report is made when they too have confirmed or gone.
"""

import asyncio
import itertools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hushcast.concurrency import in_thread
from hushcast.errors import InputError
from hushcast.observer import Observer
from hushcast.protocol.layout import datagram_bytes
from hushcast.protocol.messages import Grant, Refusal, Request
from hushcast.server.delivery.compressor import Compressor
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.granting import write_grants
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.private import PrivatePacer, Share
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.gathering import Gathering
from hushcast.server.library import Library
from hushcast.server.planning.applicants import Applicant
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.budget import ASSUMED_RATE, Budget, baseline_budget, budget_for
from hushcast.server.planning.planner import Planner, RoundPlan
from hushcast.server.planning.stretches import Stretch
from hushcast.server.report import RoundRecord, RoundReport
from hushcast.server.settings import Settings
from hushcast.server.snapshot import Snapshot

log = logging.getLogger("hushcast")


class _Grants(NamedTuple):
    """A round's grants: the multicast's in the order of its listeners, and the direct ones by client."""

    multicast: list[Grant]
    direct: dict[int, Grant]


@dataclass
class RunningRound:
    """The round that is being planned, or once it has a `schedule`, multicast."""

    number: int
    clients: int
    schedule: Schedule | None = None

    def as_dict(self) -> dict[str, object]:
        progress = self.schedule.progress if self.schedule else None
        return {"number": self.number, "clients": self.clients, "progress": progress}


class Rounds:
    """Serves the clients that join its `gathering`, a round at a time."""

    def __init__(
        self,
        library: Library,
        settings: Settings,
        planner: Planner,
        observer: Observer,
        on_report: Callable[[RoundReport], None],
        spool_folder: Path | None,
    ) -> None:
        """Compressed rows are kept in `spool_folder`. Without one, nothing is compressed."""
        self._spool_folder = spool_folder
        self._link_rate = settings.bytes_per_second or ASSUMED_RATE
        self._library, self._settings, self._planner = library, settings, planner
        self._observer, self._on_report = observer, on_report
        self.gathering = Gathering(settings)
        self.private_pacer = PrivatePacer(settings.bytes_per_second)
        self.running: RunningRound | None = None

    async def run(self) -> None:
        """Returns after `settings.rounds` rounds and their reports, if that is set."""
        async with asyncio.TaskGroup() as reporting:
            for number in itertools.islice(itertools.count(1), self._settings.rounds):
                participants = await self.gathering.next_round()
                self.running = RunningRound(number, len(participants))
                await self._run_round(self.running, participants, reporting)
                self.running = None
            self.gathering.close()

    async def grant_directly(self, participant: Participant) -> None:
        """Serve a request over its client's private channel, where it waits for nobody."""
        snapshot, size = self._library.snapshot, _datagram_bytes_for([participant])
        applicant = await _applicant(participant, snapshot)

        def plan(stop: threading.Event) -> tuple[Broadcast, Grant]:
            requests = [applicant.within_scope(snapshot.sizes).request]
            compressor = self._compressor(snapshot, stop)
            budget = self._start_budget(requests, compressor, stop)
            broadcast = self._planner.plan(requests, snapshot.sizes, size, budget, compressor=compressor)
            return broadcast, _direct_grant(broadcast, participant)

        _serve_directly(participant, *await in_thread(plan), snapshot)

    async def _run_round(
        self, running: RunningRound, participants: Sequence[Participant], reporting: asyncio.TaskGroup
    ) -> None:
        started_at, snapshot = time.monotonic(), self._library.snapshot
        self._log_start(running.number, running.clients)
        try:
            plan, grants = await self._plan_round(participants, snapshot)
        except InputError as error:
            log.warning("round %d is called off: %s", running.number, error)
            for participant in participants:
                participant.channel.post(Refusal(str(error)))
            return
        cohorts = [{participants[client].name for client in cohort} for cohort in plan.cohorts]
        self._observer.on_round_planned(snapshot.entries, plan.multicast.coded_rows, cohorts)

        for client, broadcast in plan.direct.items():
            if not participants[client].finished.is_set():
                _serve_directly(participants[client], broadcast, grants.direct[client], snapshot)
        listeners = [participants[client] for client in plan.listeners]
        multicast = Multicast(Encoder(plan.multicast, snapshot.sources), listeners, self._settings)
        self.private_pacer.multicast = running.schedule = multicast.schedule
        await multicast.run(grants.multicast, self.gathering.due_at)
        self.private_pacer.multicast = None
        self._link_rate = self._settings.bytes_per_second or multicast.measured_rate or self._link_rate

        record = RoundRecord(self._settings, len(snapshot.sources), participants, plan, multicast)
        reporting.create_task(self._report_when_finished(record, started_at))

    async def _plan_round(
        self, participants: Sequence[Participant], snapshot: Snapshot
    ) -> tuple[RoundPlan, _Grants]:
        applicants = [await _applicant(participant, snapshot) for participant in participants]
        requests, size = [each.request for each in participants], _datagram_bytes_for(participants)

        def plan_and_write_grants(stop: threading.Event) -> tuple[RoundPlan, _Grants]:
            compressor = self._compressor(snapshot, stop)
            plan = self._planner.plan_round(
                applicants,
                snapshot.sizes,
                size,
                lambda: self._start_budget(requests, compressor, stop),
                compressor,
            )
            listeners = [participants[client] for client in plan.listeners]
            direct = {client: _direct_grant(own, participants[client]) for client, own in plan.direct.items()}
            return plan, _Grants(write_grants(plan.multicast, listeners, direct=False), direct)

        return await in_thread(plan_and_write_grants)

    def _compressor(self, snapshot: Snapshot, stop: threading.Event) -> Compressor | None:
        if self._spool_folder is None:
            return None
        return Compressor(snapshot.sources, self._spool_folder, self._link_rate, stop)

    def _start_budget(
        self, requests: Sequence[Request], compressor: Compressor | None, stop: threading.Event
    ) -> Budget:
        def planning_clock() -> float:
            return time.monotonic() - (compressor.seconds_spent if compressor else 0)

        return budget_for(requests, self._settings.bytes_per_second, planning_clock, stop.is_set)

    async def _report_when_finished(self, record: RoundRecord, started_at: float) -> None:
        for participant in record.participants:
            await participant.finished.wait()
        seconds, conventional = time.monotonic() - started_at, None

        def find_conventional(stop: threading.Event) -> list[Stretch]:
            budget = baseline_budget(time.monotonic, lambda: stop.is_set() or self.running is not None)
            return self._planner.coder.conventional(record.plan.requests, budget)

        try:
            # The search would take the processor from a round that is running, so it gives way to one.
            if record.may_have_shorter_code and not self.running:
                conventional = await in_thread(find_conventional)
        finally:  # a server that is stopped meanwhile still reports
            self._on_report(record.report(seconds, conventional))

    def _log_start(self, number: int, clients: int) -> None:
        expected = self._settings.min_clients
        if expected and clients < expected:
            log.info("round %d starts with %d of the %d expected clients", number, clients, expected)
        else:
            log.info("round %d starts with %d clients", number, clients)


async def _applicant(participant: Participant, snapshot: Snapshot) -> Applicant:
    visible = None if participant.scope is None else (await snapshot.within(participant.scope)).contents
    return Applicant(participant.request, participant.name, visible)


def _direct_grant(broadcast: Broadcast, participant: Participant) -> Grant:
    return write_grants(broadcast, [participant], direct=True)[0]


def _serve_directly(participant: Participant, broadcast: Broadcast, grant: Grant, snapshot: Snapshot) -> None:
    """Give a client a broadcast of its own, which it fetches over its private channel."""
    share = Share(Encoder(broadcast, snapshot.sources), 0, schedule=None)
    participant.on_granted(participant, share, grant)


def _datagram_bytes_for(participants: Sequence[Participant]) -> int:
    """The size of datagram that fits the link of every client, and each of ours that leads to one."""
    routes = {each.route for each in participants if each.route}
    mtus = [each.request.mtu for each in participants] + [route.interface.mtu() for route in routes]
    return datagram_bytes(min(mtus), ipv6=any(":" in route.group for route in routes))
