"""Reads the group's datagrams, in the order in which they came.

The socket is polled, not watched: waking for each datagram would cost more than the datagram does. One read
may bring many datagrams (`UDP_GRO`), and since all have one size they land as the lines of a matrix.

Many systems allow a socket only 2 ms' worth of a fast link. A receiver can then `widen` to several sockets,
which take runs of datagrams by turns.
"""

import contextlib
import mmap
import select
import time
from functools import partial

from hushcast.client.receiving.group_socket import GroupSocket
from hushcast.interfaces import LINUX, Interface
from hushcast.protocol.datagrams import Tray

BUFFER_BYTES = 8 << 20  # asked for; the system may grant less

_DRAIN_BYTES, _LARGEST_READ = 1 << 21, 1 << 16
_MOST_STRAYS = 1024  # in one drain
_WIDE_SOCKETS = 8
_AMPLE_WINDOW = 1024  # datagrams
_RUN_SHARE = 0.75  # of a socket's capacity; an offload batch may reach beyond the end of a run


class Receiver:
    """A member of a multicast group on one interface. Raises `OSError` if it cannot join."""

    def __init__(self, group: str, port: int, interface: Interface, buffer_bytes: int = BUFFER_BYTES) -> None:
        self._open = partial(GroupSocket, group, port, interface, buffer_bytes)
        self._members = [first := self._open()]  # by turn
        try:
            first.join()
        except OSError:
            self.close()
            raise
        self._turn = 0  # of the socket that was read last
        self._may_widen = LINUX and first.capacity < _AMPLE_WINDOW
        self.window = first.capacity  # how many datagrams in a row can wait to be read
        self.strays = 0  # reads of the wrong size
        self._buffer = memoryview(mmap.mmap(-1, _DRAIN_BYTES + _LARGEST_READ, mmap.MAP_PRIVATE))
        self._tray: Tray | None = None
        self._arrival_micros = 0

    def drain(self, datagram_bytes: int) -> tuple[Tray, bool]:
        """The datagrams that wait, valid until the next call, and whether more may be waiting."""
        view, filled, most_strays, more_wait = self._buffer, 0, self.strays + _MOST_STRAYS, False
        for turn in self._turns_to_read():
            self._turn, receive = turn, self._members[turn].socket.recv_into
            try:
                while filled < _DRAIN_BYTES and self.strays < most_strays:
                    size = receive(view[filled:])
                    if size and size % datagram_bytes == 0:
                        filled += size
                    else:
                        self.strays += 1
            except OSError:  # this socket is empty
                continue
            more_wait = True
            break
        if self._tray is None or self._tray.datagram_bytes != datagram_bytes:
            self._tray = Tray(view, datagram_bytes)
        self._tray.count = filled // datagram_bytes
        return self._tray, more_wait

    def widen(self) -> None:
        """Make a small `window` several times as large, if the system allows that."""
        if not self._may_widen:
            return
        self._may_widen, first = False, self._members[0]
        run_bits = max(1, int(first.capacity * _RUN_SHARE)).bit_length() - 1
        try:
            for turn in range(1, _WIDE_SOCKETS):
                self._members.append(member := self._open())
                member.keep_only(turn, _WIDE_SOCKETS, run_bits)
            for member in self._members[1:]:
                member.join()
            first.keep_only(0, _WIDE_SOCKETS, run_bits)
        except OSError:
            while len(self._members) > 1:
                self._members.pop().socket.close()
            return
        # No socket may hold parts of two runs, wherever in a run or an offload batch the window begins.
        self.window = (_WIDE_SOCKETS - 2) << run_bits

    def last_arrival_micros(self) -> int:
        """When the datagram last read reached this machine, by a clock that is never set.

        Our own lateness must not look like a queue, so the kernel's stamp is used.
        """
        age_micros = self._members[self._turn].age_micros()
        self._arrival_micros = max(self._arrival_micros, time.monotonic_ns() // 1000 - age_micros)
        return self._arrival_micros

    def rejoin(self) -> None:
        """Tell the switches again that we want the group. The system does that only for its first member."""
        for member in self._members:
            member.leave()
        for member in self._members:
            with contextlib.suppress(OSError):
                member.join()

    def close(self) -> None:
        for member in self._members:
            member.socket.close()

    def _turns_to_read(self) -> list[int]:
        """From the socket that was read last to the furthest that has something, with none left out."""
        count = len(self._members)
        if count == 1:
            return [0]
        poll = select.poll()
        for member in self._members:
            poll.register(member.socket, select.POLLIN)
        readable = {descriptor for descriptor, _ in poll.poll(0)}
        turns = [(self._turn + step) % count for step in range(count)]
        while turns and self._members[turns[-1]].socket.fileno() not in readable:
            turns.pop()
        return turns
