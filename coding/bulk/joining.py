"""Joins cliques end to end into longer rows.

A row costs a tag, and a key in the grant of each reader. A message that goes on from one clique into the next
is also one piece in a joined row, and so one read from the disk. But a reader must be able to cancel all of
its row, and may have to fetch it all, so only cliques with much the same readers are joined.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hushcast.coding.bulk.messages import Audience, Clique, Message

_LEAST_WANTED_SHARE = 0.5  # of a row, by its average reader


class Piece(NamedTuple):
    """The next `length` bytes of a message, added into a row from the row's byte `at` on."""

    at: int
    message: int
    length: int


class JoinedRow:
    """Some cliques, one after the other. Each of its `readers` wants or holds every message in it."""

    def __init__(self) -> None:
        self.length = self.readers = 0
        self._cliques: list[Clique] = []
        self._insiders = -1
        self._wanted_bytes = 0  # summed over the readers

    def may_append(self, clique: Clique, audience: Audience, longest: int) -> bool:
        length = self.length + clique.length
        readers = self.readers | audience.readers
        wanted_bytes = self._wanted_bytes + clique.length * audience.readers.bit_count()
        return (
            length <= longest
            and not readers & ~(self._insiders & audience.insiders)
            and wanted_bytes >= _LEAST_WANTED_SHARE * length * readers.bit_count()
        )

    def append(self, clique: Clique, audience: Audience) -> None:
        self._cliques.append(clique)
        self.length += clique.length
        self.readers |= audience.readers
        self._insiders &= audience.insiders
        self._wanted_bytes += clique.length * audience.readers.bit_count()

    def pieces(self) -> Iterator[Piece]:
        """A piece for each unbroken run of a message. Those of one message come in order."""
        starts: dict[int, int] = {}  # by running message
        at = 0
        for length, members in [*self._cliques, Clique(0, ())]:
            for message in sorted(starts.keys() - members):
                start = starts.pop(message)
                yield Piece(start, message, at - start)
            for message in members:
                starts.setdefault(message, at)
            at += length


def join_cliques(cliques: Sequence[Clique], messages: Sequence[Message], longest: int) -> list[JoinedRow]:
    """Rows that carry the cliques in their order. One that is over `longest` bytes is a single clique."""
    rows: list[JoinedRow] = []
    for clique in cliques:
        audience = Audience.of(clique.members, messages)
        if not (rows and rows[-1].may_append(clique, audience, longest)):
            rows.append(JoinedRow())
        rows[-1].append(clique, audience)
    return rows
