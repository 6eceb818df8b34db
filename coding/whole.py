"""The universal schemes with no G to serve: their whole P, and quick counts of their rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hushcast.coding import gf2
from hushcast.coding.arguments import shown, whole
from hushcast.coding.bounds import MAX_RANK
from hushcast.coding.schemes import universal
from hushcast.coding.schemes.blocks import Block
from hushcast.errors import InputError


def _layout(T: int, k: int, scheme: str) -> Sequence[Block]:
    if scheme not in list(universal.LAYOUTS):
        raise InputError(f"scheme {shown(scheme)} needs a G; without one, choose universal or covering")
    T = whole(T, "T", 1, MAX_RANK)
    return universal.LAYOUTS[scheme](T, min(whole(k, "k", 1), T))


def universal_matrix(T: int, k: int, scheme: str = "universal") -> gf2.Bits:
    """The whole P of `universal` or `covering`: any vector of length T is a sum of at most k of its rows.

    >>> universal_matrix(2, 1).tolist()
    [[1, 0], [0, 1], [1, 1]]
    """
    return gf2.to_array(universal.whole_rows(_layout(T, k, scheme)), int(T))


def universal_rows(T: int, k: int, scheme: str = "universal", vectors: ArrayLike | None = None) -> int:
    """The number of rows of that P, without listing them.

    With `vectors`, whole numbers whose bit j is entry j of a d_i, it counts only the rows that they use,
    or the vectors if those are fewer. That takes T ≤ 64.

    >>> universal_rows(9, 4), universal_rows(9, 4, "covering"), universal_rows(4, 1, vectors=[3, 5, 5])
    (21, 13, 2)
    """
    layout = _layout(T, k, scheme)
    if vectors is None:
        return sum(block.length for block in layout)
    given = np.asarray(vectors).ravel()
    if T > 64 or (given.size and (given.dtype.kind not in "iu" or given.min() < 0 or int(given.max()) >> T)):
        raise InputError("vectors must be whole numbers from 0 to 2^T − 1, and T at most 64")
    return universal.count_used(layout, given.astype(np.uint64))
