"""The socket that multicasts on one interface."""

import asyncio
import errno
import socket
import sys
from typing import NamedTuple

from hushcast.concurrency import wait_for_event
from hushcast.interfaces import LINUX, Interface
from hushcast.protocol.sums import Bytes

_UDP_SEGMENT = 103  # from Linux's headers: the kernel cuts one large write into datagrams
_BATCH_BYTES = 65_000  # what one system call takes
_BATCH_DATAGRAMS = 64  # likewise
_FULL_SOCKET_SECONDS = 1.0  # that we wait for room in the socket
_MOST_WAITS = 2
_NO_OFFLOAD = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT)


class Route(NamedTuple):
    """Where the multicast must go to reach some clients."""

    interface: Interface
    group: str
    port: int


class Sender:
    """Puts datagrams on one route, many to a system call where the system can do that."""

    def __init__(self, route: Route, ttl: int, datagram_bytes: int) -> None:
        interface, group, port = route
        ipv6 = ":" in group
        self._to = (group, port, 0, interface.number) if ipv6 else (group, port)
        self._socket = sock = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            if ipv6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.number)
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            else:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface.ipv4_sending_request())
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        except OSError:
            sock.close()
            raise
        self.error: OSError | None = None  # why the last write failed, if it did
        segment = datagram_bytes.to_bytes(2, sys.byteorder)
        self._batching = [(socket.IPPROTO_UDP, _UDP_SEGMENT, segment)]
        self._batch_bytes = (
            min(_BATCH_DATAGRAMS, _BATCH_BYTES // datagram_bytes) * datagram_bytes if LINUX else 0
        )

    async def send(self, datagrams: Bytes) -> int:
        """Send a datagram a line, and return the bytes that the system took.

        What it refuses is lost, like a datagram on a full link, and is repaired like one. A route that stays
        dead shows in the clients' reports.
        """
        size = datagrams.shape[1]
        data = datagrams.data.cast("B")
        start = sent_bytes = waits = 0
        while start < len(data):
            part = data[start : start + (self._batch_bytes or size)]
            try:
                sent_bytes += self._socket.sendmsg(
                    [part], self._batching if len(part) > size else (), 0, self._to
                )
                self.error = None
            except BlockingIOError:
                if waits < _MOST_WAITS:
                    waits += 1
                    await self._wait_until_writable()
                    continue
            except OSError as error:
                if len(part) > size and error.errno in _NO_OFFLOAD:
                    self._batch_bytes = 0  # single datagrams need no offload, and may be fragmented
                    continue
                self.error = error.with_traceback(None)
            start += len(part)
            waits = 0
        return sent_bytes

    def close(self) -> None:
        self._socket.close()

    async def _wait_until_writable(self) -> None:
        loop = asyncio.get_running_loop()
        writable = asyncio.Event()
        loop.add_writer(self._socket, writable.set)
        try:
            await wait_for_event(writable, _FULL_SOCKET_SECONDS)
        finally:
            loop.remove_writer(self._socket)
