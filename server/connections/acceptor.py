"""Accepts connections, no faster than there is room for them. The others wait in the system's queue.

A connection is pending until its client has a slot, and again while it is being closed.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import NamedTuple

from hushcast.concurrency import cancel_and_wait
from hushcast.errors import describe
from hushcast.protocol import limits
from hushcast.protocol.channel import RECORD_BYTES, Channel

log = logging.getLogger("hushcast")

IPV4_MAPPED = "::ffff:"  # how a socket for both families begins an IPv4 address
_ACCEPTS_AT_ONCE = 16
_PAUSE_SECONDS = 0.02  # of accepting, when there is no room
_GRACE_SECONDS = 3.0  # before a pending connection may be pushed out by a newer one
_PENALTY_SECONDS = 1.0  # for which one that never got a slot still counts against its address
_LOG_PERIOD_SECONDS = 60.0


class LogLimit:
    """Allows so many lines a minute on each subject, so that no peer can fill the server's log."""

    def __init__(self, lines: int) -> None:
        self._lines = lines
        self._logged = Counter[str]()
        self._period_ends = 0.0

    def allows(self, subject: str) -> bool:
        if (now := time.monotonic()) >= self._period_ends:
            self._logged = Counter()
            self._period_ends = now + _LOG_PERIOD_SECONDS
        self._logged[subject] += 1
        return self._logged[subject] <= self._lines


class _Pending(NamedTuple):
    """A connection that has no slot: where it is from, and since when it has been pending."""

    address: str
    since: float
    was_admitted: bool = False


class Acceptor:
    """Runs `serve` in a task for each connection, with the peer's address, and then closes it."""

    def __init__(
        self,
        listening: socket.socket,
        tls: ssl.SSLContext,
        most_pending: int,
        serve: Callable[[Channel, str], Awaitable[None]],
    ) -> None:
        self._listening = listening
        self._tls = tls
        self._most_pending = most_pending
        self._serve = serve
        self._connections: set[asyncio.Task[None]] = set()
        self._pending: dict[asyncio.Task[None] | None, _Pending] = {}  # the oldest first
        self._by_address = Counter[str]()  # of the pending connections that never had a slot
        self._log_limit = LogLimit(lines=1)

    @property
    def is_crowded(self) -> bool:
        return 2 * len(self._pending) > self._most_pending

    def accepted_at(self) -> float:
        """When the calling task's connection was accepted, or a later moment. It must be pending."""
        return self._pending[asyncio.current_task()].since

    async def run(self) -> None:
        """Accept until cancelled, and then end all connections."""
        try:
            with contextlib.suppress(OSError):  # so that those who came while we started share our first scan
                self._accept_waiting()
            while True:
                await _until_readable(self._listening)
                if len(self._pending) >= self._most_pending:
                    self._evict_one()
                    await asyncio.sleep(_PAUSE_SECONDS)
                    continue
                try:
                    self._accept_waiting()
                except OSError as error:
                    if self._log_limit.allows("accept"):
                        log.warning("clients have to queue, as none can be accepted: %s", describe(error))
                    await asyncio.sleep(_PAUSE_SECONDS)
        finally:
            self._listening.close()
            await cancel_and_wait(list(self._connections))

    @contextlib.contextmanager
    def admitted(self) -> Iterator[None]:
        """Within this, the calling task's connection is not pending."""
        task = asyncio.current_task()
        address = self._pending.pop(task).address
        self._forget(address)
        try:
            yield
        finally:
            self._pending[task] = _Pending(address, time.monotonic(), was_admitted=True)

    def _accept_waiting(self) -> None:
        with contextlib.suppress(BlockingIOError, ConnectionError):
            for _ in range(min(_ACCEPTS_AT_ONCE, self._most_pending - len(self._pending))):
                sock, (host, *_) = self._listening.accept()
                address = host.removeprefix(IPV4_MAPPED)
                if self._by_address[address] >= limits.PENDING_PER_ADDRESS:
                    sock.close()  # before any TLS, which is what a flood would cost us
                    continue
                task = asyncio.create_task(self._run_connection(sock, address))
                self._connections.add(task)
                self._pending[task] = _Pending(address, time.monotonic())
                self._by_address[address] += 1
                task.add_done_callback(partial(self._on_ended, sock))

    async def _run_connection(self, sock: socket.socket, address: str) -> None:
        with contextlib.suppress(OSError):
            reader, writer = await asyncio.open_connection(sock=sock, limit=RECORD_BYTES)
            channel = Channel(reader, writer, self._tls)
            try:
                await self._serve(channel, address)
            finally:
                await channel.close()

    def _on_ended(self, sock: socket.socket, task: asyncio.Task[None]) -> None:
        sock.close()  # if the task was cancelled before it began
        self._connections.remove(task)
        address, _, was_admitted = self._pending.pop(task)
        if not was_admitted:
            asyncio.get_running_loop().call_later(_PENALTY_SECONDS, self._forget, address)

    def _forget(self, address: str) -> None:
        self._by_address[address] -= 1
        if not self._by_address[address]:
            del self._by_address[address]

    def _evict_one(self) -> None:
        """Of those that have had their time, the oldest from the address that has the most."""
        since = time.monotonic() - _GRACE_SECONDS
        overdue = {task: each for task, each in self._pending.items() if task and each.since < since}
        if overdue:
            task = max(overdue, key=lambda task: self._by_address[overdue[task].address])
            self._pending[task] = overdue[task]._replace(since=time.monotonic())
            task.cancel()


async def _until_readable(sock: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    readable = asyncio.Event()
    loop.add_reader(sock, readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(sock)
