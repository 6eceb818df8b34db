"""Runs a schedule on real sockets and the real clock."""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import time
from collections.abc import Callable

from hushcast.concurrency import supervise, wait_for_event
from hushcast.errors import describe
from hushcast.protocol import limits
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.messages import Fallback, Probe
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.delivery.participant import ActiveGrant, Participant
from hushcast.server.delivery.rate import SLOW_RATE
from hushcast.server.delivery.receiver_state import ReceiverState
from hushcast.server.delivery.schedule import LINK_HEADER_BYTES, Burst, Schedule
from hushcast.server.delivery.sender import Route, Sender
from hushcast.server.delivery.stream import Stream
from hushcast.server.delivery.symbols import Symbols
from hushcast.server.settings import Settings

log = logging.getLogger("hushcast")

_YIELD_SECONDS = 0.002  # of sending, before other tasks may run
_START_POLL_SECONDS = 0.001
_SLOW_SECONDS = 2.0  # that a multicast must have been slow for, and must have left, to be worth replacing
_SLOW_CHECK_SECONDS = 0.25
_TELLING_BYTES = 4 << 20
_PROBE_BYTES = 1 << 18
_MOST_PROBES = 3
_PRIVATE_SPEEDUP = 2  # private delivery takes over only if it would be this many times as quick
_IPV6_EXTRA_BYTES = 20  # of header


class Multicast:
    """Sends a stream to the group until nobody listens any more.

    A client that the multicast does not serve is told to fall back on its private channel.
    """

    def __init__(self, stream: Stream, settings: Settings) -> None:
        self._stream = stream
        self._settings = settings
        self.participants: list[Participant] = []  # by receiver id
        self._grants: list[ActiveGrant] = []  # likewise
        self.schedule = Schedule(stream, settings.bytes_per_second, time.monotonic())
        self._senders: dict[Route, Sender] = {}
        self._routed_clients = 0
        self._has_logged_void = False
        self.has_ended = False
        self.first_pass_bytes = self.repair_bytes = 0

    @property
    def measured_rate(self) -> float | None:
        """The bytes a second that the link was found to carry, if enough was sent to tell."""
        return self.schedule.mean_rate if self.first_pass_bytes >= _TELLING_BYTES else None

    @property
    def progress(self) -> float:
        """The share of the stream that has been sent once, as far as its length is known."""
        sent_bytes = self._stream.layout.stream_bytes - self.schedule.unsent_bytes
        return sent_bytes / max(1, sent_bytes + self._bytes_left())

    def add(self, participant: Participant, grant: ActiveGrant) -> None:
        """Take in a client that has just been sent its first grant."""
        features = participant.features
        grant.schedule = self.schedule
        grant.receiver_id = len(self._grants)
        self.participants.append(participant)
        self._grants.append(grant)
        state = ReceiverState(participant.ticket.name, grant.member, features.returns, features.parity)
        self.schedule.on_client_joined(grant.receiver_id, state)
        self._routed_clients += 1
        if participant.route not in self._senders:
            self._open_sender(participant.route)

    async def run(
        self, link: LinkScheduler, next_round_at: Callable[[], float], is_anyone_coming: Callable[[], bool]
    ) -> None:
        """`next_round_at` tells since when another round has been waiting, so that this one can give way."""
        with contextlib.closing(Symbols(self._stream)) as symbols:
            try:
                sending = self._send_in_time_slices(symbols, link, next_round_at, is_anyone_coming)
                await supervise(sending, self._go_private_if_quicker())
            finally:
                self.has_ended = True
                self._stream.on_progress(0)
                for route in list(self._senders):
                    self._close_sender(route)

    async def _send_in_time_slices(
        self,
        symbols: Symbols,
        link: LinkScheduler,
        next_round_at: Callable[[], float],
        is_anyone_coming: Callable[[], bool],
    ) -> None:
        schedule = self.schedule
        while not schedule.may_start(time.monotonic()):
            await asyncio.sleep(_START_POLL_SECONDS)
        while schedule.clients or schedule.away or is_anyone_coming():
            if not (schedule.clients or schedule.away):
                await asyncio.sleep(_START_POLL_SECONDS)
                continue
            async with link.time_slice(schedule):
                schedule.on_resumed(time.monotonic())
                await self._follow_schedule(symbols, link, next_round_at)
            symbols.release_old_blocks()
        self.has_ended = True  # at once, or a client might still join

    async def _follow_schedule(
        self, symbols: Symbols, link: LinkScheduler, next_round_at: Callable[[], float]
    ) -> None:
        """Send until the time slice or the multicast is over."""
        schedule = self.schedule
        yielded_at = 0.0
        while not link.is_time_slice_over(now := time.monotonic()):
            for client, fallback in schedule.remove_dropouts(now, next_round_at()).items():
                self._tell(client, fallback)
            if not schedule.clients and (link.is_contended or not schedule.away):
                for client, state in list(schedule.away.items()):
                    self._fall_back(client, state.silence.value)
                return
            self._close_unused_routes()
            self._announce_voids()
            step = schedule.next_step(now)
            if not isinstance(step, Burst):
                await asyncio.sleep(step)
            elif step.symbol != HEARTBEAT and (encoding := symbols.prepare(step)):
                await encoding  # and then ask the schedule again, as time has passed
            else:
                await self._send(step, symbols, link)
                if now - yielded_at > _YIELD_SECONDS:
                    yielded_at = now
                    await asyncio.sleep(0)

    async def _send(self, burst: Burst, symbols: Symbols, link: LinkScheduler) -> None:
        batch = symbols.of(burst).numbered(self.schedule.next_number)
        self.schedule.on_sent(burst, time.monotonic())
        sent_bytes = sum([await sender.send(batch) for sender in self._senders.values()])
        link.sent_bytes += sent_bytes
        if self.schedule.is_repair(burst):
            link.repair_bytes += sent_bytes
            self.repair_bytes += sent_bytes
        else:
            self.first_pass_bytes += sent_bytes
        if burst.symbol == 0:
            symbols.release_blocks_before(self.schedule.first_unsettled_block)

    def _open_sender(self, route: Route | None) -> None:
        if route is None:
            self._give_up(route, "the server found no interface for this connection")
            return
        try:
            self._senders[route] = Sender(route, self._settings.ttl, self._stream.layout.datagram_bytes)
            self._count_copies()
        except OSError as error:
            self._give_up(route, _cannot_send(route, error))

    def _close_sender(self, route: Route) -> None:
        self._senders.pop(route).close()
        self._count_copies()

    def _close_unused_routes(self) -> None:
        count = len(self.schedule.clients) + len(self.schedule.away)
        if count < self._routed_clients and len(self._senders) > 1:
            used = {self.participants[client].route for client in self._clients()}
            for route in self._senders.keys() - used:
                self._close_sender(route)
        self._routed_clients = count

    def _count_copies(self) -> None:
        ipv6_extra = _IPV6_EXTRA_BYTES / (self._stream.layout.datagram_bytes + LINK_HEADER_BYTES)
        self.schedule.copies = sum(1 + ipv6_extra * (":" in route.group) for route in self._senders) or 1

    def _announce_voids(self) -> None:
        while self._stream.unannounced_voids:
            if not self._has_logged_void:
                self._has_logged_void = True
                log.warning("a library file changed during the round; the clients concerned will ask again")
            block, row = self._stream.unannounced_voids.popleft()
            for grant in self._grants:
                grant.announce_void(block, row)

    async def _go_private_if_quicker(self) -> None:
        """If the multicast stays slow, time one private channel: TCP to everyone may end much sooner."""
        if self._settings.rate is not None:
            return
        await self._wait_until_slow()
        schedule = self.schedule
        multicast_seconds = self._bytes_left() / schedule.rate
        grants = [self._grants[client] for client in schedule.clients]
        owed_repair = schedule.bytes_left - schedule.unsent_bytes
        private_bytes = sum(grant.unsent_bytes + grant.bytes_to_come + owed_repair for grant in grants)
        probe_seconds = await _time_probe([self.participants[client] for client in schedule.clients])
        private_seconds = probe_seconds * private_bytes / _PROBE_BYTES
        if private_seconds * _PRIVATE_SPEEDUP < multicast_seconds:
            reason = f"multicast passes at only {schedule.rate * 8 / 1e6:.1f} Mbit/s"
            for client in self._clients():
                self._fall_back(client, reason)

    async def _wait_until_slow(self) -> None:
        """Until the multicast has been slow for a while, and will go on for a while."""
        schedule = self.schedule
        slow_seconds = 0.0
        while True:
            await asyncio.sleep(_SLOW_CHECK_SECONDS)
            slow_seconds = slow_seconds + _SLOW_CHECK_SECONDS if schedule.rate < SLOW_RATE else 0.0
            if schedule.private_share.is_awaiting_recovery(time.monotonic()):
                continue
            if schedule.clients and min(slow_seconds, self._bytes_left() / schedule.rate) >= _SLOW_SECONDS:
                return

    def _bytes_left(self) -> float:
        """At least about so much is still to be multicast."""
        to_come = (self._grants[client].bytes_to_come for client in self.schedule.clients)
        return self.schedule.bytes_left + max(to_come, default=0)

    def _clients(self) -> list[int]:
        """Those that listen, or may again."""
        return [*self.schedule.clients, *self.schedule.away]

    def _give_up(self, route: Route | None, reason: str) -> None:
        for client in self._clients():
            if self.participants[client].route == route:
                self._fall_back(client, reason)

    def _fall_back(self, client: int, reason: str) -> None:
        self.schedule.on_client_left(client)
        self._tell(client, Fallback(reason))

    def _tell(self, client: int, fallback: Fallback) -> None:
        participant = self.participants[client]
        if (route := participant.route) in self._senders and (error := self._senders[route].error):
            fallback = Fallback(_cannot_send(route, error), fallback.may_return)
        log.warning("%s: %s; delivering over its private channel", participant.label, fallback.reason)
        participant.channel.post(fallback)


async def _time_probe(participants: list[Participant]) -> float:
    """The seconds that `_PROBE_BYTES` take over the first private channel that answers in time."""
    still_there = (each for each in participants if not each.finished.is_set())
    for participant in itertools.islice(still_there, _MOST_PROBES):
        start = time.monotonic()
        participant.probe_answered.clear()
        participant.channel.post(Probe(os.urandom(_PROBE_BYTES)))
        if await wait_for_event(participant.probe_answered, limits.PROBE_SECONDS):
            return time.monotonic() - start
    return math.inf


def _cannot_send(route: Route, error: OSError) -> str:
    return f"the server cannot multicast on {route.interface.name} ({describe(error)})"
