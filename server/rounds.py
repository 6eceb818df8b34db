"""Gathers clients into rounds, and runs one multicast after another.

A round's multicast ends when its last listener has left. Clients who fetch privately go on beside the
next round, and the report is made when they too have confirmed or gone.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import random
import threading
import time
from collections.abc import Callable

from hushcast.errors import InputError
from hushcast.protocol.folders import in_thread
from hushcast.protocol.layout import datagram_bytes
from hushcast.protocol.messages import Refusal
from hushcast.server.broadcast import Broadcast, plan_broadcast
from hushcast.server.encoder import Encoder
from hushcast.server.library import Library
from hushcast.server.member import Member, Share
from hushcast.server.multicast import SLOW_RATE, Multicast
from hushcast.server.pacing import Pacer
from hushcast.server.report import RoundReport, planned_figures
from hushcast.server.schedule import Schedule
from hushcast.server.settings import Settings
from hushcast.server.stretches import Budget

log = logging.getLogger("hushcast")

_ASSUMED_RATE = 12.5e6  # bytes a second, for sizing the planner's time when no rate is given
_PRIVATE_SHARE = 0.15  # of the rate, for private delivery while others listen to the multicast


class Rounds:
    def __init__(
        self, library: Library, settings: Settings, on_report: Callable[[RoundReport], None]
    ) -> None:
        self._library, self._settings, self._on_report = library, settings, on_report
        self._waiting: dict[Member, float] = {}  # since when
        self._changed = asyncio.Event()
        self._schedule: Schedule | None = None
        self._private = Pacer()
        self._closed = False
        self.on_plan: Callable[[Broadcast], None] = lambda broadcast: None  # for experiments

    def join(self, member: Member) -> None:
        self._waiting[member] = time.monotonic()
        self._changed.set()
        if self._closed:
            self._turn_away()

    def leave(self, member: Member) -> None:
        member.gone.set()
        self._waiting.pop(member, None)
        self._changed.set()
        if member.share:
            member.share.leave()

    async def run(self) -> None:
        """Returns after `settings.rounds` rounds, if that is set."""
        async with asyncio.TaskGroup() as reports:
            for number in itertools.islice(itertools.count(1), self._settings.rounds):
                members = await self._gather()
                await self._round(number, members, reports)
            self._closed = True
            self._turn_away()

    async def serve_privately(self, member: Member) -> None:
        """For a client who asks again within her round. She waits for nobody, and nobody can forge this."""
        if member.share:
            member.share.leave()
        member.share = None
        broadcast, encoder = await self._plan([member])
        member.share = Share(broadcast, encoder, 0)
        member.channel.post(broadcast.grant(0, 1, direct=True))

    async def pace_private(self, size: int) -> None:
        """Private delivery keeps to `--rate` too, and takes only a small share while a multicast runs."""
        now, rate, schedule = time.monotonic(), self._settings.bytes_per_second, self._schedule
        if schedule and schedule.started and schedule.clients and (rate or schedule.rate > SLOW_RATE):
            if rate:
                schedule.pacer.spend(size, rate, now)
            rate = schedule.rate * _PRIVATE_SHARE
        if rate:
            wait = self._private.wait(now)
            self._private.spend(size, rate, now)
            await asyncio.sleep(wait)

    def _turn_away(self) -> None:
        for member in self._waiting:
            member.channel.post(Refusal("the server has run its last round", retry=True))

    def _due(self) -> float:
        """When those who wait make a round."""
        settings, since = self._settings, self._waiting.values()
        due = next(iter(since), math.inf) + settings.gathering_seconds
        if settings.min_clients and len(since) >= settings.min_clients:
            return min(due, next(itertools.islice(since, settings.min_clients - 1, None)))
        return due

    async def _gather(self) -> list[Member]:
        while (left := self._due() - time.monotonic()) > 0:
            self._changed.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left if self._waiting else None):
                    await self._changed.wait()
        members, self._waiting = list(self._waiting), {}
        return members

    async def _round(self, number: int, members: list[Member], reports: asyncio.TaskGroup) -> None:
        settings, start = self._settings, time.monotonic()
        expected = (
            f" of the {settings.min_clients} expected" if len(members) < (settings.min_clients or 0) else ""
        )
        log.info("round %d starts with %d%s clients", number, len(members), expected)
        files = len(self._library.snapshot.sources)
        try:
            broadcast, encoder = await self._plan(members)
        except InputError as error:
            log.warning("round %d is called off: %s", number, error)
            for member in members:
                member.channel.post(Refusal(str(error)))
            return
        self.on_plan(broadcast)
        multicast = Multicast(broadcast, encoder, members, settings)
        for client in multicast.schedule.clients:
            share = members[client].share = Share(broadcast, encoder, client)
            share.schedule = multicast.schedule
            members[client].channel.post(broadcast.grant(client, multicast.schedule.report_ms, direct=False))
        self._schedule = multicast.schedule
        await multicast.run(self._due)
        self._schedule = None

        async def report() -> None:
            for member in members:
                await member.gone.wait()
            self._on_report(
                RoundReport(
                    mode=settings.mode,
                    clients=len(members),
                    delivered=sum(member.delivered for member in members),
                    private_clients=sum(member.fell_back for member in members),
                    seconds=round(time.monotonic() - start, 3),
                    measured_bytes={
                        "multicast": multicast.first_bytes,
                        "repair": multicast.repair_bytes,
                        "private": sum(member.channel.bytes_moved for member in members),
                    },
                    **planned_figures(broadcast, settings.k, files),
                )
            )

        reports.create_task(report())

    async def _plan(self, members: list[Member]) -> tuple[Broadcast, Encoder]:
        snapshot, settings = self._library.snapshot, self._settings
        requests = [member.request for member in members]
        routes = {member.route for member in members if member.route}
        mtu = min([request.mtu for request in requests] + [route.interface.mtu() for route in routes])
        size = datagram_bytes(mtu, any(":" in route.group for route in routes))

        def plan(stop: threading.Event) -> Broadcast:
            # Planning is worth a small part of the time that sending everything uncoded would take.
            wanted = {want for request in requests for want in request.wants}
            sending = sum(want.end - want.start for want in wanted) / (
                settings.bytes_per_second or _ASSUMED_RATE
            )
            deadline = time.monotonic() + min(300.0, max(3.0, sending / 4))
            budget = Budget(
                min(10.0, max(0.05, sending / 25)),
                time.monotonic,
                lambda: stop.is_set() or time.monotonic() > deadline,
            )
            return plan_broadcast(requests, snapshot.sizes, settings, size, budget, random.SystemRandom())

        broadcast = await in_thread(plan)
        return broadcast, Encoder(broadcast, snapshot.sources)
