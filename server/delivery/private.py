"""Delivery over a client's private channel, for the blocks that the multicast did not bring it."""

import asyncio
import time

from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Fetch, Piece, Void
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.pacing import Pacer
from hushcast.server.delivery.schedule import Schedule

SLOW_RATE = 800_000  # bytes a second; Wi-Fi sends multicast at 1 to 6 Mbit/s, whatever its real speed
_SHARE_BESIDE_MULTICAST = 0.15
_PIECE_BYTES = 1 << 16


class PrivatePacer:
    """Keeps all of a server's private delivery to `--rate`, and to a small share while a multicast runs."""

    def __init__(self, fixed_rate: float | None) -> None:
        self._fixed_rate, self._pacer = fixed_rate, Pacer()
        self.multicast: Schedule | None = None  # the one that is running

    async def wait_to_send(self, size: int) -> None:
        now, rate, multicast = time.monotonic(), self._fixed_rate, self.multicast
        is_sending = multicast and multicast.started and multicast.clients
        # A slow multicast says nothing about what the private channels can carry.
        if multicast and is_sending and (rate or multicast.rate > SLOW_RATE):
            if rate:
                multicast.pacer.on_sent(size, rate, now)
            rate = multicast.rate * _SHARE_BESIDE_MULTICAST
        if rate:
            wait = self._pacer.seconds_to_wait(now)
            self._pacer.on_sent(size, rate, now)
            await asyncio.sleep(wait)


class Share:
    """What one client has been granted of a broadcast. It sends that client's slices, and nobody else's."""

    def __init__(self, encoder: Encoder, client: int, schedule: Schedule | None) -> None:
        """`schedule` is that of the broadcast's multicast, if it has one."""
        self._encoder, self._broadcast = encoder, encoder.broadcast
        self.client, self.schedule = client, schedule
        self.rows = set(self._broadcast.rows_of(client))
        self.is_open = True
        self._bytes_left = limits.REPAIR_FACTOR * sum(self._broadcast.rows[row].length for row in self.rows)
        self._blocks_asked = self._blocks_sent = 0

    @property
    def progress(self) -> float:
        """The share that has been sent: of what the client fetches, or else of the multicast."""
        if self._blocks_asked:
            return self._blocks_sent / self._blocks_asked
        if self.schedule is None:
            return 0.0
        return self.schedule.progress if self.client in self.schedule.clients else 1.0

    def leave_multicast(self) -> None:
        if self.schedule:
            self.schedule.on_client_left(self.client)

    def close(self) -> None:
        """The client is done with this grant, so nothing more of it may be sent."""
        self.is_open = False
        self.leave_multicast()

    def accept_fetch(self, fetch: Fetch) -> list[int]:
        """The blocks that a fetch asks for. Raises `ProtocolError` if they do not exist, or are too many."""
        ranges = fetch.ranges()
        if not ranges or any(not each or each.stop > self._broadcast.layout.blocks for each in ranges):
            raise ProtocolError("a fetch names blocks that the round does not have")
        self._blocks_asked += sum(map(len, ranges))
        self._check_allowance()
        return [block for each in ranges for block in each]

    async def send_block(self, block: int, channel: Channel, pacer: PrivatePacer) -> None:
        if not self.is_open:
            return
        slices = [(row, part) for row, part in self._broadcast.slices[block] if row in self.rows]
        self._bytes_left -= sum(part.end - part.start for _, part in slices)
        self._check_allowance()
        sealed_slices = await asyncio.to_thread(lambda: [self._encoder.slice(*each) for each in slices])
        for (row, _), sealed in zip(slices, sealed_slices, strict=True):
            position = self._broadcast.rows[row].position
            if sealed is None:
                await self._send(Void(position), channel)
                continue
            for start in range(0, len(sealed), _PIECE_BYTES):
                data = bytes(sealed[start : start + _PIECE_BYTES])
                await pacer.wait_to_send(len(data))
                await self._send(Piece(position, block, data), channel)
        self._blocks_sent += 1

    async def _send(self, message: Piece | Void, channel: Channel) -> None:
        if (
            self.is_open
        ):  # else the client may have another grant by now, and would take this for a part of it
            await channel.send(message)

    def _check_allowance(self) -> None:
        if self._blocks_asked > limits.REPAIR_FACTOR * self._broadcast.layout.blocks or self._bytes_left < 0:
            raise ProtocolError(f"the client fetched its rows over {limits.REPAIR_FACTOR} times")
