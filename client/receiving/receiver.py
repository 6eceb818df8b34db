"""Reads the group's datagrams, in the order in which they came.

The socket is polled, not watched: waking for each datagram would cost more than the datagram does. One read
may bring many datagrams (`UDP_GRO`), and since all have one size they land as the lines of a matrix.

Many systems allow a socket only 2 ms' worth of a fast link. A receiver can then `widen` to several sockets,
which take runs of datagrams in rotation.
"""

import contextlib
import mmap
import select
import time
from functools import partial

from hushcast.client.receiving.group_socket import GroupSocket
from hushcast.interfaces import LINUX, Interface
from hushcast.protocol.datagrams import DatagramBuffer

BUFFER_BYTES = 8 << 20  # asked for; the system may grant less

_DRAIN_BYTES = 1 << 21
_LARGEST_READ = 1 << 16
_MOST_STRAYS = 1024  # in one drain
_WIDE_SOCKETS = 8
_AMPLE_WINDOW = 1024  # datagrams
_RUN_SHARE = 0.75  # of a socket's capacity; an offload batch may reach beyond the end of a run


class Receiver:
    """A member of a multicast group on one interface. Raises `OSError` if it cannot join."""

    def __init__(self, group: str, port: int, interface: Interface, buffer_bytes: int = BUFFER_BYTES) -> None:
        self._open = partial(GroupSocket, group, port, interface, buffer_bytes)
        self._sockets = [first := self._open()]
        try:
            first.join()
        except OSError:
            self.close()
            raise
        self._last_read = 0  # the index of a socket
        self._may_widen = LINUX and first.capacity < _AMPLE_WINDOW
        self.window = first.capacity  # how many datagrams in a row can wait to be read
        self.strays = 0  # reads of the wrong size
        self._buffer = memoryview(mmap.mmap(-1, _DRAIN_BYTES + _LARGEST_READ, mmap.MAP_PRIVATE))
        self._datagrams: DatagramBuffer | None = None
        self._arrival_micros = 0

    def drain(self, datagram_bytes: int) -> tuple[DatagramBuffer, bool]:
        """The datagrams that wait, valid until the next call, and whether more may be waiting."""
        filled = 0
        most_strays = self.strays + _MOST_STRAYS
        more_wait = False
        for index in self._sockets_to_read():
            self._last_read = index
            receive = self._sockets[index].socket.recv_into
            try:
                while filled < _DRAIN_BYTES and self.strays < most_strays:
                    size = receive(self._buffer[filled:])
                    if size and size % datagram_bytes == 0:
                        filled += size
                    else:
                        self.strays += 1
            except OSError:  # this socket is empty
                continue
            more_wait = True
            break
        if self._datagrams is None or self._datagrams.datagram_bytes != datagram_bytes:
            self._datagrams = DatagramBuffer(self._buffer, datagram_bytes)
        self._datagrams.count = filled // datagram_bytes
        return self._datagrams, more_wait

    def widen(self) -> None:
        """Make a small `window` several times as large, if the system allows that."""
        if not self._may_widen:
            return
        self._may_widen = False
        first = self._sockets[0]
        run_bits = max(1, int(first.capacity * _RUN_SHARE)).bit_length() - 1
        try:
            for index in range(1, _WIDE_SOCKETS):
                self._sockets.append(each := self._open())
                each.keep_only(index, _WIDE_SOCKETS, run_bits)
            for each in self._sockets[1:]:
                each.join()
            first.keep_only(0, _WIDE_SOCKETS, run_bits)
        except OSError:
            while len(self._sockets) > 1:
                self._sockets.pop().socket.close()
            return
        # No socket may hold parts of two runs, wherever in a run or an offload batch the window begins.
        self.window = (_WIDE_SOCKETS - 2) << run_bits

    def last_arrival_micros(self) -> int:
        """When the datagram last read reached this machine, by a clock that is never set.

        Our own lateness must not look like a queue, so the kernel's stamp is used.
        """
        age_micros = self._sockets[self._last_read].age_micros()
        self._arrival_micros = max(self._arrival_micros, time.monotonic_ns() // 1000 - age_micros)
        return self._arrival_micros

    def rejoin(self) -> None:
        """Tell the switches again that we want the group. The system does that only for its first member."""
        for each in self._sockets:
            each.leave()
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.join()

    def close(self) -> None:
        for each in self._sockets:
            each.socket.close()

    def _sockets_to_read(self) -> list[int]:
        """From the socket that was read last to the furthest that has something, with none left out."""
        count = len(self._sockets)
        if count == 1:
            return [0]
        poll = select.poll()
        for each in self._sockets:
            poll.register(each.socket, select.POLLIN)
        readable = {descriptor for descriptor, _ in poll.poll(0)}
        indices = [(self._last_read + step) % count for step in range(count)]
        while indices and self._sockets[indices[-1]].socket.fileno() not in readable:
            indices.pop()
        return indices
