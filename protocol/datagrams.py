"""Datagrams, built and read a batch at a time so that Python stays out of the per-datagram path.

All datagrams of a round have one size: a 16-byte header and one symbol. A batch is therefore a matrix
of bytes with a datagram in each line. The header shows a round and a position, and nothing else.

Reading takes no numpy, whose import would cost a client more than a small download does.
"""

import struct
import sys
from array import array
from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple, Self

from hushcast.protocol.messages import VERSION

if TYPE_CHECKING:
    from hushcast.protocol.sums import Bytes

# The header is four little-endian words. The first has the version in its low byte, and the block above that.
# The last has the symbol's index in its low half, and the check above that.
_PLACE, _ROUND, _NUMBER, _SYMBOL_AND_CHECK = range(4)
_WORD_BYTES = 4
HEADER_BYTES = 4 * _WORD_BYTES
NUMBER_AT = _NUMBER * _WORD_BYTES
NUMBERS = 2**32  # a datagram's number counts from 1, and wraps

# A heartbeat has this in place of a symbol index. It says that all blocks before its own have been sent.
HEARTBEAT = 0xFFFF

_VERSION_BITS, _SYMBOL_BITS = 8, 16
# The check is a sum that catches accidents, so that a bad datagram need not cost a block. It stops no forger.
_CHECK_MODULUS = 65521  # the largest prime of 16 bits


class Batch(NamedTuple):
    """Datagrams of one round, as one sequence a field."""

    numbers: Sequence[int]
    blocks: Sequence[int]
    symbols: Sequence[int]
    payloads: Sequence[memoryview]


class DatagramBuffer:
    """A buffer with `count` datagrams end to end. It can be filled again and again."""

    def __init__(self, buffer: memoryview, datagram_bytes: int, count: int = 0) -> None:
        self._buffer = buffer
        self.datagram_bytes = datagram_bytes
        self.count = count
        self._payloads: list[memoryview] = []  # making these views anew for each batch would cost most of all

    @classmethod
    def of_lines(cls, lines: "Bytes") -> Self:
        return cls(memoryview(lines.tobytes()), lines.shape[1], len(lines))

    def as_lines(self) -> "Bytes":
        import numpy as np

        return np.frombuffer(self._filled(), np.uint8).reshape(self.count, self.datagram_bytes)

    @property
    def claimed_round(self) -> int:
        """The round that the first datagram says it belongs to, whether or not it is sound."""
        return self._words(_ROUND)[0]

    def parse(self, round_id: int, *, verify: bool = True) -> Batch:
        """Those of this round and version, and with `verify` only those whose check is right.

        The payloads are valid until the buffer is filled again.
        """
        size, places = self.datagram_bytes, self._column(_PLACE)
        for start in range(len(self._payloads) * size, self.count * size, size):
            self._payloads.append(self._buffer[start + HEADER_BYTES : start + size])
        versions, places[::_WORD_BYTES] = places[::_WORD_BYTES], bytes(self.count)
        blocks = _numbers("I", places[1:] + places[:1])  # each word, moved down by the version's byte
        symbols = _numbers("H", self._column(_SYMBOL_AND_CHECK))[::2]
        batch = Batch(self._words(_NUMBER), blocks, symbols, self._payloads[: self.count])
        rounds = self._words(_ROUND)
        if not verify and versions.count(VERSION) == rounds.count(round_id) == self.count:
            return batch
        is_sound = [
            version == VERSION and its_round == round_id and (not verify or self._has_right_check(line))
            for line, (version, its_round) in enumerate(zip(versions, rounds, strict=True))
        ]
        return Batch._make(list(compress(field, is_sound)) for field in batch)

    def _filled(self) -> memoryview:
        return self._buffer[: self.count * self.datagram_bytes]

    def _column(self, word: int) -> bytearray:
        """One word of every header."""
        return bytearray(self._filled().cast("I")[word :: self.datagram_bytes // _WORD_BYTES].tobytes())

    def _words(self, word: int) -> "array[int]":
        return _numbers("I", self._column(word))

    def _has_right_check(self, line: int) -> bool:
        size = self.datagram_bytes
        words: tuple[int, ...] = struct.unpack_from(f"<{size // _WORD_BYTES}I", self._buffer, line * size)
        check = words[_SYMBOL_AND_CHECK] >> _SYMBOL_BITS
        return (sum(words) - (check << _SYMBOL_BITS)) % 2**32 % _CHECK_MODULUS == check


def _numbers(kind: str, little_endian: bytearray) -> "array[int]":
    numbers = array(kind, little_endian)
    if sys.byteorder == "big":
        numbers.byteswap()
    return numbers


def build(round_id: int, number: int, block: int, symbol: int, payloads: "Bytes") -> "Bytes":
    """A datagram for each line of `payloads`; numbers and symbol indices count up from those given."""
    import numpy as np

    count, size = payloads.shape
    datagrams = np.empty((count, HEADER_BYTES + size), np.uint8)
    datagrams[:, HEADER_BYTES:] = payloads
    words, steps = datagrams.view("<u4"), np.arange(count)
    words[:, _PLACE] = block << _VERSION_BITS | VERSION
    words[:, _ROUND] = round_id
    words[:, _NUMBER] = steps + number
    words[:, _SYMBOL_AND_CHECK] = (steps + symbol) % (1 << _SYMBOL_BITS)
    words[:, _SYMBOL_AND_CHECK] |= words.sum(axis=1, dtype=np.uint32) % _CHECK_MODULUS << _SYMBOL_BITS
    return datagrams
