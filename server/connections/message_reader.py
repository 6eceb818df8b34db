"""Reads admitted clients' messages, within each ticket name's share of memory and of the event loop."""

import asyncio
import time
from collections import defaultdict
from typing import NamedTuple

from hushcast.protocol import limits
from hushcast.protocol.channel import Channel, checked
from hushcast.protocol.messages import Message, Request, decode, is_request
from hushcast.server.access.quotas import Pool, Reservation
from hushcast.server.delivery.pacing import Pacer

_MEMORY_PER_ENCODED_BYTE = 12  # of memory, while a message is read and answered
_SHORT_BYTES = 512  # a message up to this long is simply decoded, to see what it is
# A long message counts as several: for being read, and unless it is a request, for being decoded.
_READ_BYTES_PER_MESSAGE = 32 << 10
_DECODED_BYTES_PER_MESSAGE = 4 << 10
_NEWS_DATAGRAMS = 24  # a report of this many new ones does not count
_BURST_SECONDS = 2.0


class EncodedRequest(NamedTuple):
    """A request, which may be decoded only once there is room for it."""

    data: bytes


class MessageReader:
    """Reads the messages of all sessions.

    A client whose ticket name is over its quota is just not read, and TCP then makes it wait.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._pacers: dict[str, Pacer] = defaultdict(lambda: Pacer(_BURST_SECONDS))  # by ticket name

    async def make_room(self, length: int, ticket: str, *, is_in_round: bool) -> Reservation:
        """Clients in a round have a share of their own. Those that wait for its end must not stall it."""
        size = min(length * _MEMORY_PER_ENCODED_BYTE, limits.TICKET_INCOMING_BYTES // 2)
        return await self._pool.reserve((ticket, is_in_round), size)

    async def read(self, channel: Channel, ticket: str) -> Message | EncodedRequest:
        """The next message, which may be a ping. A refusal is raised."""
        if (length := await channel.next_length()) > _SHORT_BYTES:
            await self._pace(ticket, length / _READ_BYTES_PER_MESSAGE)
        data = await channel.receive_encoded()
        if len(data) > _SHORT_BYTES:
            if is_request(data):
                return EncodedRequest(data)
            await self._pace(ticket, len(data) / _DECODED_BYTES_PER_MESSAGE)
        message = checked(decode(data))
        return EncodedRequest(data) if isinstance(message, Request) else message

    async def on_answered(self, ticket: str, new_datagrams: int) -> None:
        """Call after each message. For a report, give the datagrams that it was the first to tell of."""
        if new_datagrams < _NEWS_DATAGRAMS:
            await self._pace(ticket, 1 - new_datagrams / _NEWS_DATAGRAMS)

    async def _pace(self, ticket: str, messages: float) -> None:
        now = time.monotonic()
        self._pacers[ticket].on_sent(messages, limits.TICKET_MESSAGES_PER_SECOND, now)
        await asyncio.sleep(self._pacers[ticket].seconds_to_wait(now))
