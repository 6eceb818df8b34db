"""Size classes, which tell sizes apart only by powers of four, and padding of messages up to them."""

_PAD_FIELD = b"\xa3pad\xc6"  # in msgpack: the key `pad`, and the start of a value of bytes
_PAD_LENGTH_BYTES = 4
LEAST_PADDING = len(_PAD_FIELD) + _PAD_LENGTH_BYTES

LEAST_MESSAGE_BYTES = 1024  # of a padded request or grant
LEAST_REPORT_BYTES = 128


def size_class(size: int) -> int:
    """The largest power of four that is not above a size. That of 0 is 1."""
    return 1 << (max(1, size).bit_length() - 1) // 2 * 2


def padded_size(size: int) -> int:
    """The smallest power of four to which an encoded message of this size can be padded."""
    return 4 * size_class(size + LEAST_PADDING - 1)


def pad(encoded: bytes, least: int, most: int) -> bytes:
    """Pad an encoded message to `least` bytes or else the next power of four, but not beyond `most`.

    The padding is one more field, which every version ignores.
    """
    size = least if len(encoded) + LEAST_PADDING <= least else padded_size(len(encoded))
    missing = min(size, most) - len(encoded) - LEAST_PADDING
    if missing < 0:
        return encoded
    fields = encoded[0] + 1  # a map of up to 15 fields has their number in its first byte
    return b"".join(
        [bytes([fields]), encoded[1:], _PAD_FIELD, missing.to_bytes(_PAD_LENGTH_BYTES), bytes(missing)]
    )
