"""The socket that listens to the group.

It is polled, not watched: waking for each datagram would cost more than the datagram does. One read
may bring many datagrams (`UDP_GRO`), and since all have one size they land as the lines of a matrix.
"""

import contextlib
import fcntl
import socket
import struct
import time

import numpy as np

from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.interfaces import LINUX, Interface

BUFFER_BYTES = 8 << 20  # asked for; the system may grant less
_UDP_GRO, _IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL, _SIOCGSTAMP = 104, 49, 29, 0x8906
_TIMEVAL = struct.Struct("ll")
_DRAIN_BYTES, _LARGEST_READ = 1 << 21, 1 << 16
_MOST_STRAYS = 1024  # in one drain
_KERNEL_BYTES = 2304  # what one datagram takes of a socket's buffer on Linux


class Receiver:
    def __init__(self, group: str, port: int, interface: Interface, buffer_bytes: int = BUFFER_BYTES) -> None:
        ipv6 = ":" in group
        self._socket = sock = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        if ipv6:
            self._level, self._join, self._drop = (
                socket.IPPROTO_IPV6,
                socket.IPV6_JOIN_GROUP,
                socket.IPV6_LEAVE_GROUP,
            )
            self._membership = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", interface.number)
        else:
            self._level, self._join, self._drop = (
                socket.IPPROTO_IP,
                socket.IP_ADD_MEMBERSHIP,
                socket.IP_DROP_MEMBERSHIP,
            )
            self._membership = interface.ipv4_request(group)
        optional = [(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)]
        if LINUX:
            only_ours = _IPV6_MULTICAST_ALL if ipv6 else _IP_MULTICAST_ALL
            optional += [(socket.IPPROTO_UDP, _UDP_GRO, 1), (self._level, only_ours, 0)]
        else:
            optional += [(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)]
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            for option in optional:
                with contextlib.suppress(OSError):
                    sock.setsockopt(*option)
            sock.bind((group, port, 0, interface.number) if ipv6 else (group, port))
            sock.setsockopt(self._level, self._join, self._membership)
        except OSError:
            sock.close()
            raise
        self.window = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _KERNEL_BYTES
        self.strays = 0  # reads of the wrong size
        self._buffer = np.empty(_DRAIN_BYTES + _LARGEST_READ, np.uint8)
        self.arrival()  # the first question turns the kernel's timestamps on

    def drain(self, datagram_bytes: int) -> tuple[Bytes, bool]:
        """The datagrams that wait, valid until the next call, and whether more may be waiting."""
        view, receive = self._buffer.data, self._socket.recv_into
        filled, most_strays, more = 0, self.strays + _MOST_STRAYS, True
        try:
            while filled < _DRAIN_BYTES:
                size = receive(view[filled:])
                if size and not size % datagram_bytes:
                    filled += size
                    continue
                self.strays += 1
                if self.strays >= most_strays:
                    break
        except OSError:
            more = False
        return self._buffer[:filled].reshape(-1, datagram_bytes), more

    def arrival(self) -> int:
        """When the datagram last read reached this machine, in microseconds: our own lateness is no queue."""
        if LINUX:
            with contextlib.suppress(OSError):
                seconds, micros = _TIMEVAL.unpack(
                    fcntl.ioctl(self._socket, _SIOCGSTAMP, bytes(_TIMEVAL.size))
                )
                return int(seconds * 1_000_000 + micros)
        return time.time_ns() // 1000

    def rejoin(self) -> None:
        """Tell the switches again that we want the group."""
        for option in (self._drop, self._join):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(self._level, option, self._membership)

    def close(self) -> None:
        self._socket.close()
