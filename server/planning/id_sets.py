"""Looks up many ids at once in the bitmaps of requests."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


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
