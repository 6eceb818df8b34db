"""Runs a series for real connections: prepares each segment in a thread, and grants it."""

import asyncio
import threading
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hushcast.concurrency import hide_time_since, in_thread, wait_for_event
from hushcast.memory import release_free_memory
from hushcast.protocol import limits
from hushcast.protocol.messages import Request
from hushcast.server import legacy
from hushcast.server.delivery.compressor import Compressor
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import ActiveGrant, Participant
from hushcast.server.delivery.receiver_set import report_ms_for
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.delivery.stream import Stream
from hushcast.server.library.index import Contents
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.budget import Budget, budget_for
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.cohorts import grouped
from hushcast.server.planning.series import Admission, Series, Surroundings
from hushcast.server.rounds import cadence
from hushcast.server.rounds.context import RoundContext
from hushcast.server.rounds.grants import write_grants
from hushcast.server.rounds.newcomers import Clones, client_requests, datagram_bytes_for

_PLANNING_PAUSE_FACTOR = 4  # in a busy round, newcomers wait so many times as long as the last plan took
_GATHER_SECONDS = 0.25  # that clients who ask an idle round wait for each other
_RECHECK_SECONDS = 0.25  # between two looks at whether a segment is due, if nothing is sent


class Apart(NamedTuple):
    """Clients that may share no row, and so need a direct feeder."""

    clones: Clones
    is_fragmenting: bool


class _Prepared(NamedTuple):
    """A segment with its encoded grants, and what has become of the newcomers."""

    segment: Broadcast
    grants: dict[Participant, bytes]
    report_ms: int | None
    admission: Admission


class Feeder:
    """Serves its participants by multicast, or if it `is_direct`, some clones over their private channels.

    Its owner calls `feed` for as long as it `has_work`, and runs the `multicast` once that exists.
    """

    def __init__(
        self, participants: Sequence[Participant], context: RoundContext, *, is_direct: bool
    ) -> None:
        self._context = context
        self.is_direct = is_direct
        self.newcomers = list(participants)  # those that have no grant yet
        sharing = [each for each in participants if is_direct or not each.validated.request.alone]
        self._tickets = {each.ticket.name for each in sharing}
        self._selections = {each.validated.selection for each in sharing}
        is_open = context.may_stream and all(each.features.segments for each in sharing)
        size = datagram_bytes_for(participants)
        self.series = Series(context.planner, size, is_open=is_open and len(self._selections) == 1)
        self._compressor = Compressor(context.frames)
        self._progress = asyncio.Event()
        self.stream = Stream(size, self._on_progress)
        self.multicast: Multicast | None = None
        self._grants: dict[Participant, ActiveGrant] = {}  # of those that have more segments to come
        self._next_plan_at = 0.0
        self._is_abandoned = False

    @property
    def schedule(self) -> Schedule | None:
        return self.multicast.schedule if self.multicast else None

    @property
    def has_work(self) -> bool:
        """Whether it has someone to serve, or someone may yet join."""
        return bool(self.newcomers or self._grants) or self._is_joinable

    @property
    def _is_joinable(self) -> bool:
        has_ended = self._is_abandoned or bool(self.multicast and self.multicast.has_ended)
        return self.series.has_room and not (self.is_direct or has_ended)

    def fits(self, participant: Participant) -> bool:
        """Whether a client is able to join."""
        return (
            self._is_joinable
            and participant.features.segments
            and not participant.validated.request.alone
            and datagram_bytes_for([participant]) >= self.stream.layout.datagram_bytes
        )

    def has_selection_of(self, participant: Participant) -> bool:
        return bool(participant.validated.selection) and participant.validated.selection in self._selections

    def has_ticket_of(self, participant: Participant) -> bool:
        return participant.ticket.name in self._tickets

    def add(self, participant: Participant) -> None:
        self.newcomers.append(participant)
        self._tickets.add(participant.ticket.name)
        self._selections.add(participant.validated.selection)
        self._progress.set()

    def abandon(self) -> list[Participant]:
        """Grant nothing more. Returns those that were waiting for a first segment, or a further one."""
        unserved = self.newcomers + [each for each, grant in self._grants.items() if grant.is_open]
        self.newcomers = []
        self._grants = {}
        self._is_abandoned = True
        self.stream.is_growing = False
        return unserved

    async def feed(self) -> list[Apart]:
        """Grant the next segment, or wait a moment if none is due. Returns the newcomers that it refuses.

        Raises `InputError` if the stream would be too long.
        """
        self._progress.clear()
        self._forget_closed_grants()
        if not self._is_segment_due():
            await wait_for_event(self._progress, _RECHECK_SECONDS)
            return []
        is_first_batch = not (self.is_direct or self.stream.segments or self.newcomers[0].retries)
        if not (self._grants or is_first_batch or self.is_direct):
            await asyncio.sleep(_GATHER_SECONDS)
        started = time.monotonic()
        may_plan = self._may_plan
        newcomers = self.newcomers.copy() if may_plan else []
        everyone = grouped(newcomers, lambda each: each.validated)
        contents = self._context.library.index.contents
        clients = client_requests(everyone, starts_multicast=is_first_batch)

        prepare = partial(self._prepare, everyone, clients, contents, may_plan)
        quotas = self._context.quotas
        if self.is_direct:
            prepared = await quotas.in_thread(next(iter(self._tickets)), prepare)
        else:
            prepared = await in_thread(prepare, quotas.threads)
        if prepared.segment.shuffle:
            await hide_time_since(started, limits.STRICT_SERVER_SECONDS)
        if self._is_abandoned:
            return []
        del self.newcomers[: len(newcomers)]
        members, fragmenting = prepared.admission
        joined = {each: member for index, member in members.items() for each in everyone[index]}
        self._grant(prepared, joined, contents)
        return [
            Apart(each, index in fragmenting) for index, each in enumerate(everyone) if index not in members
        ]

    @property
    def _may_plan(self) -> bool:
        return not self._grants or time.monotonic() >= self._next_plan_at

    @property
    def _rate(self) -> float:
        return self.schedule.rate if self.schedule else self._context.link_rate

    @property
    def _segment_bytes(self) -> int:
        if self.is_direct:
            return cadence.DIRECT_SEGMENT_BYTES
        return cadence.segment_bytes(self._rate, len(self._grants))

    def _surroundings(self, contents: Contents, stop: threading.Event) -> Surroundings:
        compressor = self._compressor
        compressor.prepare(
            contents.sources, contents.borders, cadence.pace_for(self.series, self._rate), stop
        )

        def planning_clock() -> float:
            return time.monotonic() - compressor.seconds_spent

        def start_budget(requests: Sequence[Request]) -> Budget:
            return budget_for(requests, self._context.settings.bytes_per_second, planning_clock, stop.is_set)

        return Surroundings(contents.sizes, start_budget, compressor if self._context.may_stream else None)

    def _on_progress(self, unsent_bytes: int) -> None:
        if unsent_bytes <= self._segment_bytes:
            self._progress.set()

    def _is_segment_due(self) -> bool:
        has_newcomers = bool(self.newcomers) and self._may_plan
        return self.stream.is_growing and cadence.is_segment_due(
            self._segment_bytes, self.schedule, self._grants.values(), has_newcomers=has_newcomers
        )

    def _forget_closed_grants(self) -> None:
        if not all(grant.is_open for grant in self._grants.values()):
            self._grants = {each: grant for each, grant in self._grants.items() if grant.is_open}
        self.stream.is_growing = bool(self.newcomers or self._grants)

    def _prepare(
        self,
        everyone: Sequence[Clones],
        clients: Sequence[ClientRequest],
        contents: Contents,
        may_plan: bool,
        stop: threading.Event,
    ) -> _Prepared:
        """Only this changes the series. It runs in a thread, while `feed` waits for it."""
        series = self.series
        members = {each: grant.member for each, grant in self._grants.items()}
        for member in set(series.unfinished) - set(members.values()):
            series.remove(member)
        takes_all = self.is_direct or self._context.settings.strict_privacy
        admission = series.admit(clients, contents.sizes, unconditionally=takes_all)
        members |= {each: member for index, member in admission.members.items() for each in everyone[index]}

        surroundings = self._surroundings(contents, stop)
        if may_plan and series.needs_plan(contents.sizes):
            started = time.monotonic()
            series.plan(surroundings)
            ended = time.monotonic()
            self._next_plan_at = ended + _PLANNING_PAUSE_FACTOR * (ended - started)
        segment = series.next_segment(
            self._segment_bytes, surroundings, lambda: cadence.is_running_dry(self.schedule)
        )
        if segment.is_mixed and not all(each.features.stays for each in members):
            segment = legacy.with_closing_row(segment)
        report_ms = None if self.is_direct else report_ms_for(len(members))
        grants = write_grants(segment, members, series.bytes_left, report_ms)
        _ = segment.readers  # which takes a while, and would be worked out on the event loop
        release_free_memory(sum(len(client.request.wants) for client in clients))
        return _Prepared(segment, grants, report_ms, admission)

    def _grant(self, prepared: _Prepared, joined: dict[Participant, int], contents: Contents) -> None:
        segment = prepared.segment
        self.stream.extend(segment, contents.sources)
        if not (self.is_direct or self.multicast):
            self.multicast = Multicast(self.stream, self._context.settings)
            members = self.series.members
            cohorts = [{members[member].ticket for member in cohort} for cohort in self.series.cohorts]
            self._context.observer.on_round_planned(contents.entries, segment.coded_rows, cohorts)
        for participant, member in joined.items():
            if not participant.finished.is_set():
                grant = ActiveGrant(self.stream, member, participant.channel, participant.features)
                self._grants[participant] = grant
                participant.on_granted(participant, grant)
        for participant, grant in self._grants.items():
            if grant.is_open:
                grant.on_segment_granted(self.series.bytes_left(grant.member))
                participant.channel.post_encoded(prepared.grants[participant])
        if self.multicast and prepared.report_ms:
            for participant in filter(self._grants.__contains__, joined):
                self.multicast.add(participant, self._grants[participant])
            last_of = {grant.member for grant in self._grants.values() if not grant.bytes_to_come}
            self.multicast.schedule.on_segment_granted(last_of, prepared.report_ms)
        self._grants = {each: grant for each, grant in self._grants.items() if grant.bytes_to_come}
        self.stream.is_growing = bool(self.newcomers or self._grants)
