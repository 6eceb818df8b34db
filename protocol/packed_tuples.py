"""Long sequences of wants and extents, in a fifth of the memory that their tuples would take."""

import operator
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, islice, repeat
from typing import Any, ClassVar, Generic, Self, TypeVar, cast, overload

from hushcast.protocol.messages import Want

PlainWant = tuple[int, int, int]
_Named = TypeVar("_Named", bound=tuple[int, ...])
_Plain = TypeVar("_Plain", bound=tuple[int, ...])


class PackedTuples(Sequence[_Named], Generic[_Named, _Plain]):
    """Named tuples of numbers, end to end in one array. It equals any sequence of those."""

    __slots__ = ("_numbers",)
    item_type: ClassVar[Any]

    def __init__(self, items: Iterable[_Plain] = ()) -> None:
        """Raises `OverflowError` for a number that does not fit 64 bits."""
        self._numbers: array[int] = (
            items._numbers if type(items) is type(self) else array("q", chain.from_iterable(items))
        )

    def __len__(self) -> int:
        return len(self._numbers) // len(self.item_type._fields)

    @overload
    def __getitem__(self, place: int) -> _Named: ...

    @overload
    def __getitem__(self, place: slice) -> list[_Named]: ...

    def __getitem__(self, place: int | slice) -> _Named | list[_Named]:
        width = len(self.item_type._fields)
        if isinstance(place, slice):
            return list(map(self.item_type, *(column[place] for column in self.columns())))
        start = range(0, len(self._numbers), width)[place]
        return cast(_Named, self.item_type(*self._numbers[start : start + width]))

    def __iter__(self) -> Iterator[_Named]:
        return map(tuple.__new__, repeat(self.item_type), self.plain())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self)})"

    def plain(self, first: int = 0, end: int | None = None) -> Iterator[_Plain]:
        """The items between two places as plain tuples, which are quicker to make."""
        width = len(self.item_type._fields)
        numbers = iter(memoryview(self._numbers)[first * width : None if end is None else end * width])
        return cast(Iterator[_Plain], zip(*[numbers] * width, strict=True))

    def columns(self) -> list[memoryview]:
        """For each field, its values."""
        width = len(self.item_type._fields)
        return [memoryview(self._numbers)[field::width] for field in range(width)]

    def only(self, choices: Iterable[bool]) -> Self:
        """The items for which the choice in the same place is true."""
        chosen = list(choices)
        return self if all(chosen) else type(self)(compress(self.plain(), chosen))

    def sorted(self) -> Self:
        is_sorted = all(map(operator.le, self.plain(), islice(self.plain(), 1, None)))
        return self if is_sorted else type(self)(sorted(self.plain()))


class Wants(PackedTuples[Want, PlainWant]):
    """The wants of a request, of which there may be 200,000."""

    __slots__ = ()
    item_type = Want

    def total_bytes(self) -> int:
        _, starts, ends = self.columns()
        return sum(ends) - sum(starts)

    @classmethod
    def joined(cls, parts: Iterable[PlainWant]) -> Self:
        """The same bytes, with each part that continues the one before joined to it."""
        return cls(_joined(parts))


def _joined(parts: Iterable[PlainWant]) -> Iterator[PlainWant]:
    content = 0
    start = 0
    end = 0
    for next_content, next_start, next_end in parts:
        if next_content != content or next_start != end:
            if start < end:
                yield content, start, end
            content = next_content
            start = next_start
        end = next_end
    if start < end:
        yield content, start, end
