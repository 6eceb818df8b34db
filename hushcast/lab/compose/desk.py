"""What is said at the desk, where a container collects her ticket and files and later reports back.

Replicas share their environment and volumes, so neither can carry a ticket. The desk stands in for the
operator who would run `hushcast invite` for each machine. It is for the demo only: it speaks plain TCP and
knows a container by her address, which is sound only where nobody can forge one or read others' packets.

One connection carries a `Kit`, the content of each file that it names, and then a `Result` the other way.
"""

import asyncio
from typing import TypeVar

import msgspec

from hushcast.client.curious.findings import Findings
from hushcast.errors import ProtocolError, UnreachableError, describe
from hushcast.lab.demo import FILE_BYTES
from hushcast.lab.workloads import Needs

PORT = 7478
MESSAGE_BYTES = 2 * FILE_BYTES
_LENGTH_BYTES = 4
_T = TypeVar("_T")


class Kit(msgspec.Struct, frozen=True):
    """Only the curious client gets a `library`. A `doomed` client is killed in the middle of the round."""

    number: int
    ticket: str
    needs: Needs
    library: tuple[str, ...]
    loss: float
    seed: int
    doomed: bool


class Result(msgspec.Struct, frozen=True):
    """`sha256` is of each wanted file, as read back from her folder."""

    sha256: dict[str, str] = {}
    rows_read: int = 0
    fallback: str | None = None
    findings: Findings | None = None
    failure: str | None = None


class Line:
    """One end of a connection to the desk."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def send(self, message: Kit | Result | bytes) -> None:
        body = msgspec.msgpack.encode(message)
        self._writer.write(len(body).to_bytes(_LENGTH_BYTES) + body)
        try:
            await self._writer.drain()
        except OSError as error:
            raise UnreachableError(f"the connection to the desk broke: {describe(error)}") from None

    async def receive(self, kind: type[_T]) -> _T:
        try:
            length = int.from_bytes(await self._reader.readexactly(_LENGTH_BYTES))
            if length > MESSAGE_BYTES:
                raise ProtocolError(f"a message of {length} bytes is over the limit of {MESSAGE_BYTES}")
            return msgspec.msgpack.decode(await self._reader.readexactly(length), type=kind)
        except (OSError, asyncio.IncompleteReadError):
            raise UnreachableError("the connection to the desk was closed") from None
        except (ValueError, RecursionError) as error:
            raise ProtocolError(f"a message at the desk is malformed: {error}") from None

    def close(self) -> None:
        self._writer.close()
