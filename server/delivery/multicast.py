"""Runs a schedule on real sockets and the real clock."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Sequence

import msgspec

from hushcast.concurrency import supervise
from hushcast.errors import describe
from hushcast.protocol import datagrams
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.messages import Fallback, Grant, Probe, Void
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.private import SLOW_RATE, Share
from hushcast.server.delivery.schedule import Burst, Schedule
from hushcast.server.delivery.sender import Route, Sender
from hushcast.server.delivery.symbols import Symbols
from hushcast.server.settings import Settings

log = logging.getLogger("hushcast")

_YIELD_SECONDS = 0.002  # of sending, before other tasks get a turn
_SLOW_SECONDS = 2.0  # that a multicast must have been slow for, and must have left, to be worth replacing
_SLOW_CHECK_SECONDS = 0.25
_TELLING_BYTES = 4 << 20
_PROBE_BYTES = 1 << 18
_PRIVATE_SPEEDUP = 2  # private delivery takes over only if it would be this many times as quick


class Multicast:
    """Grants one broadcast to its clients, and sends it to the group until nobody listens any more.

    A client that the multicast does not serve is told to fall back on its private channel.
    """

    def __init__(self, encoder: Encoder, participants: Sequence[Participant], settings: Settings) -> None:
        self._encoder, self._broadcast = encoder, encoder.broadcast
        self._participants, self._settings = participants, settings
        clients = [client for client, each in enumerate(participants) if not each.finished.is_set()]
        self.schedule = Schedule(self._broadcast, clients, settings.bytes_per_second, time.monotonic())
        self._shares = [Share(encoder, client, self.schedule) for client in clients]
        self._senders: dict[Route, Sender] = {}
        self._announced_void_rows: set[int] = set()
        self.first_pass_bytes = self.repair_bytes = 0

    @property
    def measured_rate(self) -> float | None:
        """The bytes a second that the link was found to carry, if enough was sent to tell."""
        return self.schedule.mean_rate if self.first_pass_bytes >= _TELLING_BYTES else None

    async def run(self, grants: Sequence[Grant], next_round_at: Callable[[], float]) -> None:
        """`next_round_at` tells when the next round is due, so that this one can give way."""
        for share in self._shares:
            participant = self._participants[share.client]
            grant = msgspec.structs.replace(grants[share.client], report_ms=self.schedule.report_ms)
            participant.on_granted(participant, share, grant)
        with contextlib.ExitStack() as stack:
            symbols = stack.enter_context(contextlib.closing(Symbols(self._encoder, self._broadcast.layout)))
            for route in {participant.route for participant in self._participants}:
                self._open_sender(route, stack)
            await supervise(self._follow_schedule(symbols, next_round_at), self._go_private_if_quicker())

    def _open_sender(self, route: Route | None, stack: contextlib.ExitStack) -> None:
        if route is None:
            self._give_up(route, "the server found no interface for this connection")
            return
        try:
            self._senders[route] = Sender(route, self._settings.ttl, self._broadcast.layout.datagram_bytes)
            stack.callback(self._senders[route].close)
        except OSError as error:
            self._give_up(route, _cannot_send(route, error))

    async def _follow_schedule(self, symbols: Symbols, next_round_at: Callable[[], float]) -> None:
        schedule, yielded_at = self.schedule, 0.0
        while True:
            now = time.monotonic()
            for client, reason in schedule.remove_dropouts(now, next_round_at()).items():
                self._fall_back(client, reason)
            if not schedule.clients:
                return
            step = schedule.next_step(now)
            if not isinstance(step, Burst):
                await asyncio.sleep(step)
            elif step.symbol != HEARTBEAT and not (encoding := symbols.prepare(step)).done():
                await asyncio.wait([encoding])  # and then ask the schedule again, as time has passed
            else:
                await self._send(step, symbols)
                if now - yielded_at > _YIELD_SECONDS:
                    yielded_at = now
                    await asyncio.sleep(0)

    async def _send(self, burst: Burst, symbols: Symbols) -> None:
        self._announce_void_rows()
        number = self.schedule.next_number
        batch = datagrams.build(self._broadcast.round, number, burst.block, burst.symbol, symbols.of(burst))
        self.schedule.on_sent(burst, time.monotonic())
        sent_bytes = 0
        for route, sender in list(self._senders.items()):
            try:
                sent_bytes += await sender.send(batch)
            except OSError as error:
                del self._senders[route]
                self._give_up(route, _cannot_send(route, error))
        if self.schedule.is_repair(burst):
            self.repair_bytes += sent_bytes
        else:
            self.first_pass_bytes += sent_bytes

    def _announce_void_rows(self) -> None:
        if len(self._encoder.void_rows) == len(self._announced_void_rows):
            return
        log.warning("a library file changed during the round; the clients concerned will ask again")
        for row in self._encoder.void_rows.copy() - self._announced_void_rows:
            self._announced_void_rows.add(row)
            self.schedule.on_row_void(row)
            for share in self._shares:
                if share.is_open and row in share.rows:
                    self._participants[share.client].channel.post(Void(self._broadcast.rows[row].position))

    async def _go_private_if_quicker(self) -> None:
        """If the multicast stays slow, time one private channel: TCP to everyone may end much sooner."""
        if self._settings.rate is not None:
            return
        await self._wait_until_slow()
        schedule, broadcast = self.schedule, self._broadcast
        share_left = 1 - schedule.progress
        multicast_seconds = broadcast.layout.stream_bytes * share_left / schedule.rate
        if multicast_seconds < _SLOW_SECONDS or not schedule.clients:
            return
        rows = [row for client in schedule.clients for row in broadcast.rows_of(client)]
        private_bytes = sum(broadcast.rows[row].length for row in rows) * share_left
        probe_seconds = await _time_probe(self._participants[min(schedule.clients)])
        private_seconds = probe_seconds * private_bytes / _PROBE_BYTES
        if private_seconds * _PRIVATE_SPEEDUP < multicast_seconds:
            reason = f"multicast passes at only {schedule.rate * 8 / 1e6:.1f} Mbit/s"
            for client in list(schedule.clients):
                self._fall_back(client, reason)

    async def _wait_until_slow(self) -> None:
        slow_seconds = 0.0
        while slow_seconds < _SLOW_SECONDS:
            await asyncio.sleep(_SLOW_CHECK_SECONDS)
            is_slow = self.schedule.started and self.schedule.rate < SLOW_RATE
            slow_seconds = slow_seconds + _SLOW_CHECK_SECONDS if is_slow else 0.0

    def _give_up(self, route: Route | None, reason: str) -> None:
        for client in list(self.schedule.clients):
            if self._participants[client].route == route:
                self._fall_back(client, reason)

    def _fall_back(self, client: int, reason: str) -> None:
        participant = self._participants[client]
        self.schedule.on_client_left(client)
        log.warning("%s: %s; delivering over its private channel", participant.name, reason)
        participant.channel.post(Fallback(reason))


async def _time_probe(participant: Participant) -> float:
    """The seconds that `_PROBE_BYTES` take over a client's private channel."""
    start = time.monotonic()
    participant.channel.post(Probe(os.urandom(_PROBE_BYTES)))
    await participant.probe_answered.wait()
    return time.monotonic() - start


def _cannot_send(route: Route, error: OSError) -> str:
    return f"the server cannot multicast on {route.interface.name} ({describe(error)})"
