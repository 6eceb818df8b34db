"""Delivery over a client's private channel, for the blocks that the multicast did not bring it."""

import asyncio
import time
from collections import defaultdict
from functools import partial

from hushcast.protocol.messages import Piece
from hushcast.server.access.quotas import Quotas
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.delivery.pacing import Pacer
from hushcast.server.delivery.participant import ActiveGrant

_PIECE_BYTES = 1 << 16


class PrivateDelivery:
    """Sends blocks for all of a server's clients.

    It keeps to `--rate`, and to a small share of the link while a multicast runs. Each ticket name has an
    equal part of that. Where neither limit applies, TCP shares out the link by connection.
    """

    def __init__(self, fixed_rate: float | None, link: LinkScheduler, quotas: Quotas) -> None:
        self._fixed_rate = fixed_rate
        self._link = link
        self._quotas = quotas
        self._pacer = Pacer()
        self._locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by ticket name

    async def send_block(self, grant: ActiveGrant, block: int, ticket: str) -> None:
        encoder = grant.stream.encoder_of(block)
        slices = grant.take_slices(block)
        with await self._quotas.outgoing.reserve(ticket, sum(part.sealed_bytes for _, part in slices)):
            sealed_slices = await self._quotas.in_thread(
                ticket, lambda _: [encoder.slice(*each) for each in slices]
            )
            for (row, _), sealed in zip(slices, sealed_slices, strict=True):
                if sealed is None:
                    grant.announce_void(block, row)
                    continue
                piece = partial(Piece, encoder.broadcast.rows[row].position, block)
                for start in range(0, len(sealed), _PIECE_BYTES):
                    await self._wait_to_send(ticket, min(_PIECE_BYTES, len(sealed) - start))
                    if not grant.awaits(block, row):
                        break
                    await grant.channel.send(piece(bytes(sealed[start : start + _PIECE_BYTES])))

    async def _wait_to_send(self, ticket: str, size: int) -> None:
        async with self._locks[ticket]:
            now = time.monotonic()
            rate = self._fixed_rate
            multicast = self._link.holder
            if multicast and multicast.clients:
                rate = multicast.make_room_for_private(size, now)
            if rate:
                wait = self._pacer.seconds_to_wait(now)
                self._pacer.on_sent(size, rate, now)
                await asyncio.sleep(wait)
