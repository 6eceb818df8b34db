"""Prepares what a round sends, in threads: from its participants to a plan and their encoded grants."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from hushcast.concurrency import in_thread
from hushcast.protocol.layout import datagram_bytes
from hushcast.protocol.messages import Request
from hushcast.server.delivery.audience import report_ms_for
from hushcast.server.delivery.compressor import Compressor
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.granting import write_grants
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.private import Share
from hushcast.server.delivery.sender import Route
from hushcast.server.fair_shares import FairShares
from hushcast.server.planning.applicants import Applicant
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.budget import ASSUMED_RATE, Budget, budget_for
from hushcast.server.planning.cuts import find_cutters
from hushcast.server.planning.planner import Planner, RoundPlan
from hushcast.server.settings import Settings
from hushcast.server.snapshot import Snapshot

_SIDE_ROUTE_SHARE = 0.1  # of the round's longest request

Clones = Sequence[Participant]  # connections that have sent the very same request, and are planned for as one


class Prepared(NamedTuple):
    """A round that is ready to start. Those that are `apart` get plans of their own."""

    plan: RoundPlan
    clients: list[Clones]  # as the plan numbers them
    apart: list[Clones]
    listeners: dict[Participant, int]  # each with its client in the plan's multicast
    report_ms: int
    grants: dict[Participant, bytes]


class Preparer:
    """Plans rounds, and broadcasts for single clients. Those raise `InputError` if they would be too long."""

    def __init__(
        self, settings: Settings, planner: Planner, shares: FairShares, spool_folder: Path | None
    ) -> None:
        """Compressed rows are kept in `spool_folder`. Without one, nothing is compressed."""
        self._settings, self.planner, self._shares, self._spool_folder = (
            settings,
            planner,
            shares,
            spool_folder,
        )
        self.link_rate = settings.bytes_per_second or ASSUMED_RATE

    async def prepare_round(self, everyone: Sequence[Clones], snapshot: Snapshot) -> Prepared:
        applicants = [await _applicant(clones, snapshot) for clones in everyone]
        for client in _on_side_routes(everyone):
            alone = msgspec.structs.replace(applicants[client].request, alone=True)
            applicants[client] = applicants[client]._replace(request=alone)
        size = _datagram_bytes_for([each for clones in everyone for each in clones])

        def prepare(stop: threading.Event) -> Prepared:
            cutters = find_cutters(applicants, snapshot.sizes) if len(applicants) > 1 else set()
            kept = [client for client in range(len(everyone)) if client not in cutters]
            clients, requests = [everyone[each] for each in kept], [applicants[each].request for each in kept]
            compressor = self._compressor(snapshot, stop)
            plan = self.planner.plan_round(
                [applicants[client] for client in kept],
                snapshot.sizes,
                size,
                lambda: self._start_budget(requests, compressor, stop),
                compressor,
            )
            listeners = {
                each: place for place, client in enumerate(plan.listeners) for each in clients[client]
            }
            report_ms = report_ms_for(len(listeners))
            grants = write_grants(plan.multicast, listeners.items(), report_ms)
            for client, own in plan.direct.items():
                grants |= _direct_grants(own, clients[client])
            return Prepared(
                plan, clients, [everyone[client] for client in cutters], listeners, report_ms, grants
            )

        return await in_thread(prepare, self._shares.threads)

    async def serve_directly(self, clones: Clones, snapshot: Snapshot) -> None:
        """Plan for one request, and grant that over the private channel, where it waits for nobody."""
        applicant, size = await _applicant(clones, snapshot), _datagram_bytes_for(clones)

        def prepare(stop: threading.Event) -> tuple[Broadcast, dict[Participant, bytes]]:
            requests = [applicant.within_scope(snapshot.sizes).request]
            compressor = self._compressor(snapshot, stop)
            budget = self._start_budget(requests, compressor, stop)
            broadcast = self.planner.plan(requests, snapshot.sizes, size, budget, compressor=compressor)
            return broadcast, _direct_grants(broadcast, clones)

        broadcast, grants = await self._shares.in_thread(applicant.ticket, prepare)
        grant_directly(clones, Encoder(broadcast, snapshot.sources), grants)

    def _compressor(self, snapshot: Snapshot, stop: threading.Event) -> Compressor | None:
        if self._spool_folder is None:
            return None
        return Compressor(snapshot.sources, self._spool_folder, self.link_rate, stop)

    def _start_budget(
        self, requests: Sequence[Request], compressor: Compressor | None, stop: threading.Event
    ) -> Budget:
        def planning_clock() -> float:
            return time.monotonic() - (compressor.seconds_spent if compressor else 0)

        return budget_for(requests, self._settings.bytes_per_second, planning_clock, stop.is_set)


def group_clones(participants: Sequence[Participant]) -> list[Clones]:
    by_application = defaultdict(list)
    for participant in participants:
        by_application[participant.application].append(participant)
    return list(by_application.values())


def grant_directly(clones: Clones, encoder: Encoder, grants: dict[Participant, bytes]) -> None:
    """Give them a broadcast of their own, which each fetches over its private channel."""
    for participant in clones:
        if not participant.finished.is_set():
            participant.on_granted(participant, Share(encoder, 0, participant.channel), grants[participant])


def _on_side_routes(everyone: Sequence[Clones]) -> list[int]:
    """The clients whose route would get a copy of the whole multicast for the little that they all want."""
    by_route = Counter[Route | None]()
    for clones in everyone:
        for participant in clones:
            by_route[participant.route] += participant.application.work_bytes
    little = _SIDE_ROUTE_SHARE * max(clones[0].application.work_bytes for clones in everyone)
    return [
        client
        for client, clones in enumerate(everyone)
        if all(by_route[each.route] < little for each in clones)
    ]


def _direct_grants(broadcast: Broadcast, clones: Clones) -> dict[Participant, bytes]:
    return write_grants(broadcast, [(participant, 0) for participant in clones], report_ms=None)


async def _applicant(clones: Clones, snapshot: Snapshot) -> Applicant:
    first = clones[0]
    visible = None if first.scope is None else (await snapshot.within(first.scope)).contents
    return Applicant(first.application.request, first.name, visible, len(clones))


def _datagram_bytes_for(participants: Sequence[Participant]) -> int:
    """The size of datagram that fits the link of every client, and each of ours that leads to one."""
    routes = {each.route for each in participants if each.route}
    mtus = [each.application.request.mtu for each in participants] + [
        route.interface.mtu() for route in routes
    ]
    return datagram_bytes(min(mtus), ipv6=any(":" in route.group for route in routes))
