"""A compressed row is one Zstandard frame (RFC 8878), of its extents end to end."""

import sys

from hushcast.protocol import limits

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

USUAL_LEVEL = 4  # in frames of a MiB, the next level takes twice as long
QUICK_LEVEL = 1
_LARGEST_WINDOW: dict[int, int] = {
    zstd.DecompressionParameter.window_log_max: limits.FRAME_BYTES.bit_length()
}


def compress(data: bytes | memoryview, level: int = USUAL_LEVEL) -> bytes:
    return zstd.compress(data, level)


def decompress(frame: bytes, size: int) -> bytes | None:
    """The frame's bytes, or None unless it is sound and has just `size`. No more than that is inflated."""
    decompressor = zstd.ZstdDecompressor(options=_LARGEST_WINDOW)
    try:
        data = decompressor.decompress(frame, size + 1)
    except zstd.ZstdError:
        return None
    return data if decompressor.eof and len(data) == size and not decompressor.unused_data else None
