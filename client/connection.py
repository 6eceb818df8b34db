"""Connects to the server that a ticket names, and reads its catalogue."""

import asyncio
import contextlib
import hmac
from collections.abc import AsyncIterator
from typing import NamedTuple

from hushcast.errors import ProtocolError, RefusedError, UnreachableError, describe
from hushcast.protocol import limits
from hushcast.protocol.addresses import is_group
from hushcast.protocol.catalogue import Entry, read_page
from hushcast.protocol.channel import Channel, tls_context
from hushcast.protocol.messages import VERSION, Browse, Hello, Page, Welcome
from hushcast.protocol.tickets import Ticket


class Connection(NamedTuple):
    channel: Channel
    welcome: Welcome

    async def catalogue(self, *, fresh: bool = False) -> list[Entry]:
        self.channel.post(Browse(fresh))
        entries: list[Entry] = []
        while True:
            page = await self.channel.expect(Page)
            entries += read_page(page)
            if len(entries) > limits.FILES:
                raise ProtocolError(f"the catalogue lists over {limits.FILES:,} files")
            if page.last:
                return entries


@contextlib.asynccontextmanager
async def connect(ticket: Ticket) -> AsyncIterator[Connection]:
    """The secret is sent only to a server that has shown the ticket's key."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(limits.HELLO_SECONDS):
                reader, writer = await asyncio.open_connection(ticket.host, ticket.port, limit=1 << 18)
                channel = Channel(reader, writer, tls_context(server=False))
                stack.push_async_callback(channel.close)
                await channel.handshake()
                if not hmac.compare_digest(channel.peer_pin(), ticket.pin):
                    raise RefusedError(
                        f"the server at {ticket.address} has another key than the ticket names, so nothing "
                        "was sent to it; ask its operator for a new ticket"
                    )
                channel.post(Hello(VERSION, ticket.secret))
                welcome = await channel.expect(Welcome)
        except TimeoutError:
            raise UnreachableError(f"no answer within {limits.HELLO_SECONDS:g} s") from None
        except OSError as error:
            refused = isinstance(error, ConnectionRefusedError)
            raise UnreachableError("nothing listens there" if refused else describe(error)) from None
        if not is_group(welcome.group):
            raise ProtocolError("the server named a group that is not a multicast address")
        yield Connection(channel, welcome)
