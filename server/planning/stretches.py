"""A stretch is the unit of a plan: one index code, over as many bytes of each of its messages."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from hushcast.coding import Plan, gf2
from hushcast.protocol.extents import ExtentIndex, Extents
from hushcast.protocol.messages import Extent


class Frame(Protocol):
    """Compressed bytes, which are kept somewhere until they are sent."""

    @property
    def length(self) -> int: ...

    def read(self, start: int, end: int) -> bytes: ...


class Stretch(NamedTuple):
    """An index code over `length` bytes of each of some demands.

    `messages[j]` are the bytes that column j of the code stands for, and `readers[i]` is the client that
    adds up the rows `code.reads[i]`. A stretch with a `frame` is one row, which inflates to its one message.
    In masked mode, each of `patterns` has the rows to which one key stream is added.

    A stretch that is `to_compress` is one uncoded row, which is compressed only when its turn comes. One that
    `continues` is a later piece of a stretch that was cut between segments.
    """

    length: int
    messages: Sequence[Sequence[Extent]]
    readers: Sequence[int]
    code: Plan
    frame: Frame | None = None
    patterns: tuple[int, ...] = ()
    to_compress: bool = False
    continues: bool = False

    @classmethod
    def of_one_row(
        cls, length: int, extents: Sequence[Extent], reader_mask: int, frame: Frame | None = None
    ) -> "Stretch":
        readers = gf2.ones(reader_mask)
        code = Plan(rows=((0,),), reads=((0,),) * len(readers), T=1, k=1, lower_bound=1, messages=1)
        return cls(length, [extents], readers, code, frame)

    def row_extents(self) -> list[Extents]:
        return [Extents.joined(self.messages[column] for column in row) for row in self.code.rows]

    def with_independent_rows(self) -> "Stretch":
        """The same sums from as few rows as they have rank, of which a client may have to read all."""
        return self._replace(code=self.code.conventional())

    def split(self, at: int) -> tuple["Stretch", "Stretch"]:
        """The same code over the first `at` bytes of each message, and over the rest. Not for a frame."""
        pieces = Pieces(self)
        return pieces.take(at), pieces.take(self.length - at)._replace(continues=self.continues)

    def renumbered(self, clients: Sequence[int]) -> "Stretch":
        """The same stretch, with `clients[i]` in the place of client i."""
        return self._replace(readers=[clients[reader] for reader in self.readers])


class Pieces:
    """Cuts a stretch into pieces, each of which is the same code over the next bytes of its messages."""

    def __init__(self, stretch: Stretch) -> None:
        self.stretch = stretch
        self.length_left = stretch.length

    def take(self, length: int) -> Stretch:
        piece = self._peek(min(length, self.length_left))
        self.length_left -= piece.length
        return piece

    def rest(self) -> Stretch:
        return self._peek(self.length_left)

    def _peek(self, length: int) -> Stretch:
        if length == self.stretch.length:
            return self.stretch
        start = self.stretch.length - self.length_left
        messages = [Extents(index.within(start, start + length)) for index in self._indices]
        return self.stretch._replace(length=length, messages=messages, continues=start > 0)

    @cached_property
    def _indices(self) -> list[ExtentIndex]:
        return list(map(ExtentIndex, self.stretch.messages))


def message_bytes(stretches: Iterable[Stretch]) -> int:
    """What the stretches carry, before coding and compression."""
    return sum(sum(Extents(message).columns()[-1]) for each in stretches for message in each.messages)


def payload_bytes(stretches: Iterable[Stretch]) -> int:
    return sum(stretch.code.T_k * stretch.length for stretch in stretches)
