"""Prepares what a round sends, in threads: from its participants to a plan and their encoded grants."""

import dataclasses
import threading
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec

from hushcast.concurrency import in_thread
from hushcast.memory import release_free_memory
from hushcast.protocol import limits
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.grants import compact
from hushcast.protocol.layout import datagram_bytes
from hushcast.protocol.messages import Request, encode
from hushcast.protocol.size_classes import LEAST_MESSAGE_BYTES, pad, padded_size, size_class
from hushcast.server import legacy
from hushcast.server.access.quotas import Quotas
from hushcast.server.delivery.compressor import Compressor
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.participant import ActiveGrant, Participant
from hushcast.server.delivery.receiver_set import report_ms_for
from hushcast.server.delivery.sender import Route
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.planning.broadcast import Broadcast, RowSet
from hushcast.server.planning.budget import ASSUMED_RATE, Budget, budget_for
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.planner import Planner, RoundPlan
from hushcast.server.settings import Settings

_SIDE_ROUTE_SHARE = 0.1  # of the round's longest request
_DIRECT_REPORT_MS = 1  # its client has no multicast to report on
_MOST_COMMON_BYTES = 1 << 16  # to which a short grant is padded for the sake of a long one

Clones = Sequence[Participant]  # connections that have sent the very same request, and are planned for as one
_GrantKey = tuple[RowSet, ClientFeatures]


class PreparedRound(NamedTuple):
    """A round whose multicast is ready to start."""

    plan: RoundPlan
    listeners: dict[Participant, int]  # each with its client in the plan's multicast
    report_ms: int
    grants: dict[Participant, bytes]  # of the listeners


class Preparer:
    """Plans rounds, and serves single clients. Both raise `InputError` if the rows would be too long."""

    def __init__(
        self, settings: Settings, planner: Planner, quotas: Quotas, spool_folder: Path | None
    ) -> None:
        """Compressed rows are kept in `spool_folder`. Without one, nothing is compressed."""
        self._settings = settings
        self.planner = planner
        self._quotas = quotas
        self._spool_folder = spool_folder
        self.link_rate = settings.bytes_per_second or ASSUMED_RATE

    async def prepare_round(self, everyone: Sequence[Clones], snapshot: Snapshot) -> PreparedRound:
        """The plan numbers its clients as `everyone` does."""
        clients = [await _client_request(clones, snapshot) for clones in everyone]
        for index in _on_side_routes(everyone):
            alone = msgspec.structs.replace(clients[index].request, alone=True)
            clients[index] = clients[index]._replace(request=alone)
        size = _datagram_bytes_for([each for clones in everyone for each in clones])

        def prepare(stop: threading.Event) -> PreparedRound:
            compressor = self._compressor(snapshot, stop)
            start_budget = partial(self._start_budget, compressor=compressor, stop=stop)
            plan = self.planner.plan_round(clients, snapshot.sizes, size, start_budget, compressor)
            listeners = {
                each: place for place, index in enumerate(plan.listeners) for each in everyone[index]
            }
            if plan.multicast.is_mixed and not all(each.features.stays for each in listeners):
                plan = dataclasses.replace(plan, multicast=legacy.with_closing_row(plan.multicast))
            report_ms = report_ms_for(len(listeners))
            grants = _write_grants(plan.multicast, listeners.items(), report_ms)
            release_free_memory(sum(len(client.request.wants) for client in clients))
            return PreparedRound(plan, listeners, report_ms, grants)

        return await in_thread(prepare, self._quotas.threads)

    async def serve_alone(self, clones: Clones, snapshot: Snapshot) -> Broadcast:
        """Plan a broadcast for one request, and grant it over the private channel. It waits for nobody."""
        client = await _client_request(clones, snapshot)
        size = _datagram_bytes_for(clones)

        def prepare(stop: threading.Event) -> tuple[Broadcast, dict[Participant, bytes]]:
            compressor = self._compressor(snapshot, stop)
            budget = self._start_budget([client.request], compressor, stop)
            broadcast = self.planner.plan_alone(client, snapshot.sizes, size, budget, compressor)
            return broadcast, _write_grants(broadcast, [(each, 0) for each in clones], report_ms=None)

        broadcast, grants = await self._quotas.in_thread(client.ticket, prepare)
        encoder = Encoder(broadcast, snapshot.sources)
        for participant in clones:
            if not participant.finished.is_set():
                grant = ActiveGrant(encoder, 0, participant.channel)
                participant.on_granted(participant, grant, grants[participant])
        return broadcast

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


def _on_side_routes(everyone: Sequence[Clones]) -> list[int]:
    """The clients whose route would get a copy of the whole multicast for the little that they all want."""
    by_route = Counter[Route | None]()
    classes = [size_class(clones[0].validated.work_bytes) for clones in everyone]  # as in the scheduler
    for clones, work_bytes in zip(everyone, classes, strict=True):
        for participant in clones:
            by_route[participant.route] += work_bytes
    little = _SIDE_ROUTE_SHARE * max(classes)
    return [
        client
        for client, clones in enumerate(everyone)
        if all(by_route[each.route] < little for each in clones)
    ]


async def _client_request(clones: Clones, snapshot: Snapshot) -> ClientRequest:
    first = clones[0]
    visible = None if first.ticket.scope is None else (await snapshot.within(first.ticket.scope)).contents
    reads_masks = all(each.features.masks for each in clones)
    return ClientRequest(first.validated.request, first.ticket.name, visible, len(clones), reads_masks)


def _datagram_bytes_for(participants: Sequence[Participant]) -> int:
    """The size of datagram that fits the link of every client, and each of ours that leads to one."""
    routes = {each.route for each in participants if each.route}
    mtus = [each.validated.request.mtu for each in participants] + [route.interface.mtu() for route in routes]
    return datagram_bytes(min(mtus), ipv6=any(":" in route.group for route in routes))


def _write_grants(
    broadcast: Broadcast, clients: Iterable[tuple[Participant, int]], report_ms: int | None
) -> dict[Participant, bytes]:
    """The encoded grant of each participant, given with its client in the broadcast. Call it in a thread.

    Without `report_ms` they are direct. Machines often read the very same rows, and then share one grant.
    """
    keys: dict[Participant, _GrantKey] = {}
    written: dict[_GrantKey, bytes] = {}
    for participant, client in clients:
        features = participant.features
        key = keys[participant] = broadcast.row_sets[client], features
        if key not in written:
            grant = broadcast.grant(
                client,
                report_ms or _DIRECT_REPORT_MS,
                direct=report_ms is None,
                with_closing_row=broadcast.has_closing_row and not features.stays,
            )
            written[key] = encode(compact(grant) if features.compact_grants else grant)
    if broadcast.is_mixed:
        _pad_alike(written)
    return {participant: written[key] for participant, key in keys.items()}


def _pad_alike(written: dict[_GrantKey, bytes]) -> None:
    """Give the grants one length, so that a listener cannot tell them apart. Long ones show their class."""
    longest = padded_size(max(map(len, written.values())))
    least = max(LEAST_MESSAGE_BYTES, min(longest, _MOST_COMMON_BYTES))
    for key, encoded in written.items():
        written[key] = pad(encoded, least, limits.SERVER_MESSAGE_BYTES)
