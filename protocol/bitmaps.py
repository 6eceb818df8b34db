"""A set of content ids, as a request carries it: bit i, lowest bit first, stands for content i."""

import zlib
from collections.abc import Collection

import msgspec

from hushcast.protocol import limits
from hushcast.protocol.messages import Request
from hushcast.protocol.packing import inflate_bytes


def to_bitmap(ids: Collection[int]) -> bytes:
    bitmap = bytearray(max(ids, default=-1) // 8 + 1)
    for content in ids:
        bitmap[content >> 3] |= 1 << (content & 7)
    return bytes(bitmap)


def to_mask(ids: Collection[int]) -> int:
    """The same bits as a number, on which union and difference are quick."""
    return int.from_bytes(to_bitmap(ids), "little")


def from_mask(mask: int) -> bytes:
    return mask.to_bytes((mask.bit_length() + 7) // 8, "little")


def has(bitmap: bytes, number: int) -> bool:
    byte, bit = divmod(number, 8)
    return byte < len(bitmap) and bool(bitmap[byte] >> bit & 1)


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
