"""A set of content ids, as a request carries it: bit i, lowest bit first, stands for content i."""

import zlib
from collections.abc import Collection, Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushcast.protocol import limits
from hushcast.protocol.messages import Request
from hushcast.protocol.packing import inflate_bytes


def to_bitmap(ids: Collection[int]) -> bytes:
    bitmap = bytearray(max(ids, default=-1) // 8 + 1)
    for content in ids:
        byte, bit = divmod(content, 8)
        bitmap[byte] |= 1 << bit
    return bytes(bitmap)


def contains(bitmap: bytes, ids: NDArray[np.int64]) -> NDArray[np.bool_]:
    """For each of the ids, whether it is in the set. Those beyond the bitmap's end are not."""
    padded = np.frombuffer(bitmap + b"\0", np.uint8)
    byte, bit = np.divmod(ids, 8)
    found: NDArray[np.bool_] = (padded[np.minimum(byte, len(bitmap))] >> bit) & 1 == 1
    return found


def common_ids(bitmaps: Sequence[bytes]) -> list[int]:
    """The ids that are in all of these sets, in rising order."""
    shortest = min(map(len, bitmaps))
    common = np.bitwise_and.reduce([np.frombuffer(bitmap, np.uint8, shortest) for bitmap in bitmaps])
    ids: list[int] = np.flatnonzero(np.unpackbits(common, bitorder="little")).tolist()
    return ids


def below(bitmap: bytes, limit: int) -> bytes:
    """The set, less the ids that are well beyond a limit."""
    return bitmap[: limit // 8 + 1]


def with_deflated_bitmaps(request: Request) -> Request:
    """For a client that has nearly all of a large library, that takes them down to a few bytes."""
    has, selection = zlib.compress(request.has), zlib.compress(request.selection)
    return msgspec.structs.replace(request, has=has, selection=selection, deflated=True)


def with_plain_bitmaps(request: Request) -> Request:
    """The request, however it came. Together its bitmaps may be no longer than a message."""
    if not request.deflated:
        return request
    has = inflate_bytes(request.has, limits.CLIENT_MESSAGE_BYTES, "the request")
    selection = inflate_bytes(request.selection, limits.CLIENT_MESSAGE_BYTES - len(has) + 1, "the request")
    return msgspec.structs.replace(request, has=has, selection=selection, deflated=False)
