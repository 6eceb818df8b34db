"""Where rows lie in the broadcast.

The broadcast is one stream of bytes, with the rows end to end. It is cut into blocks, the unit of
repair, and a block into symbols, one a datagram. The part of a row within one block is a slice. Each
slice is sealed alone and ends in its tag, so a block can be opened without any other.

A stream may grow by segments. Each begins with a new block, and has a `Layout` that ends where it ends.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hushcast.content.spans import Spans
from hushcast.interfaces import USUAL_MTU
from hushcast.protocol import limits
from hushcast.protocol.datagrams import HEADER_BYTES
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import TAG_BYTES

_IPV4_UDP_HEADER_BYTES = 28
_IPV6_UDP_HEADER_BYTES = 48


class Slice(NamedTuple):
    """Bytes `start` to `end` of a row, found from byte `at` of a block on."""

    block: int
    at: int
    start: int
    end: int

    @property
    def sealed_bytes(self) -> int:
        return self.end - self.start + TAG_BYTES


def datagram_bytes(mtu: int, ipv6: bool) -> int:
    """The largest datagram that needs no fragments. Jumbo frames are not assumed to pass a switch."""
    fits = min(mtu, USUAL_MTU) - (_IPV6_UDP_HEADER_BYTES if ipv6 else _IPV4_UDP_HEADER_BYTES)
    return max(limits.SMALLEST_DATAGRAM, fits - fits % limits.DATAGRAM_STEP)


class Layout(NamedTuple):
    """The sizes of a round's symbols and blocks, and where a row's slices lie in them."""

    datagram_bytes: int
    stream_bytes: int = 0

    @property
    def symbol_bytes(self) -> int:
        return self.datagram_bytes - HEADER_BYTES

    @property
    def block_bytes(self) -> int:
        return BLOCK_SYMBOLS * self.symbol_bytes

    @property
    def blocks(self) -> int:
        return math.ceil(self.stream_bytes / self.block_bytes)

    def symbols(self, block: int) -> int:
        """How many symbols a block has; only a segment's last has fewer than `BLOCK_SYMBOLS`."""
        all_symbols = math.ceil(self.stream_bytes / self.symbol_bytes)
        return min(BLOCK_SYMBOLS, all_symbols - block * BLOCK_SYMBOLS)

    def blocks_of(self, row: Row) -> range:
        """The blocks in which a row has a slice."""
        first, at = self._beginning(row)
        beyond_first = max(0, row.length - (self.block_bytes - at - TAG_BYTES))
        return range(first, first + 1 + math.ceil(beyond_first / (self.block_bytes - TAG_BYTES)))

    def slice_in(self, row: Row, block: int) -> Slice:
        """A row's slice in one of its blocks."""
        first, at = self._beginning(row)
        end = (block - first + 1) * (self.block_bytes - TAG_BYTES) - at
        start = max(0, end - (self.block_bytes - TAG_BYTES))
        return Slice(block, at if block == first else 0, start, min(end, row.length))

    def slices(self, row: Row) -> Iterator[Slice]:
        """A row's slice in each block that it crosses."""
        return (self.slice_in(row, block) for block in self.blocks_of(row))

    def end(self, row: Row) -> int:
        """The position just after a row."""
        last = self.slice_in(row, self.blocks_of(row)[-1])
        return last.block * self.block_bytes + last.at + last.sealed_bytes

    def _beginning(self, row: Row) -> tuple[int, int]:
        """The block of a row's first slice, and its place there. A rest that fits only a tag is skipped."""
        block, at = divmod(row.position, self.block_bytes)
        return (block, at) if self.block_bytes - at > TAG_BYTES else (block + 1, 0)


class RowIndex:
    """Finds the rows that cross a block. It keeps nothing for each block, so a long row takes no more memory.

    The rows must be in the order of their positions, and not overlap. They are known by their indices.
    """

    def __init__(self, layout: Layout, rows: Sequence[Row]) -> None:
        self._layout = layout
        self.rows: list[Row] = []
        self._first_blocks: list[int] = []
        self._last_blocks: list[int] = []
        self.extend(rows)

    def extend(self, rows: Sequence[Row]) -> None:
        spans = list(map(self._layout.blocks_of, rows))
        self.rows += rows
        self._first_blocks += (each[0] for each in spans)
        self._last_blocks += (each[-1] for each in spans)

    def rows_in(self, block: int) -> range:
        return range(
            bisect.bisect_left(self._last_blocks, block), bisect.bisect_right(self._first_blocks, block)
        )

    def slices_in(self, block: int) -> list[tuple[int, Slice]]:
        """A block's slices, each with its row."""
        return [(row, self._layout.slice_in(self.rows[row], block)) for row in self.rows_in(block)]

    def blocks_of(self, rows: Iterable[int]) -> Spans:
        blocks = Spans()
        for row in rows:
            blocks.add(self._first_blocks[row], self._last_blocks[row] + 1)
        return blocks
