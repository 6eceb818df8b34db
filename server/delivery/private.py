"""Delivery over a client's private channel, for the blocks that the multicast did not bring it."""

import asyncio
import time
from collections import defaultdict
from functools import partial

from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.layout import Slice
from hushcast.protocol.messages import Fetch, Piece, Void
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.floor import Floor
from hushcast.server.delivery.pacing import Pacer
from hushcast.server.delivery.rate import SLOW_RATE
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.fair_shares import FairShares

_SHARE_BESIDE_MULTICAST = 0.15
_PIECE_BYTES = 1 << 16


class Share:
    """What one connection has been granted of a broadcast. Only these slices are sent to it."""

    def __init__(self, encoder: Encoder, client: int, channel: Channel) -> None:
        self.encoder, self.channel = encoder, channel
        self.reading = encoder.broadcast.readings[client]
        self.is_open = True
        self.schedule: Schedule | None = None  # that of the broadcast's multicast, if it has one
        self.seat = 0  # by which the schedule knows this connection
        self._announced_void_rows: set[int] = set()
        self._bytes_left = limits.REPAIR_FACTOR * self.reading.row_bytes
        self._blocks_asked = self.blocks_sent = 0

    @property
    def is_listening(self) -> bool:
        return self.schedule is not None and self.seat in self.schedule.clients

    @property
    def progress(self) -> float:
        """The share that has been sent: of the multicast, or else of what the client fetches."""
        if self.schedule and self.is_listening:
            return self.schedule.progress
        if self._blocks_asked:
            return self.blocks_sent / self._blocks_asked
        return 1.0 if self.schedule else 0.0

    def leave_multicast(self) -> None:
        if self.schedule:
            self.schedule.on_client_left(self.seat)

    def close(self) -> None:
        """The client is done with this grant, so nothing more of it may be sent."""
        self.is_open = False
        self.leave_multicast()

    def accept_fetch(self, fetch: Fetch) -> list[range]:
        """The blocks that a fetch asks for. Raises `ProtocolError` if they do not exist, or are too many."""
        ranges = fetch.ranges()
        if not ranges or any(not each or each.stop > self.encoder.broadcast.layout.blocks for each in ranges):
            raise ProtocolError("a fetch names blocks that the round does not have")
        self._blocks_asked += sum(map(len, ranges))
        self._check_allowance()
        return ranges

    def take_slices(self, block: int) -> list[tuple[int, Slice]]:
        """Those of a block that are to be sent now, each with its row. They count against the allowance."""
        slices = [each for each in self.encoder.broadcast.index.slices_in(block) if self.awaits(each[0])]
        self._bytes_left -= sum(part.end - part.start for _, part in slices)
        self._check_allowance()
        return slices

    def awaits(self, row: int) -> bool:
        """Whether anything may be sent about a row. The client would take it for a part of its next grant."""
        return self.is_open and row in self.reading.rows and row not in self._announced_void_rows

    def announce_void(self, row: int) -> None:
        if self.awaits(row):
            self._announced_void_rows.add(row)
            self.channel.post(Void(self.encoder.broadcast.rows[row].position))

    def _check_allowance(self) -> None:
        if self._blocks_asked > limits.REPAIR_FACTOR * self.reading.blocks or self._bytes_left < 0:
            raise ProtocolError(f"the client fetched its rows over {limits.REPAIR_FACTOR} times")


class PrivateDelivery:
    """Sends blocks for all of a server's clients, for which their ticket names take turns.

    It keeps to `--rate`, and to a small share of the link while a multicast runs.
    """

    def __init__(self, fixed_rate: float | None, floor: Floor, shares: FairShares) -> None:
        self._fixed_rate, self._floor, self._shares = fixed_rate, floor, shares
        self._pacer = Pacer()
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by ticket name

    async def send_block(self, share: Share, block: int, ticket: str) -> None:
        slices = share.take_slices(block)
        with await self._shares.outbox.reserve(ticket, sum(part.sealed_bytes for _, part in slices)):
            sealed_slices = await self._shares.in_thread(
                ticket, lambda _: [share.encoder.slice(*each) for each in slices]
            )
            for (row, _), sealed in zip(slices, sealed_slices, strict=True):
                if sealed is None:
                    share.announce_void(row)
                    continue
                piece = partial(Piece, share.encoder.broadcast.rows[row].position, block)
                for start in range(0, len(sealed), _PIECE_BYTES):
                    await self._wait_to_send(ticket, min(_PIECE_BYTES, len(sealed) - start))
                    if not share.awaits(row):
                        break
                    await share.channel.send(piece(bytes(sealed[start : start + _PIECE_BYTES])))
        share.blocks_sent += 1

    async def _wait_to_send(self, ticket: str, size: int) -> None:
        async with self._turns[ticket]:
            now, rate, multicast = time.monotonic(), self._fixed_rate, self._floor.holder
            # A slow multicast says nothing about what the private channels can carry.
            if multicast and multicast.clients and (rate or multicast.rate > SLOW_RATE):
                if rate:
                    multicast.pacer.on_sent(size, rate, now)
                if not multicast.is_slow:
                    rate = (rate or multicast.rate) * _SHARE_BESIDE_MULTICAST
            if rate:
                wait = self._pacer.seconds_to_wait(now)
                self._pacer.on_sent(size, rate, now)
                await asyncio.sleep(wait)
