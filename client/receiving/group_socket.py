"""One socket that is a member of a multicast group, and all that the system is told or asked about it."""

import contextlib
import fcntl
import socket
import struct
import time
from array import array
from typing import NamedTuple

from hushcast.interfaces import LINUX, Interface
from hushcast.protocol.datagrams import NUMBER_AT

# From Linux's headers
_UDP_GRO = 104
_IP_MULTICAST_ALL = 49
_IPV6_MULTICAST_ALL = 29
_SIOCGSTAMP = 0x8906
_TIMEVAL = struct.Struct("LL")  # the kernel's own, whatever the C library's `time_t` is
_SO_ATTACH_FILTER = 26
_FILTER_STEP = struct.Struct("HBBI")  # an operation, the steps to skip if true and if false, and a value
_LOAD_BYTE = 0x30
_SHIFT_LEFT = 0x64
_SHIFT_RIGHT = 0x74
_AND = 0x54
_SAVE = 0x07
_ADD_SAVED = 0x0C
_IS_EQUAL = 0x15
_KEEP_BYTES = 0x06

_UDP_HEADER_BYTES = 8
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


class GroupSocket:
    """Receives a multicast group's datagrams, once it has joined.

    All methods but `leave` and `age_micros` may raise `OSError`.
    """

    def __init__(self, group: str, port: int, interface: Interface, buffer_bytes: int) -> None:
        address: tuple[str, int] | tuple[str, int, int, int]
        if ":" in group:
            self._ip = _IPV6
            address = (group, port, 0, interface.number)
            self._membership = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", interface.number)
        else:
            self._ip = _IPV4
            address = (group, port)
            self._membership = interface.ipv4_request(group)
        self.socket = sock = socket.socket(self._ip.family, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._tune(buffer_bytes)
            sock.bind(address)
        except OSError:
            sock.close()
            raise
        self.capacity = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _KERNEL_BYTES  # datagrams
        self.age_micros()  # the first question turns the kernel's timestamps on

    def join(self) -> None:
        self.socket.setsockopt(self._ip.level, self._ip.join, self._membership)

    def leave(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.setsockopt(self._ip.level, self._ip.leave, self._membership)

    def age_micros(self) -> int:
        """How long ago the datagram last read reached this machine, or 0 if the system does not say."""
        if LINUX:
            with contextlib.suppress(OSError):
                stamp = fcntl.ioctl(self.socket, _SIOCGSTAMP, bytes(_TIMEVAL.size))
                seconds, micros = _TIMEVAL.unpack(stamp)
                return max(0, time.time_ns() // 1000 - int(seconds * 1_000_000 + micros))
        return 0

    def keep_only(self, index: int, sockets: int, run_bits: int) -> None:
        """Have Linux drop a datagram unless `(number >> run_bits) % sockets == index`, for 2ⁿ sockets."""
        low_byte = _UDP_HEADER_BYTES + NUMBER_AT
        steps = [
            (_LOAD_BYTE, 0, 0, low_byte + 1),
            (_SHIFT_LEFT, 0, 0, 8),
            (_SAVE, 0, 0, 0),
            (_LOAD_BYTE, 0, 0, low_byte),
            (_ADD_SAVED, 0, 0, 0),
            (_SHIFT_RIGHT, 0, 0, run_bits),
            (_AND, 0, 0, sockets - 1),
            (_IS_EQUAL, 0, 1, index),
            (_KEEP_BYTES, 0, 0, 2**32 - 1),
            (_KEEP_BYTES, 0, 0, 0),
        ]
        program = array("B", b"".join(_FILTER_STEP.pack(*step) for step in steps))
        address, _ = program.buffer_info()
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), address))

    def _tune(self, buffer_bytes: int) -> None:
        """Set the options that we can do without."""
        for halvings in range(buffer_bytes.bit_length()):  # macOS refuses a size that Linux would cut down
            with contextlib.suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes >> halvings)
                break
        if LINUX:
            options = [(socket.IPPROTO_UDP, _UDP_GRO, 1), (self._ip.level, self._ip.all_groups, 0)]
        else:
            options = [(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)]
        for option in options:
            with contextlib.suppress(OSError):
                self.socket.setsockopt(*option)
