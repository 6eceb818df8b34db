"""What is said at the desk, where a container collects its ticket and files and later reports back.

Replicas share their environment and volumes, so neither can carry a ticket. The desk stands in for the
operator who would run `hushcast invite` for each machine. It is for the demo only: it speaks plain TCP and
knows a container by its address, which is sound only where nobody can forge one or read others' packets.

One connection carries a `Kit`, the content of each file that it names, and then a `Result` the other way.
"""

import asyncio
from typing import TypeVar, cast

from hushcast.errors import UnreachableError, describe
from hushcast.lab.demo_client import FILE_BYTES, Kit, Result
from hushcast.protocol.length_prefix import PREFIX_BYTES, body_length, with_prefix
from hushcast.protocol.packing import pack, unpack

PORT = 7478
MESSAGE_BYTES = 2 * FILE_BYTES
_T = TypeVar("_T")


class DeskLink:
    """One end of a connection to the desk."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    async def send(self, message: Kit | Result | bytes) -> None:
        self._writer.write(with_prefix(pack(message)))
        try:
            await self._writer.drain()
        except OSError as error:
            raise UnreachableError(f"the connection to the desk broke: {describe(error)}") from None

    async def receive(self, kind: type[_T]) -> _T:
        try:
            length = body_length(await self._reader.readexactly(PREFIX_BYTES), MESSAGE_BYTES)
            body = await self._reader.readexactly(length)
        except (OSError, asyncio.IncompleteReadError):
            raise UnreachableError("the connection to the desk was closed") from None
        return cast(_T, unpack(kind, body, "a message at the desk"))

    def close(self) -> None:
        self._writer.close()
