"""The socket that listens to the group.

It is polled, not watched: waking for each datagram would cost more than the datagram does. One read
may bring many datagrams (`UDP_GRO`), and since all have one size they land as the lines of a matrix.
"""

import contextlib
import fcntl
import mmap
import socket
import struct
import time
from typing import NamedTuple

from hushcast.interfaces import LINUX, Interface
from hushcast.protocol.datagrams import Tray

BUFFER_BYTES = 8 << 20  # asked for; the system may grant less

# From Linux's headers
_UDP_GRO = 104
_IP_MULTICAST_ALL = 49
_IPV6_MULTICAST_ALL = 29
_SIOCGSTAMP = 0x8906
_TIMEVAL = struct.Struct("ll")

_DRAIN_BYTES, _LARGEST_READ = 1 << 21, 1 << 16
_MOST_STRAYS = 1024  # in one drain
_KERNEL_BYTES = 2304  # what one datagram takes of a socket's buffer on Linux


class _Family(NamedTuple):
    """The socket options that differ between IPv4 and IPv6."""

    family: int
    level: int
    join: int
    leave: int
    all_groups: int


_IPV4 = _Family(
    socket.AF_INET, socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.IP_DROP_MEMBERSHIP, _IP_MULTICAST_ALL
)
_IPV6 = _Family(
    socket.AF_INET6, socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, socket.IPV6_LEAVE_GROUP, _IPV6_MULTICAST_ALL
)


class Receiver:
    """A member of a multicast group on one interface. Raises `OSError` if it cannot join."""

    def __init__(self, group: str, port: int, interface: Interface, buffer_bytes: int = BUFFER_BYTES) -> None:
        address: tuple[str, int] | tuple[str, int, int, int]
        if ":" in group:
            self._ip, address = _IPV6, (group, port, 0, interface.number)
            self._membership = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", interface.number)
        else:
            self._ip, address = _IPV4, (group, port)
            self._membership = interface.ipv4_request(group)
        self._socket = sock = socket.socket(self._ip.family, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._tune(buffer_bytes)
            sock.bind(address)
            sock.setsockopt(self._ip.level, self._ip.join, self._membership)
        except OSError:
            sock.close()
            raise
        self.window = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _KERNEL_BYTES  # datagrams
        self.strays = 0  # reads of the wrong size
        self._buffer = memoryview(mmap.mmap(-1, _DRAIN_BYTES + _LARGEST_READ, mmap.MAP_PRIVATE))
        self._tray: Tray | None = None
        self._arrival_micros = 0
        self.last_arrival_micros()  # the first question turns the kernel's timestamps on

    def drain(self, datagram_bytes: int) -> tuple[Tray, bool]:
        """The datagrams that wait, valid until the next call, and whether more may be waiting."""
        view, receive = self._buffer, self._socket.recv_into
        filled, most_strays, more_wait = 0, self.strays + _MOST_STRAYS, True
        try:
            while filled < _DRAIN_BYTES and self.strays < most_strays:
                size = receive(view[filled:])
                if size and size % datagram_bytes == 0:
                    filled += size
                else:
                    self.strays += 1
        except OSError:
            more_wait = False
        if self._tray is None or self._tray.datagram_bytes != datagram_bytes:
            self._tray = Tray(view, datagram_bytes)
        self._tray.count = filled // datagram_bytes
        return self._tray, more_wait

    def last_arrival_micros(self) -> int:
        """When the datagram last read reached this machine, by a clock that is never set.

        Our own lateness must not look like a queue, so the kernel's stamp is used. That is in wall time.
        """
        age_micros = 0
        if LINUX:
            with contextlib.suppress(OSError):
                seconds, micros = _TIMEVAL.unpack(
                    fcntl.ioctl(self._socket, _SIOCGSTAMP, bytes(_TIMEVAL.size))
                )
                age_micros = max(0, time.time_ns() // 1000 - (seconds * 1_000_000 + micros))
        self._arrival_micros = max(self._arrival_micros, time.monotonic_ns() // 1000 - age_micros)
        return self._arrival_micros

    def rejoin(self) -> None:
        """Tell the switches again that we want the group."""
        for option in (self._ip.leave, self._ip.join):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(self._ip.level, option, self._membership)

    def close(self) -> None:
        self._socket.close()

    def _tune(self, buffer_bytes: int) -> None:
        """Set the options that we can do without."""
        options = [(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)]
        if LINUX:
            options += [(socket.IPPROTO_UDP, _UDP_GRO, 1), (self._ip.level, self._ip.all_groups, 0)]
        else:
            options += [(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)]
        for option in options:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(*option)
