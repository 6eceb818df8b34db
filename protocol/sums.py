"""A row's bytes are the XOR of its extents. The server encodes, and the client decodes, by adding them up."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from hushcast.protocol.extents import PlainExtent

Bytes = NDArray[np.uint8]
Reader = Callable[[int, int, memoryview], None]  # fills a buffer from (content id, offset)


def add_extents(into: Bytes | memoryview, extents: Iterable[PlainExtent], read: Reader) -> None:
    """XOR the extents' bytes into a buffer."""
    total = np.asarray(into)
    scratch = np.empty_like(total)
    for at, content, offset, length in extents:
        read(content, offset, scratch[:length].data)
        total[at : at + length] ^= scratch[:length]


def sum_extents(total: Bytes, extents: Iterable[PlainExtent], read: Reader) -> Bytes:
    """Fill a buffer with the XOR of the extents. One that meets no earlier one is read into place."""
    view = total.data
    filled = 0
    overlapping = []
    for extent in extents:
        at, content, offset, length = extent
        if at < filled:
            overlapping.append(extent)
            continue
        if filled < at:
            total[filled:at] = 0
        filled = at + length
        read(content, offset, view[at:filled])
    total[filled:] = 0
    if overlapping:
        add_extents(total, overlapping, read)
    return total
