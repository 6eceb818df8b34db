"""The universal schemes with no G to serve: their whole P, and quick counts of their rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hushcast.coding import gf2
from hushcast.coding.arguments import shown, whole
from hushcast.coding.bounds import MAX_RANK
from hushcast.coding.schemes import universal
from hushcast.coding.schemes.blocks import CoveringCode
from hushcast.coding.schemes.sums import WORD_BITS
from hushcast.errors import InputError


def _layout(T: int, k: int, scheme: str) -> Sequence[CoveringCode]:
    if scheme not in list(universal.LAYOUTS):
        raise InputError(f"scheme {shown(scheme)} needs a G; without one, choose universal or covering")
    T = whole(T, "T", 1, MAX_RANK)
    return universal.LAYOUTS[scheme](T, min(whole(k, "k", 1), T))


def universal_matrix(T: int, k: int, scheme: str = "universal") -> gf2.Bits:
    """The whole P of `universal` or `covering`: any vector of length T is a sum of at most k of its rows.

    Args:
        T: The length of the vectors.
        k: The most rows that a client may read.
        scheme: "universal" or "covering".

    Returns:
        P, as an array of 0 and 1 with T columns.

    Raises:
        InputError: An argument is out of range, or P is too large to list.

    >>> universal_matrix(2, 1).tolist()
    [[1, 0], [0, 1], [1, 1]]
    """
    return gf2.to_array(universal.whole_rows(_layout(T, k, scheme)), int(T))


def universal_rows(T: int, k: int, scheme: str = "universal", vectors: ArrayLike | None = None) -> int:
    """The number of rows of that P, without listing them.

    Args:
        T: The length of the vectors.
        k: The most rows that a client may read.
        scheme: "universal" or "covering".
        vectors: Whole numbers whose bit j is entry j of a d_i. They need T ≤ 64.

    Returns:
        The rows of the whole P. With `vectors`, only those that they use, or the number of distinct
        vectors if that is smaller.

    Raises:
        InputError: An argument is out of range.

    >>> universal_rows(9, 4), universal_rows(9, 4, "covering"), universal_rows(4, 1, vectors=[3, 5, 5])
    (21, 13, 2)
    """
    layout = _layout(T, k, scheme)
    if vectors is None:
        return sum(block.length for block in layout)
    given = np.asarray(vectors).ravel()
    integers = given.dtype.kind in "iu"
    in_range = not given.size or (integers and given.min() >= 0 and int(given.max()) < 1 << T)
    if T > WORD_BITS or not in_range:
        raise InputError(f"vectors must be whole numbers from 0 to 2^T − 1, and T at most {WORD_BITS}")
    return universal.count_used(layout, given.astype(np.uint64))
