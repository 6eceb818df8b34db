"""The table of a conventional round, which tells everyone the place and the extents of every row."""

from collections.abc import Iterable

from hushcast.protocol.messages import Extent, Length, Row
from hushcast.protocol.packing import pack, unpack

# The table leads the stream, so the rows' positions depend on its length. They have a fixed width, so
# that its length does not depend on them.
_POSITION_BYTES = 8
_Table = tuple[tuple[bytes, Length, tuple[Extent, ...]], ...]


def write_table(rows: Iterable[Row]) -> bytes:
    return pack([(row.position.to_bytes(_POSITION_BYTES), row.length, row.extents) for row in rows])


def read_table(data: bytes) -> list[Row]:
    lines = unpack(_Table, data, "the table of rows")
    return [Row(int.from_bytes(position), length, b"", extents) for position, length, extents in lines]
