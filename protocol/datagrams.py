"""Datagrams, built and read a batch at a time so that Python stays out of the per-datagram path.

All datagrams of a round have one size: a 16-byte header and one symbol. A batch is therefore a matrix
of bytes with a datagram in each line. The header shows a round and a position, and nothing else.

Reading a sound stream takes no numpy, whose import would cost a client more than a small download does.
"""

import bisect
import struct
import sys
from array import array
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple, Self

from hushcast.protocol.messages import VERSION

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray

    from hushcast.protocol.sums import Bytes

# The header is four little-endian words. The first has the version in its low byte, and the block above that.
# The last has the symbol's index in its low half, and the check above that.
_PLACE, _ROUND, _NUMBER, _SYMBOL_AND_CHECK = range(4)
_WORD_BYTES = 4
HEADER_BYTES = 4 * _WORD_BYTES
_HALF_HEADER_BYTES = HEADER_BYTES // 2
NUMBER_AT = _NUMBER * _WORD_BYTES
NUMBERS = 2**32  # a datagram's number counts from 1, and wraps

# A heartbeat has this in place of a symbol index. It says that all blocks before its own have been sent.
HEARTBEAT = 0xFFFF

_VERSION_BITS = 8
_SYMBOL_BITS = 16
_COUNTING = array("H", range(1 << 12))  # beyond the index of any source or RaptorQ symbol
# The check is a sum that catches accidents, so that a bad datagram need not cost a block. It stops no forger.
_CHECK_MODULUS = 65521  # the largest prime of 16 bits
_SLOW_CHECKS = 4096  # made one by one; beyond these, importing numpy to make them together pays


class Run(NamedTuple):
    """Datagrams that follow each other, with consecutive symbols of one block from `symbol` on."""

    block: int
    symbol: int
    payloads: Sequence[memoryview]


class Batch(NamedTuple):
    """Datagrams of one round, as one sequence a field."""

    numbers: "array[int]"
    blocks: "array[int]"
    symbols: "array[int]"
    payloads: Sequence[memoryview]

    def runs(self) -> Iterator[Run]:
        """The datagrams in as few runs as there can be. Whole arrays are compared, which is far quicker."""
        start = 0
        while start < len(self.blocks):
            most = min(len(self.blocks) - start, len(_COUNTING) - self.symbols[start])
            length = self._longest_run(start, most) if most > 1 else 1
            yield Run(self.blocks[start], self.symbols[start], self.payloads[start : start + length])
            start += length

    def _longest_run(self, start: int, most: int) -> int:
        first = self.symbols[start]
        block = self.blocks[start : start + 1]

        def breaks_within(length: int) -> bool:
            end = start + length
            return (
                self.symbols[start:end] != _COUNTING[first : first + length]
                or self.blocks[start:end] != block * length
            )

        return (
            bisect.bisect_left(range(2, most + 1), True, key=breaks_within) + 1
            if breaks_within(most)
            else most
        )


class DatagramBuffer:
    """A buffer with `count` datagrams end to end. It can be filled again and again."""

    def __init__(self, buffer: memoryview, datagram_bytes: int, count: int = 0) -> None:
        self._buffer = buffer
        self.datagram_bytes = datagram_bytes
        self.count = count
        self._payloads: list[memoryview] = []  # making these views anew for each batch would cost most of all
        self._checked = 0  # datagrams

    @classmethod
    def of_lines(cls, lines: "Bytes") -> Self:
        return cls(memoryview(lines.tobytes()), lines.shape[1], len(lines))

    def as_lines(self) -> "Bytes":
        import numpy as np

        return np.frombuffer(self._filled(), np.uint8).reshape(self.count, self.datagram_bytes)

    @property
    def claimed_round(self) -> int:
        """The round that the first datagram says it belongs to, whether or not it is sound."""
        return _numbers("I", self._half_headers(0))[_ROUND]

    def last_header(self) -> tuple[int, int, int]:
        """The round, block and symbol that the last datagram states, whether or not it is sound."""
        words = struct.unpack_from("<4I", self._buffer, (self.count - 1) * self.datagram_bytes)
        return words[_ROUND], words[_PLACE] >> _VERSION_BITS, words[_SYMBOL_AND_CHECK] % (1 << _SYMBOL_BITS)

    def parse(self, round_id: int, *, verify: bool = True) -> Batch:
        """Those of this round and version, and with `verify` only those whose check is right.

        The payloads are valid until the buffer is filled again.
        """
        size = self.datagram_bytes
        count = self.count
        for start in range(len(self._payloads) * size, count * size, size):
            self._payloads.append(self._buffer[start + HEADER_BYTES : start + size])
        versions, blocks, rounds = _split_fronts(self._half_headers(0))
        back = self._half_headers(1)
        batch = Batch(_numbers("I", back)[::2], blocks, _numbers("H", back)[2::4], self._payloads[:count])
        if not verify and versions.count(VERSION) == count and rounds == array("I", [round_id]) * count:
            return batch
        checks = self._right_checks() if verify else [True] * count
        is_sound = [
            version == VERSION and its_round == round_id and is_right
            for version, its_round, is_right in zip(versions, rounds, checks, strict=True)
        ]
        numbers, blocks, symbols = (array(field.typecode, compress(field, is_sound)) for field in batch[:3])
        return Batch(numbers, blocks, symbols, list(compress(batch.payloads, is_sound)))

    def _filled(self) -> memoryview:
        return self._buffer[: self.count * self.datagram_bytes]

    def _half_headers(self, half: int) -> bytearray:
        """The first or the second two words of every header."""
        return bytearray(self._filled().cast("Q")[half :: self.datagram_bytes // _HALF_HEADER_BYTES])

    def _right_checks(self) -> list[bool]:
        """For each datagram, whether its check is right."""
        self._checked += self.count
        if self._checked <= _SLOW_CHECKS:
            return [self._has_right_check(line) for line in range(self.count)]
        words = self.as_lines().view("<u4")
        checks = words[:, _SYMBOL_AND_CHECK] >> _SYMBOL_BITS
        sums = words.sum(axis=1, dtype=words.dtype) - (checks << _SYMBOL_BITS)
        return list((sums % _CHECK_MODULUS == checks).tolist())

    def _has_right_check(self, line: int) -> bool:
        size = self.datagram_bytes
        words: tuple[int, ...] = struct.unpack_from(f"<{size // _WORD_BYTES}I", self._buffer, line * size)
        check = words[_SYMBOL_AND_CHECK] >> _SYMBOL_BITS
        return (sum(words) - (check << _SYMBOL_BITS)) % 2**32 % _CHECK_MODULUS == check


def _split_fronts(fronts: bytearray) -> tuple[bytearray, "array[int]", "array[int]"]:
    """The versions, blocks and rounds in the first halves of some headers, which this overwrites.

    No array has items of three bytes. So each block's bytes are made a whole word, for all headers at once:

        as received        V B B B R R R R
        with two zeros     0 B B B 0 R R R
        moved down by one  B B B 0 R R R 0
    """
    versions = fronts[::_HALF_HEADER_BYTES]
    rounds = _numbers("I", fronts)[1::2]
    fronts[::_WORD_BYTES] = bytes(2 * len(versions))
    return versions, _numbers("I", fronts[1:] + fronts[:1])[::2], rounds


def _numbers(kind: str, little_endian: bytearray) -> "array[int]":
    numbers = array(kind, little_endian)
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers


class Datagrams(NamedTuple):
    """Datagrams, one a line, without their numbers and checks. `sums` are those of their other words."""

    lines: "Bytes"
    symbols: "NDArray[np.uint32]"
    sums: "NDArray[np.uint32]"

    @classmethod
    def of(cls, round_id: int, block: int, indices: "ArrayLike", payloads: "Bytes") -> "Datagrams":
        """A datagram for each line of `payloads`. This is nearly all of the work, and can be done ahead."""
        import numpy as np

        count, size = payloads.shape
        lines = np.empty((count, HEADER_BYTES + size), np.uint8)
        lines[:, HEADER_BYTES:] = payloads
        words = lines.view("<u4")
        symbols = np.asarray(indices, np.uint32)
        words[:, :_SYMBOL_AND_CHECK] = block << _VERSION_BITS | VERSION, round_id, 0
        words[:, _SYMBOL_AND_CHECK] = symbols
        return cls(lines, symbols, words.sum(axis=1, dtype=np.uint32))

    def part(self, which: slice) -> "Datagrams":
        return Datagrams(self.lines[which], self.symbols[which], self.sums[which])

    def numbered(self, first: int) -> "Bytes":
        """The finished datagrams, with numbers from `first` on. They hold until they are numbered anew."""
        import numpy as np

        words = self.lines.view("<u4")
        words[:, _NUMBER] = numbers = np.arange(first, first + len(words)).astype(np.uint32)
        words[:, _SYMBOL_AND_CHECK] = (self.sums + numbers) % _CHECK_MODULUS << _SYMBOL_BITS | self.symbols
        return self.lines
