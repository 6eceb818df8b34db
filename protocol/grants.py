"""A compact form of a grant's rows and sums, for a client that has announced that it reads it.

A client that wants thousands of small files gets thousands of rows, each with many extents. So the numbers go
into columns, each as its difference from what a reader would expect. Most are then small, and deflate well.
"""

from collections.abc import Iterable, Iterator
from itertools import accumulate, islice, pairwise
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.extents import Extents, PlainExtent
from hushcast.protocol.messages import Extent, Grant, Row, Sum
from hushcast.protocol.packing import deflate, inflate
from hushcast.protocol.sealing import KEY_BYTES, TAG_BYTES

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
    all_extents = [Extents(row.extents) for row in grant.rows]
    content_ends = _ends_of_repeated(content for each in all_extents for content in each.columns()[1])
    row_end = 0
    for row, extents in zip(grant.rows, all_extents, strict=True):
        columns.gaps.append(row.position - row_end)
        columns.lengths.append(row.length)
        columns.extent_counts.append(len(extents))
        row_end, previous_content = row.position + row.length + TAG_BYTES, 0
        for at, content, offset, length in extents.plain():
            columns.ats.append(at)
            columns.contents.append(content - previous_content)
            columns.offsets.append(offset - content_ends.get(content, 0))
            columns.shortfalls.append(row.length - at - length)
            previous_content = content
            if content in content_ends:
                content_ends[content] = offset + length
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
    except (msgspec.ValidationError, OverflowError) as error:
        raise ProtocolError(f"the grant is malformed: {error}") from None
    return msgspec.structs.replace(grant, rows=rows, sums=sums, packed=b"")


def _ends_of_repeated(contents: Iterable[int]) -> dict[int, int]:
    """Where the last extent of each content has ended so far. Most contents come once, and are left out."""
    return {one: 0 for one, other in pairwise(sorted(contents)) if one == other}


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
    """Raises `msgspec.ValidationError` or `OverflowError` if a number is out of its range."""
    steps = zip(columns.ats, columns.contents, columns.offsets, columns.shortfalls, strict=True)
    content_steps = iter(columns.contents)
    content_ends = _ends_of_repeated(
        content for count in columns.extent_counts for content in accumulate(islice(content_steps, count))
    )
    row_end = 0
    for index, (gap, row_length, count) in enumerate(
        zip(columns.gaps, columns.lengths, columns.extent_counts, strict=True)
    ):
        key = columns.keys[index * KEY_BYTES : (index + 1) * KEY_BYTES]
        row = msgspec.convert((row_end + gap, row_length, key, ()), Row)
        extents = Extents(_extents(islice(steps, count), row_length, content_ends))
        for extreme in (min, max) if extents else ():  # if these are in range, all are
            msgspec.convert(tuple(map(extreme, extents.columns())), Extent)
        yield row._replace(extents=extents)
        row_end = row.position + row_length + TAG_BYTES


def _extents(
    steps: Iterable[PlainExtent], row_length: int, content_ends: dict[int, int]
) -> Iterator[PlainExtent]:
    """Those of one row, from their lines in the columns. It updates `content_ends`."""
    content = 0
    for at, content_step, offset_step, shortfall in steps:
        content += content_step
        offset, length = content_ends.get(content, 0) + offset_step, row_length - at - shortfall
        if content in content_ends:
            content_ends[content] = offset + length
        yield at, content, offset, length


def _sums(columns: _Columns) -> Iterator[list[int]]:
    indices = accumulate(columns.summed_rows)
    for size in columns.sum_sizes:
        yield list(islice(indices, size))
