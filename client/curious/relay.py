"""Shows a listener what it would see of a private channel on a network: the length and time of each record.

Capturing packets takes privileges, so here the connection is passed through the listener instead.
"""

import asyncio
import contextlib
import time
from typing import NamedTuple, Self

from hushcast.concurrency import run_all
from hushcast.protocol.addresses import format_address, parse_address

_HEADER_BYTES = 5  # of a TLS record; the last two are the length of its body


class Record(NamedTuple):
    """One TLS record. One of no length stands for the end of the connection."""

    at: float
    is_from_client: bool
    length: int


class Relay:
    """Passes connections to its `address` on to a server, inside `async with`, and keeps their `records`."""

    def __init__(self, server: str) -> None:
        self._server = parse_address(server)
        self.records: list[Record] = []

    async def __aenter__(self) -> Self:
        self._listening = await asyncio.start_server(self._connect, "127.0.0.1", 0)
        self.address = format_address(*self._listening.sockets[0].getsockname())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listening.close()

    async def _connect(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with contextlib.closing(to_client), contextlib.suppress(OSError):
            from_server, to_server = await asyncio.open_connection(*self._server)
            with contextlib.closing(to_server):
                await run_all(
                    self._pass_on(from_client, to_server, is_from_client=True),
                    self._pass_on(from_server, to_client, is_from_client=False),
                )

    async def _pass_on(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *, is_from_client: bool
    ) -> None:
        with contextlib.suppress(asyncio.IncompleteReadError):
            while True:
                record = await reader.readexactly(_HEADER_BYTES)
                record += await reader.readexactly(int.from_bytes(record[-2:]))
                self.records.append(Record(time.monotonic(), is_from_client, len(record)))
                writer.write(record)
                await writer.drain()
        self.records.append(Record(time.monotonic(), is_from_client, 0))
        writer.write_eof()
