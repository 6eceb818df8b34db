"""Collects the slices of compressed rows, and inflates each row once it is whole."""

import logging

from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.layout import Slice
from hushcast.protocol.messages import Row

log = logging.getLogger("hushcast")


def inflated_length(row: Row) -> int:
    """Raises `ProtocolError` if the row cannot be a frame."""
    length = sum(extent.length for extent in row.extents)
    if max(length, row.length) > limits.FRAME_BYTES:
        raise ProtocolError(f"the grant has a compressed row of over {limits.FRAME_BYTES:,} bytes")
    return length


class OpenFrames:
    """The compressed rows of which a part has arrived."""

    def __init__(self) -> None:
        self._parts: dict[int, dict[int, bytes]] = {}  # by the row's position, and then by their start

    def add(self, row: Row, part: Slice, data: bytes) -> bytes | None:
        """The row's inflated bytes, if it is whole now and sound."""
        from hushcast.protocol.compression import decompress  # only a compressed round pays for this

        parts = self._parts.pop(row.position, {}) | {part.start: data}
        if sum(map(len, parts.values())) < row.length:
            if len(self._parts) >= limits.OPEN_FRAMES:  # it stays missing, and is asked for again
                del self._parts[next(iter(self._parts))]
            self._parts[row.position] = parts
            return None
        inflated = decompress(b"".join(parts[start] for start in sorted(parts)), inflated_length(row))
        if inflated is None:  # another of its readers may have forged it, so the round goes on
            log.warning("a compressed row is refused, since it does not inflate to its stated size")
        return inflated
