"""A compact form of a grant's rows and sums, for a client that has announced that it reads it.

A client that wants thousands of small files gets thousands of rows, each with many extents. So the numbers go
into columns, each as its difference from what a reader would expect. Most are then small, and deflate well.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate, islice
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.messages import Extent, Grant, Row, Sum
from hushcast.protocol.packing import deflate, inflate
from hushcast.protocol.sealing import KEY_BYTES, TAG_BYTES

_CHECKED_AT_ONCE = 4096  # extents; all at once would take twice the memory
_Counts = list[Annotated[int, Meta(ge=0, le=limits.SERVER_MESSAGE_BYTES)]]


class _Columns(NamedTuple):
    """The rows and sums of a grant. `docs/internals/protocol.md` defines the columns."""

    keys: bytes
    gaps: list[int]
    lengths: list[int]
    extent_counts: _Counts
    ats: list[int]
    contents: list[int]
    offsets: list[int]
    shortfalls: list[int]
    sum_sizes: _Counts
    summed_rows: list[int]


def compact(grant: Grant) -> Grant:
    """The same grant, with its rows and sums in `packed`."""
    columns = _Columns(b"".join(row.key for row in grant.rows), [], [], [], [], [], [], [], [], [])
    row_end, content_ends = 0, defaultdict[int, int](int)
    for row in grant.rows:
        columns.gaps.append(row.position - row_end)
        columns.lengths.append(row.length)
        columns.extent_counts.append(len(row.extents))
        row_end, previous_content = row.position + row.length + TAG_BYTES, 0
        for at, content, offset, length in row.extents:
            columns.ats.append(at)
            columns.contents.append(content - previous_content)
            columns.offsets.append(offset - content_ends[content])
            columns.shortfalls.append(row.length - at - length)
            previous_content, content_ends[content] = content, offset + length
    previous_row = 0
    for indices in grant.sums:
        columns.sum_sizes.append(len(indices))
        for index in indices:
            columns.summed_rows.append(index - previous_row)
            previous_row = index
    return msgspec.structs.replace(grant, rows=(), sums=(), packed=deflate(columns))


def expand(grant: Grant) -> Grant:
    """The grant with its rows and sums, however it came. Raises `ProtocolError` if it is malformed."""
    if not grant.packed:
        return grant
    columns: _Columns = inflate(_Columns, grant.packed, limits.PACKED_GRANT_BYTES, "the grant")
    _check_lengths(columns)
    try:
        rows = tuple(_rows(columns))
        sums = msgspec.convert(list(_sums(columns)), tuple[Sum, ...])
    except msgspec.ValidationError as error:
        raise ProtocolError(f"the grant is malformed: {error}") from None
    return msgspec.structs.replace(grant, rows=rows, sums=sums, packed=b"")


def _check_lengths(columns: _Columns) -> None:
    rows, extents = len(columns.gaps), sum(columns.extent_counts)
    if not (
        len(columns.keys) in (0, rows * KEY_BYTES)
        and rows == len(columns.lengths) == len(columns.extent_counts)
        and extents
        == len(columns.ats)
        == len(columns.contents)
        == len(columns.offsets)
        == len(columns.shortfalls)
        and sum(columns.sum_sizes) == len(columns.summed_rows)
    ):
        raise ProtocolError("the grant is malformed: its columns differ in length")


def _rows(columns: _Columns) -> Iterator[Row]:
    """Raises `msgspec.ValidationError` if a number is out of its range."""
    numbers = zip(columns.ats, columns.contents, columns.offsets, columns.shortfalls, strict=True)
    row_end, content_ends = 0, dict[int, int]()
    for index, (gap, row_length, count) in enumerate(
        zip(columns.gaps, columns.lengths, columns.extent_counts, strict=True)
    ):
        content, extents = 0, list[Extent]()
        while len(extents) < count:
            unchecked = []
            for at, content_step, offset_step, shortfall in islice(
                numbers, min(_CHECKED_AT_ONCE, count - len(extents))
            ):
                content += content_step
                offset, length = content_ends.get(content, 0) + offset_step, row_length - at - shortfall
                unchecked.append((at, content, offset, length))
                content_ends[content] = offset + length
            extents += msgspec.convert(unchecked, list[Extent])
        key = columns.keys[index * KEY_BYTES : (index + 1) * KEY_BYTES]
        row = msgspec.convert((row_end + gap, row_length, key, ()), Row)
        yield row._replace(extents=tuple(extents))
        row_end = row.position + row_length + TAG_BYTES


def _sums(columns: _Columns) -> Iterator[list[int]]:
    indices = accumulate(columns.summed_rows)
    for size in columns.sum_sizes:
        yield list(islice(indices, size))
