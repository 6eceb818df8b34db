"""A client from her request to her confirmation, and what is sent to her privately meanwhile."""

import asyncio
from collections.abc import Awaitable, Callable

from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Fetch, Piece, Request, Void
from hushcast.server.broadcast import Broadcast
from hushcast.server.encoder import Encoder
from hushcast.server.schedule import Schedule
from hushcast.server.sender import Route

_PIECE_BYTES = 1 << 16


class Share:
    """One client's part of a broadcast."""

    def __init__(self, broadcast: Broadcast, encoder: Encoder, client: int) -> None:
        self.broadcast, self.encoder, self.client = broadcast, encoder, client
        self.rows = set(broadcast.rows_of(client))
        self.schedule: Schedule | None = None  # while the multicast runs
        self._blocks_left = limits.REPAIR_FACTOR * broadcast.layout.blocks
        self._bytes_left = limits.REPAIR_FACTOR * sum(broadcast.rows[row].length for row in self.rows)

    def leave(self) -> None:
        if self.schedule:
            self.schedule.leave(self.client)

    def blocks(self, fetch: Fetch) -> list[int]:
        if not fetch.runs or any(not a < b <= self.broadcast.layout.blocks for a, b in fetch.runs):
            raise ProtocolError("a fetch names blocks that the round does not have")
        self._blocks_left -= sum(end - first for first, end in fetch.runs)
        self._check(self._blocks_left)
        return [block for first, end in fetch.runs for block in range(first, end)]

    async def send(self, block: int, channel: Channel, pace: Callable[[int], Awaitable[None]]) -> None:
        """Her slices of a block, and nobody else's."""
        hers = [(row, part) for row, part in self.broadcast.slices[block] if row in self.rows]
        self._bytes_left -= sum(part.end - part.start for _, part in hers)
        self._check(self._bytes_left)
        slices = await asyncio.to_thread(lambda: [self.encoder.slice(*each) for each in hers])
        for (row, _), sealed in zip(hers, slices, strict=True):
            position = self.broadcast.rows[row].position
            if sealed is None:
                channel.post(Void(position))
                continue
            for start in range(0, len(sealed), _PIECE_BYTES):
                data = sealed[start : start + _PIECE_BYTES]
                await pace(len(data))
                await channel.send(Piece(position, block, data))

    @staticmethod
    def _check(left: int) -> None:
        if left < 0:
            raise ProtocolError(f"the client fetched her rows over {limits.REPAIR_FACTOR} times")


class Member:
    def __init__(self, name: str, channel: Channel, request: Request, route: Route | None) -> None:
        self.name, self.channel, self.request, self.route = name, channel, request, route
        self.share: Share | None = None
        self.gone = asyncio.Event()
        self.delivered = False
        self.fell_back = False
        self.probed = asyncio.Event()
