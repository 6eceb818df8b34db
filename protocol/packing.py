"""msgpack, held to a type, so that code which reads a peer's data can trust its shape."""

import functools
import zlib
from typing import Any, cast

import msgpack
import msgspec

from hushcast.errors import ProtocolError
from hushcast.protocol import limits

_QUOTED_CHARACTERS = 200  # of a decoder's error, which may quote the peer
_LONG_BYTES = 1 << 17
_decoder = functools.cache(msgspec.msgpack.Decoder)


def pack(value: object) -> bytes:
    """A collection of a type that msgspec does not know is written as a list."""
    return cast(bytes, msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,), enc_hook=list)))


def unpack(kind: Any, data: bytes, what: str) -> Any:
    """Parse msgpack as the type `kind`, or raise a `ProtocolError` that calls the data `what`.

    The msgpack library only checks the nesting. It would intern a peer's keys, which Python 3.12 never frees.
    """
    try:
        outline = msgpack.Unpacker(max_buffer_size=len(data))
        outline.feed(data)
        outline.skip()
        return _decoder(kind).decode(data)
    except (msgpack.StackError, RecursionError):
        raise ProtocolError(f"{what} is nested too deep; the limit is {limits.NESTING} levels") from None
    except (ValueError, OverflowError, msgpack.UnpackException, msgspec.MsgspecError) as error:
        cause = str(error)[:_QUOTED_CHARACTERS] or "not msgpack"
        raise ProtocolError(f"{what} is malformed: {cause}") from None


def deflate(value: object) -> bytes:
    """For a long value, the best compression would cost more time than the bytes that it saves."""
    packed = pack(value)
    return zlib.compress(
        packed, zlib.Z_BEST_SPEED if len(packed) > _LONG_BYTES else zlib.Z_DEFAULT_COMPRESSION
    )


def inflate(kind: Any, data: bytes, most_bytes: int, what: str) -> Any:
    """As `unpack`, for compressed data that may not grow to over `most_bytes`."""
    return unpack(kind, inflate_bytes(data, most_bytes, what), what)


def inflate_bytes(data: bytes, most_bytes: int, what: str) -> bytes:
    inflater = zlib.decompressobj()
    try:
        inflated = inflater.decompress(data, most_bytes)
    except zlib.error as error:
        raise ProtocolError(f"{what} is malformed: {error}") from None
    if not inflater.eof:
        raise ProtocolError(f"a part of {what} is cut short, or over {most_bytes} bytes")
    return inflated
