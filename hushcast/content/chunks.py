"""Cuts a file into chunks where its bytes say, so that two versions of it share most of their chunks.

A chunk list has one 64-bit key for each chunk: 44 bits of its XXH3 hash, and below them its length. A key is
only a hint, since the whole file's digest is checked in the end. The numbers here are part of the wire
protocol: with others, two sides would find no chunk in common.
"""

import array
import threading

import numpy as np
from numpy.typing import NDArray

from hushcast.content.sources import ChangedError, Source

Keys = NDArray[np.uint64]
KEY = np.dtype("<u8")

_LENGTH_BITS = 20
_LENGTH_MASK = (1 << _LENGTH_BITS) - 1
_LEAST_AVERAGE = 8192  # a list is then under a thousandth of its file
_AVERAGES_PER_FILE = 1 << 21  # a larger file gets longer chunks, so that its list stays near 16 MiB at most
_SPREAD = 4  # a chunk is at most this many times shorter or longer than the average


def average_for(size: int) -> int:
    """The average length of chunk for a library file of this size. Its older versions are cut alike."""
    average = _LEAST_AVERAGE
    while size > average * _AVERAGES_PER_FILE:
        average *= 2
    return average


def most_chunks(size: int) -> int:
    return size // (average_for(size) // _SPREAD) + 1


def cut(source: Source, average: int, stop: threading.Event) -> Keys:
    """A file's chunk list. Raises `ChangedError` if it changes, or if `stop` is set meanwhile."""
    from pyfastcdc import FastCDC  # only an update pays for these
    from xxhash import xxh3_64_intdigest

    def read_keys(descriptor: int) -> Keys:
        cutter = FastCDC(
            average, min_size=average // _SPREAD, max_size=average * _SPREAD, normalized_chunking=1, seed=0
        )
        keys = array.array("Q")
        with open(descriptor, "rb", buffering=0, closefd=False) as file:
            for chunk in cutter.cut_stream(file):
                if stop.is_set():
                    raise ChangedError("was not read to its end")
                keys.append(_key(xxh3_64_intdigest(chunk.data), chunk.length))
        return np.frombuffer(keys, np.uint64)

    return source.while_unchanged(read_keys)


def key_of(chunk: bytes | memoryview) -> int:
    from xxhash import xxh3_64_intdigest

    return _key(xxh3_64_intdigest(chunk), len(chunk))


def zero_key(average: int) -> int:
    """The key of the chunks that a long run of zeros is cut into."""
    return key_of(bytes(average * _SPREAD))


def _key(chunk_hash: int, length: int) -> int:
    return chunk_hash & ~_LENGTH_MASK | length


def lengths_of(keys: Keys) -> NDArray[np.int64]:
    return (keys & np.uint64(_LENGTH_MASK)).view(np.int64)


def fits_size(keys: Keys, size: int) -> bool:
    """Whether this can be the chunk list of a file of that size."""
    lengths = lengths_of(keys)
    return bool(lengths.all()) and int(lengths.sum()) == size
