"""Runs a schedule on real sockets and the real clock."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable

from hushcast.errors import describe
from hushcast.protocol import datagrams
from hushcast.protocol.datagrams import HEARTBEAT, Bytes
from hushcast.protocol.messages import Fallback, Probe, Void
from hushcast.server.broadcast import Broadcast
from hushcast.server.encoder import Encoder
from hushcast.server.member import Member
from hushcast.server.schedule import Burst, Schedule
from hushcast.server.sender import Route, Sender
from hushcast.server.settings import Settings
from hushcast.server.symbols import Symbols

log = logging.getLogger("hushcast")

SLOW_RATE = 800_000  # bytes a second; Wi-Fi sends multicast at 1 to 6 Mbit/s, whatever its real speed
_SLOW_SECONDS = 2.0
_PROBE_BYTES = 1 << 18
_YIELD_SECONDS = 0.002


class Multicast:
    def __init__(
        self, broadcast: Broadcast, encoder: Encoder, members: list[Member], settings: Settings
    ) -> None:
        self._broadcast, self._encoder, self._members, self._ttl = broadcast, encoder, members, settings.ttl
        self._automatic = settings.rate is None
        clients = [client for client, member in enumerate(members) if not member.gone.is_set()]
        self.schedule = Schedule(broadcast, clients, settings.bytes_per_second, time.monotonic())
        self._senders: dict[Route, Sender] = {}
        self._voided: set[int] = set()
        self.first_bytes = self.repair_bytes = 0

    async def run(self, next_round: Callable[[], float]) -> None:
        """Ends when nobody listens any more. `next_round` tells when the next one is due."""
        with contextlib.ExitStack() as stack:
            symbols = Symbols(self._encoder, self._broadcast.layout)
            stack.callback(symbols.close)
            for route in {member.route for member in self._members}:
                if route is None:
                    self._give_up(route, "the server found no interface for this connection")
                    continue
                try:
                    self._senders[route] = Sender(route, self._ttl, self._broadcast.layout.datagram_bytes)
                    stack.callback(self._senders[route].close)
                except OSError as error:
                    self._give_up(route, _cannot_send(route, error))
            if self._automatic:
                stack.callback(asyncio.create_task(self._compare_with_private()).cancel)
            await self._follow_schedule(symbols, next_round)

    async def _follow_schedule(self, symbols: Symbols, next_round: Callable[[], float]) -> None:
        schedule, yielded = self.schedule, 0.0
        while True:
            now = time.monotonic()
            for client, reason in schedule.dropouts(now, next_round()).items():
                self._fall_back(client, reason)
            if not schedule.clients:
                return
            burst = schedule.next(now)
            if not isinstance(burst, Burst):
                await asyncio.sleep(burst)
            elif burst.symbol != HEARTBEAT and not (source := symbols.source(burst)).done():
                await asyncio.wait([source])
            else:
                self._announce_void_rows()
                block, symbol, _ = burst
                batch = datagrams.build(
                    self._broadcast.round, schedule.number, block, symbol, symbols.of(burst)
                )
                schedule.sent(burst, time.monotonic())
                sent = await self._send(batch)
                if symbol != HEARTBEAT and symbol >= self._broadcast.layout.symbols(block):
                    self.repair_bytes += sent
                else:
                    self.first_bytes += sent
                if now - yielded > _YIELD_SECONDS:
                    yielded = now
                    await asyncio.sleep(0)

    async def _send(self, batch: Bytes) -> int:
        sent = 0
        for route, sender in list(self._senders.items()):
            try:
                sent += await sender.send(batch)
            except OSError as error:
                del self._senders[route]
                self._give_up(route, _cannot_send(route, error))
        return sent

    def _announce_void_rows(self) -> None:
        if len(self._encoder.void) == len(self._voided):
            return
        log.warning("a library file changed during the round; the clients concerned will ask again")
        for row in self._encoder.void.copy() - self._voided:
            self._voided.add(row)
            self.schedule.void(row)
            for member in self._members:
                if member.share and member.share.broadcast is self._broadcast and row in member.share.rows:
                    member.channel.post(Void(self._broadcast.rows[row].position))

    async def _compare_with_private(self) -> None:
        """If multicast stays slow, time one private channel: TCP to everyone may end much sooner."""
        schedule, broadcast, slow = self.schedule, self._broadcast, 0.0
        while slow < _SLOW_SECONDS:
            await asyncio.sleep(0.25)
            slow = slow + 0.25 if schedule.started and schedule.rate < SLOW_RATE else 0.0
        left = 1 - schedule.progress
        by_multicast = broadcast.layout.stream_bytes * left / schedule.rate
        if by_multicast < _SLOW_SECONDS or not schedule.clients:
            return
        rows = [row for client in schedule.clients for row in broadcast.rows_of(client)]
        private_bytes = sum(broadcast.rows[row].length for row in rows) * left
        member, start = self._members[min(schedule.clients)], time.monotonic()
        member.channel.post(Probe(os.urandom(_PROBE_BYTES)))
        await member.probed.wait()
        if 2 * private_bytes * (time.monotonic() - start) / _PROBE_BYTES < by_multicast:
            reason = f"multicast passes at only {schedule.rate * 8e-6:.1f} Mbit/s"
            for client in list(schedule.clients):
                self._fall_back(client, reason)

    def _give_up(self, route: Route | None, reason: str) -> None:
        for client in list(self.schedule.clients):
            if self._members[client].route == route:
                self._fall_back(client, reason)

    def _fall_back(self, client: int, reason: str) -> None:
        member = self._members[client]
        self.schedule.leave(client)
        log.warning("%s: %s; delivering over her private channel", member.name, reason)
        member.channel.post(Fallback(reason))


def _cannot_send(route: Route, error: OSError) -> str:
    return f"the server cannot multicast on {route.interface.name} ({describe(error)})"
