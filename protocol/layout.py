"""Where rows lie in the broadcast.

The broadcast is one stream of bytes, with the rows end to end. It is cut into blocks, the unit of
repair, and a block into symbols, one a datagram. The part of a row within one block is a slice. Each
slice is sealed alone and ends in its tag, so a block can be opened without any other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hushcast.interfaces import USUAL_MTU
from hushcast.protocol import limits
from hushcast.protocol.datagrams import HEADER_BYTES
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import TAG_BYTES

# About 1 MB. The unluckiest client's share of losses comes closer to the mean as blocks grow, while
# RaptorQ slows down: it decoded 335 MB/s at 46 symbols, 259 at 736 and 237 at 2,944.
BLOCK_SYMBOLS = 720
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


@dataclass(frozen=True)
class Layout:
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
        """How many symbols a block has; only the last has fewer than `BLOCK_SYMBOLS`."""
        all_symbols = math.ceil(self.stream_bytes / self.symbol_bytes)
        return min(BLOCK_SYMBOLS, all_symbols - block * BLOCK_SYMBOLS)

    def slices(self, row: Row) -> Iterator[Slice]:
        """A row's slice in each block that it crosses."""
        block, at = divmod(row.position, self.block_bytes)
        start = 0
        while start < row.length:
            end = min(row.length, start + self.block_bytes - at - TAG_BYTES)
            if end > start:  # else the block has no room for more than a tag
                yield Slice(block, at, start, end)
                start = end
            block, at = block + 1, 0

    def end(self, row: Row) -> int:
        """The position just after a row."""
        *_, last = self.slices(row)
        return last.block * self.block_bytes + last.at + last.sealed_bytes
