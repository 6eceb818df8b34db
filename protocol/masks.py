"""Masked rows: their key streams, and how a grant describes them without showing what they hold.

A key stream is AES-256-CTR under a seed, from counter 0. Extents name it like any content, by an id from
`FIRST_STREAM_ID` on. So the encoder adds it to a row, and the decoder takes it off, just as they do a file.
"""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from hushcast.protocol.messages import Extent, Row

SEED_BYTES = 32
FIRST_STREAM_ID = 1 << 40  # beyond any id of the catalogue
_AES_BLOCK_BYTES = 16


def new_seed() -> bytes:
    return os.urandom(SEED_BYTES)


def is_key_stream(content: int) -> bool:
    return content >= FIRST_STREAM_ID


def is_masked(row: Row) -> bool:
    return any(is_key_stream(extent.content) for extent in row.extents)


def without_key_streams(extents: Iterable[Extent]) -> tuple[Extent, ...]:
    return tuple(extent for extent in extents if not is_key_stream(extent.content))


class KeyStreams(NamedTuple):
    """The key streams of some seeds, which stand end to end."""

    seeds: bytes = b""

    @property
    def ids(self) -> range:
        return range(FIRST_STREAM_ID, FIRST_STREAM_ID + len(self.seeds) // SEED_BYTES)

    def seed(self, content: int) -> bytes:
        start = (content - FIRST_STREAM_ID) * SEED_BYTES
        return self.seeds[start : start + SEED_BYTES]

    def read(self, content: int, offset: int, into: memoryview) -> None:
        counter, skipped = divmod(offset, _AES_BLOCK_BYTES)
        cipher = Cipher(algorithms.AES(self.seed(content)), modes.CTR(counter.to_bytes(_AES_BLOCK_BYTES)))
        stream = cipher.encryptor()
        stream.update(bytes(skipped))
        stream.update_into(bytes(len(into)), into)


class RowSum(NamedTuple):
    """Some rows, and the extents that are left when they are added up."""

    rows: frozenset[int]
    extents: frozenset[Extent]

    @classmethod
    def of(cls, indices: Iterable[int], rows: Sequence[Row]) -> "RowSum":
        total = cls(frozenset(), frozenset())
        for index in indices:
            total = total.plus(cls(frozenset([index]), frozenset(rows[index].extents)))
        return total

    def plus(self, other: "RowSum") -> "RowSum":
        return RowSum(self.rows ^ other.rows, self.extents ^ other.extents)


def reduced_sums(sums: Iterable[RowSum]) -> dict[int, RowSum]:
    """The reduced echelon form of some sums, by pivot. A pivot is a sum's first row, and is in no other.

    A grant gives each pivot the extents of its sum, and the other masked rows none. The client's sums then
    add up to what they really hold, and the grant says nothing more.
    """
    by_pivot: dict[int, RowSum] = {}
    for each in sums:
        while each.rows and min(each.rows) in by_pivot:
            each = each.plus(by_pivot[min(each.rows)])
        if each.rows:
            by_pivot[min(each.rows)] = each
    for pivot in sorted(by_pivot, reverse=True):
        for row in by_pivot[pivot].rows - {pivot}:
            if row in by_pivot:
                by_pivot[pivot] = by_pivot[pivot].plus(by_pivot[row])
    return by_pivot
