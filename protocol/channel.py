"""The private channel: length-framed messages over TLS 1.3.

TLS runs on memory buffers over a plain stream, because asyncio's own TLS hides both the bytes that
reach the socket and the reason why a handshake failed.
"""

import asyncio
import contextlib
import hashlib
import socket
import ssl
from collections.abc import AsyncIterator
from typing import TypeVar

from hushcast.errors import ProtocolError, RefusedError, UnreachableError, describe
from hushcast.protocol import limits
from hushcast.protocol.messages import Message, Ping, Refusal, decode, encode

_LENGTH_BYTES = 4
_READ_BYTES = 1 << 18
_M = TypeVar("_M")


def tls_context(*, server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    if server:
        context.num_tickets = 0
    else:  # she trusts the pin in her ticket, and no authority
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


class Channel:
    """One end. Only one task receives at a time; any may send."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, context: ssl.SSLContext
    ) -> None:
        server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._reader, self._writer = reader, writer
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server)
        self._plain = bytearray()
        self._pings: asyncio.TimerHandle | None = None
        self.limit = limits.HELLO_BYTES if server else limits.SERVER_MESSAGE_BYTES
        self.bytes_moved = 0  # both ways, at the socket
        self.local_address: tuple[str, ...] = writer.get_extra_info("sockname")
        # asyncio sets this only on sockets that it made itself with an explicit protocol.
        with contextlib.suppress(OSError):
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def handshake(self) -> None:
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                pass
            except ssl.SSLError as error:
                raise ProtocolError(f"the peer does not speak hushcast's TLS 1.3 ({error.reason})") from None
            finally:
                self._flush()
            await self._fill()
        self._ping_later()

    def peer_pin(self) -> bytes:
        return hashlib.sha256(self._tls.getpeercert(binary_form=True) or b"").digest()

    def post(self, message: Message) -> None:
        """Queue a message without waiting. If the connection is gone, the receiving task finds out."""
        body = encode(message)
        with contextlib.suppress(ssl.SSLError):
            self._tls.write(len(body).to_bytes(_LENGTH_BYTES) + body)
        self._flush()

    async def send(self, message: Message) -> None:
        """Queue a message, and wait while the peer is behind."""
        self.post(message)
        async with _patiently(limits.STALL_SECONDS):
            await self._writer.drain()

    async def receive(self) -> Message:
        """The next message other than a ping. A refusal is raised."""
        while True:
            await self._gather(_LENGTH_BYTES)
            length = int.from_bytes(self._plain[:_LENGTH_BYTES])
            if length > self.limit:
                raise ProtocolError(f"a message of {length} bytes is over the limit of {self.limit}")
            end = _LENGTH_BYTES + length
            await self._gather(end)
            message = decode(bytes(self._plain[_LENGTH_BYTES:end]))
            del self._plain[:end]
            if isinstance(message, Refusal):
                raise (UnreachableError if message.retry else RefusedError)(message.reason)
            if not isinstance(message, Ping):
                return message

    async def expect(self, kind: type[_M]) -> _M:
        message = await self.receive()
        if not isinstance(message, kind):
            raise unexpected(message)
        return message

    async def close(self) -> None:
        """Give our last words a moment to arrive: closing with unread input would reset them away."""
        if self._pings:
            self._pings.cancel()
        try:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(1):
                    self._writer.write_eof()
                    while await self._reader.read(_READ_BYTES):
                        pass
        finally:
            self._writer.transport.abort()

    def _ping_later(self) -> None:
        def ping() -> None:
            self.post(Ping())
            self._ping_later()

        self._pings = asyncio.get_running_loop().call_later(limits.PING_SECONDS, ping)

    def _flush(self) -> None:
        data = self._outgoing.read()
        if data and not self._writer.is_closing():
            with contextlib.suppress(RuntimeError):  # we have said our last
                self._writer.write(data)
                self.bytes_moved += len(data)

    async def _fill(self) -> None:
        async with _patiently(limits.IDLE_SECONDS):
            data = await self._reader.read(_READ_BYTES)
        if not data:
            raise UnreachableError("the connection was closed")
        self.bytes_moved += len(data)
        self._incoming.write(data)

    async def _gather(self, size: int) -> None:
        while len(self._plain) < size:
            try:
                data = self._tls.read(1 << 14)
            except ssl.SSLWantReadError:
                await self._fill()
                continue
            except ssl.SSLError as error:
                raise UnreachableError(f"the TLS connection broke ({error.reason})") from None
            if not data:
                raise UnreachableError("the connection was closed")
            self._plain += data


def unexpected(message: Message) -> ProtocolError:
    return ProtocolError(f"a {type(message).__name__.lower()} message came out of turn")


@contextlib.asynccontextmanager
async def _patiently(seconds: float) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise UnreachableError(f"the connection was idle for {seconds:g} s") from None
    except OSError as error:
        raise UnreachableError(f"the connection broke: {describe(error)}") from None
