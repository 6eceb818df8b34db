"""A stretch is the unit of a plan: one index code, over as many bytes of each of its messages."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from hushcast.coding import Plan, gf2
from hushcast.protocol.extents import Extents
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
    """

    length: int
    messages: Sequence[Sequence[Extent]]
    readers: Sequence[int]
    code: Plan
    frame: Frame | None = None
    patterns: tuple[int, ...] = ()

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
        return self._between(0, at), self._between(at, self.length)

    def _between(self, start: int, end: int) -> "Stretch":
        messages = [
            [
                Extent(low - start, content, offset + low - at, high - low)
                for at, content, offset, length in message
                if (low := max(at, start)) < (high := min(at + length, end))
            ]
            for message in self.messages
        ]
        return self._replace(length=end - start, messages=messages)

    def renumbered(self, clients: Sequence[int]) -> "Stretch":
        """The same stretch, with `clients[i]` in the place of client i."""
        return self._replace(readers=[clients[reader] for reader in self.readers])


def payload_bytes(stretches: Iterable[Stretch]) -> int:
    return sum(stretch.code.T_k * stretch.length for stretch in stretches)
