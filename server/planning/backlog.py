"""Holds the stretches of a plan that are in no segment yet, and says which go into the next.

The ticket names take turns, a segment each. Within a name, the turn goes to the client that has been served
least recently. The segment is filled with what that client reads, and first with what most others read too.
So latecomers take the rest of a transfer together with the others, and then the part that they missed.
However many come later, each client's turn comes again, so nobody starves.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator

from hushcast.protocol import limits
from hushcast.protocol.extents import Extents
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning.stretches import Pieces, Stretch

_PIECE_STEP_BYTES = 1 << 16  # a piece is a multiple of this long, so that rows stay worth their keys


class Backlog:
    """The unsent stretches of some clients, which are known by their numbers."""

    def __init__(self) -> None:
        self._tickets: dict[int, str] = {}  # by client
        self._turns: dict[
            str, dict[int, None]
        ] = {}  # the names in the order of their turns, and their clients
        self._queues: dict[int, deque[Pieces]] = {}  # by client, with the most read first
        self._turn: int | None = None  # the client whose turn it is
        self.bytes_left = Counter[int]()  # by client, of the rows that it reads

    @property
    def clients(self) -> list[int]:
        return list(self._tickets)

    def add(self, client: int, ticket: str) -> None:
        self._tickets[client] = ticket
        self._turns.setdefault(ticket, {})[client] = None
        self._queues[client] = deque()

    def remove(self, client: int) -> None:
        """What no other client reads goes with it."""
        if (ticket := self._tickets.pop(client, None)) is not None:
            del self._queues[client], self.bytes_left[client], self._turns[ticket][client]
            if not self._turns[ticket]:
                del self._turns[ticket]

    def replace(self, stretches: Iterable[Stretch]) -> None:
        """Take a new plan. The order of the turns stays."""
        self._queues = {client: deque() for client in self._tickets}
        self.bytes_left.clear()
        for stretch in sorted(stretches, key=lambda stretch: -len(set(stretch.readers))):
            pieces = Pieces(stretch)
            for client in set(stretch.readers):
                self._queues[client].append(pieces)
            for client, row_bytes in _read_bytes(stretch):
                self.bytes_left[client] += row_bytes

    def unsent(self, client: int) -> Wants:
        """All content in the stretches that a client has yet to read, whether it wants or holds that."""
        messages = (message for pieces in self._queues[client] for message in pieces.rest().messages)
        return Wants(part for message in messages for part in Extents(message).as_wants().plain())

    def end_turn(self) -> None:
        self._turn = None

    def take(self, size: int) -> Stretch | None:
        """The next piece, with about so many bytes in its rows. None if nothing is left."""
        if self._turn is None or not self.bytes_left[self._turn]:
            self._turn = self._next_turn()
        if self._turn is None:
            return None
        queue = self._queues[self._turn]
        while not queue[0].length_left:
            queue.popleft()
        stretch = queue[0].stretch
        step = limits.FRAME_BYTES if stretch.to_compress else _PIECE_STEP_BYTES
        piece = queue[0].take(step * math.ceil(size / stretch.code.T_k / step))
        for client, row_bytes in _read_bytes(piece):
            if client in self._tickets:
                self.bytes_left[client] -= row_bytes
                clients = self._turns[self._tickets[client]]
                clients[client] = clients.pop(client)
        return piece

    def _next_turn(self) -> int | None:
        for ticket, clients in self._turns.items():
            for client in filter(self.bytes_left.__getitem__, clients):
                self._turns[ticket] = self._turns.pop(ticket)
                return client
        return None


def _read_bytes(stretch: Stretch) -> Iterator[tuple[int, int]]:
    """Each reader, with the bytes of the rows that it adds up."""
    for client, rows in zip(stretch.readers, stretch.code.reads, strict=True):
        yield client, len(rows) * stretch.length
