"""The private channel: length-prefixed messages over TLS 1.3.

TLS runs on memory buffers over a plain stream, because asyncio's own TLS hides both the bytes that
reach the socket and the reason why a handshake failed.
"""

import asyncio
import contextlib
import hashlib
import socket
import ssl
from collections import deque
from typing import TypeVar

from hushcast.errors import BusyError, ProtocolError, RefusedError, UnreachableError, describe
from hushcast.protocol import limits, tcp
from hushcast.protocol.length_prefix import PREFIX_BYTES, body_length, prefix_for, with_prefix
from hushcast.protocol.messages import Message, Ping, Refusal, decode, encode
from hushcast.protocol.size_classes import LEAST_MESSAGE_BYTES, pad

READ_BYTES = 1 << 18  # from the socket at once, by a client
RECORD_BYTES = 1 << 14  # the most that one TLS record holds; a server reads no more at once
_WRITE_BYTES = 5 * RECORD_BYTES  # a longer message is encrypted bit by bit, as the peer takes it
_CLOSING_SECONDS = 1.0
_DISCARDING_PAUSE_SECONDS = 0.005
_ADDRESS_CHECK_SECONDS = 1.0
_DOUBT_SECONDS = 2.0  # in which TCP sends an unanswered ping three times more, on a LAN
_DOUBT_POLL_SECONDS = 0.05
_M = TypeVar("_M")


def tls_context(*, server: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    if server:
        context.num_tickets = 0
    else:  # a client trusts the pin in its ticket, and no authority
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


class Channel:
    """One end of the encrypted connection between a client and the server.

    Only one task may receive at a time, but any may send. Every failure of the connection is raised as
    `UnreachableError`.
    """

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, context: ssl.SSLContext
    ) -> None:
        server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self._reader = reader
        self._writer = writer
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=server)
        self._plain = bytearray()
        self._read_bytes = RECORD_BYTES if server else READ_BYTES
        self._unsent: deque[memoryview] = deque()
        self._sending: asyncio.Task[None] | None = None
        self._pings: asyncio.TimerHandle | None = None
        self._idle_check: asyncio.TimerHandle | None = None
        self._address_check: asyncio.TimerHandle | None = None
        self._silence_check: asyncio.TimerHandle | None = None
        self._peer_check: asyncio.TimerHandle | None = None
        self._bytes_before_check = 0  # that had been sent at the last `check_peer`
        self._answered = asyncio.Event()
        self._waiting_since: float | None = None  # for a byte
        self.largest_message = limits.HELLO_BYTES if server else limits.SERVER_MESSAGE_BYTES
        self.bytes_moved = 0  # both ways, at the socket
        self.bytes_sent = 0
        self.local_address: tuple[str, ...] = writer.get_extra_info("sockname")
        self._peer_address: tuple[str, ...] | None = writer.get_extra_info("peername")
        # asyncio sets this only on sockets that it made itself with an explicit protocol.
        with contextlib.suppress(OSError):
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def handshake(self) -> None:
        """Agree on keys with the peer, and start the pings."""
        while True:
            try:
                self._tls.do_handshake()
                break
            except ssl.SSLWantReadError:
                pass
            except ssl.SSLError as error:
                raise ProtocolError(f"the peer does not speak hushcast's TLS 1.3 ({error.reason})") from None
            finally:
                self._write_socket()
            await self._read_socket()
        self._ping_later()

    def watch_own_address(self) -> None:
        """End the connection once this machine has moved to another address. TCP would keep trying."""
        if tcp.is_address_gone(self.local_address):
            self._break("this machine's address has changed")
            return
        peer = self._peer_address
        if peer and tcp.has_route_changed(self.local_address, peer):  # the old route may still work
            self.check_peer()
        loop = asyncio.get_running_loop()
        self._address_check = loop.call_later(_ADDRESS_CHECK_SECONDS, self.watch_own_address)

    def watch_peer(self) -> None:
        """End the connection once the peer's machine has been silent for a few seconds, as if unplugged."""
        tcp.keep_alive(self._writer.get_extra_info("socket"))
        self._check_silence()

    def check_peer(self) -> asyncio.Event:
        """End the connection in a moment, unless the peer's machine answers. The event is set if it does."""
        loop = asyncio.get_running_loop()
        self._bytes_before_check = self.bytes_sent
        self.post(Ping())
        if not self._peer_check:
            self._answered = asyncio.Event()
            self._peer_check = loop.call_later(_DOUBT_POLL_SECONDS, self._judge_peer, loop.time())
        return self._answered

    @property
    def is_in_doubt(self) -> bool:
        """Whether the last `check_peer` has failed, or has not passed yet."""
        return self._peer_check is not None

    def peer_pin(self) -> bytes:
        """The SHA-256 of the peer's certificate."""
        return hashlib.sha256(self._tls.getpeercert(binary_form=True) or b"").digest()

    def post(self, message: Message) -> None:
        """Queue a message without waiting. If the connection is gone, the receiving task finds out."""
        self.post_encoded(encode(message))

    def post_padded(self, message: Message, least_bytes: int = LEAST_MESSAGE_BYTES) -> None:
        """As `post`, for a client's message whose length would tell a listener what it wants."""
        self.post_encoded(pad(encode(message), least_bytes, limits.CLIENT_MESSAGE_BYTES))

    def post_encoded(self, body: bytes) -> None:
        """As `post`. A long message is not copied, so that many channels can share it."""
        if len(body) < _WRITE_BYTES and not self._unsent:
            self._encrypt(with_prefix(body))
            return
        self._unsent += memoryview(prefix_for(body)), memoryview(body)
        if not self._sending or self._sending.done():
            self._sending = asyncio.create_task(self._send_unsent())

    async def send(self, message: Message) -> None:
        """Queue a message, and wait while the peer is behind. Other tasks get a turn in any case."""
        await self.send_encoded(encode(message))

    async def send_encoded(self, body: bytes) -> None:
        self.post_encoded(body)
        await self.drain()
        await asyncio.sleep(0)

    async def receive(self) -> Message:
        """The next message other than a ping. A refusal is raised."""
        while isinstance(message := checked(decode(await self.receive_encoded())), Ping):
            pass
        return message

    async def next_length(self) -> int:
        """How long the next message is. It is not read yet."""
        await self._decrypt_until(PREFIX_BYTES)
        return body_length(bytes(self._plain[:PREFIX_BYTES]), self.largest_message)

    async def receive_encoded(self) -> bytes:
        """The next message, of any kind. If this is cancelled, nothing of the message is lost."""
        end = PREFIX_BYTES + await self.next_length()
        await self._decrypt_until(end)
        body = bytes(self._plain[PREFIX_BYTES:end])
        del self._plain[:end]
        return body

    async def expect(self, kind: type[_M]) -> _M:
        """The next message, which must be of this kind."""
        message = await self.receive()
        if not isinstance(message, kind):
            raise unexpected(message)
        return message

    async def close(self) -> None:
        """End the connection, once the peer has closed its side or a moment has passed.

        Closing with unread input would reset the connection, and the peer could lose our last message.
        """
        for timer in (
            self._pings,
            self._idle_check,
            self._address_check,
            self._silence_check,
            self._peer_check,
        ):
            if timer:
                timer.cancel()
        try:
            with contextlib.suppress(OSError, UnreachableError):
                async with asyncio.timeout(_CLOSING_SECONDS):
                    if self._unsent:
                        await self.drain()
                    self._writer.write_eof()
                    while await self._reader.read(READ_BYTES):
                        await asyncio.sleep(_DISCARDING_PAUSE_SECONDS)
        finally:
            self._unsent.clear()
            self._writer.transport.abort()

    def _peer_info(self) -> tcp.PeerInfo | None:
        return tcp.peer_info(self._writer.get_extra_info("socket")) if self._peer_address else None

    def _check_silence(self) -> None:
        if not (info := self._peer_info()):
            return
        seconds_left = limits.SILENT_SECONDS - _DOUBT_SECONDS - info.silent_seconds
        if seconds_left <= 0:
            self.check_peer()
        self._silence_check = asyncio.get_running_loop().call_later(
            seconds_left if seconds_left > 0 else _DOUBT_SECONDS, self._check_silence
        )

    def _judge_peer(self, first_asked_at: float) -> None:
        """Only an acknowledgement is an answer, since a machine may still send though nothing reaches it.

        Where the system does not tell of those, the check passes in the end.
        """
        if self._writer.is_closing():
            return
        loop = asyncio.get_running_loop()
        info = self._peer_info()
        is_overdue = loop.time() - first_asked_at >= _DOUBT_SECONDS
        has_answered = info is not None and info.acknowledged_bytes > self._bytes_before_check + 1
        if is_overdue and not has_answered and tcp.is_unanswered(self._writer.get_extra_info("socket")):
            self._break("the other machine no longer answers")
        elif has_answered or (is_overdue and info is None):
            self._peer_check = None
            self._answered.set()
        else:
            self._peer_check = loop.call_later(_DOUBT_POLL_SECONDS, self._judge_peer, first_asked_at)

    def _break(self, reason: str) -> None:
        self._reader.set_exception(OSError(reason))
        self._writer.transport.abort()

    async def drain(self) -> None:
        """Wait until all that is queued has been handed to the system."""
        while True:
            try:
                async with asyncio.timeout(limits.IDLE_SECONDS):
                    await self._writer.drain()
            except OSError as error:
                raise _unreachable(error) from None
            if not self._unsent:
                return
            data = self._unsent.popleft()
            if len(data) > _WRITE_BYTES:
                self._unsent.appendleft(data[_WRITE_BYTES:])
            self._encrypt(data[:_WRITE_BYTES])

    async def _send_unsent(self) -> None:
        try:
            await self.drain()
        except UnreachableError:
            self._unsent.clear()
            self._writer.transport.abort()

    def _encrypt(self, data: bytes | memoryview) -> None:
        with contextlib.suppress(ssl.SSLError):
            self._tls.write(data)
        self._write_socket()

    def _ping_later(self) -> None:
        def ping() -> None:
            self.post(Ping())
            self._ping_later()

        self._pings = asyncio.get_running_loop().call_later(limits.PING_SECONDS, ping)

    def _write_socket(self) -> None:
        data = self._outgoing.read()
        if data and not self._writer.is_closing():
            with contextlib.suppress(RuntimeError):  # our side is closed already
                self._writer.write(data)
                self.bytes_moved += len(data)
                self.bytes_sent += len(data)

    async def _read_socket(self) -> None:
        loop = asyncio.get_running_loop()
        self._waiting_since = loop.time()
        if not self._idle_check:  # one timer serves many reads, as a timer for each would cost much
            self._idle_check = loop.call_later(limits.IDLE_SECONDS, self._check_idle)
        try:
            data = await self._reader.read(self._read_bytes)
        except OSError as error:
            raise _unreachable(error) from None
        finally:
            self._waiting_since = None
        if not data:
            raise UnreachableError("the connection was closed")
        self.bytes_moved += len(data)
        self._incoming.write(data)

    def _check_idle(self) -> None:
        loop = asyncio.get_running_loop()
        self._idle_check = None
        if self._waiting_since is None:
            return
        if (seconds_left := self._waiting_since + limits.IDLE_SECONDS - loop.time()) > 0:
            self._idle_check = loop.call_later(seconds_left, self._check_idle)
        else:
            self._reader.set_exception(TimeoutError())

    async def _decrypt_until(self, size: int) -> None:
        while len(self._plain) < size:
            if not (self._incoming.pending or self._tls.pending()):  # quicker than being told by an error
                await self._read_socket()
            try:
                data = self._tls.read(RECORD_BYTES)
            except ssl.SSLWantReadError:
                await self._read_socket()
                continue
            except ssl.SSLError as error:
                raise UnreachableError(f"the TLS connection broke ({error.reason})") from None
            if not data:
                raise UnreachableError("the connection was closed")
            self._plain += data


def checked(message: Message) -> Message:
    """The message, unless it is a refusal, which is raised."""
    if not isinstance(message, Refusal):
        return message
    if message.busy:
        raise BusyError(message.reason)
    raise (UnreachableError if message.retry else RefusedError)(message.reason)


def unexpected(message: Message) -> ProtocolError:
    return ProtocolError(f"a {type(message).__name__.lower()} message came out of turn")


def _unreachable(error: OSError) -> UnreachableError:
    if isinstance(error, TimeoutError):
        return UnreachableError(f"the connection was idle for {limits.IDLE_SECONDS:g} s")
    return UnreachableError(f"the connection broke: {describe(error)}")
