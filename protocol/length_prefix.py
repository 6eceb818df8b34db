"""Marks off messages in a stream of bytes: each is preceded by its length, big-endian."""

from hushcast.errors import ProtocolError

PREFIX_BYTES = 4


def prefix_for(body: bytes) -> bytes:
    return len(body).to_bytes(PREFIX_BYTES)


def with_prefix(body: bytes) -> bytes:
    return prefix_for(body) + body


def body_length(prefix: bytes, limit: int) -> int:
    """How many bytes follow this prefix. Raises `ProtocolError` if that is over `limit`."""
    length = int.from_bytes(prefix)
    if length > limit:
        raise ProtocolError(f"a message of {length} bytes is over the limit of {limit}")
    return length
