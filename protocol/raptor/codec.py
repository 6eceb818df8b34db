"""Makes repair symbols, and recovers a block from them.

The code is linear: a repair symbol is a sum of multiples of the source symbols. The coefficients
depend only on the block's size and the symbol's index, and follow from the inverse of the RFC's
equations, which is worked out once for each size. To encode is to multiply by them. To decode is to
take the present symbols off the repair symbols, and solve what remains for the missing ones alone.
So the work grows with the symbols that were lost, and not with how high an index is.
"""

import functools
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from hushcast.protocol.raptor import equations, gf256
from hushcast.protocol.sums import Bytes

# A round has two sizes of block: the full one and the last. An inverse takes up to 0.6 MB.
_CACHED_SIZES = 4
# Decoding uses at most this many repair symbols more than are missing, which bounds its time and
# memory. Two more nearly always suffice.
_SPARE_SYMBOLS = 32


def encode(source: Bytes, indices: Sequence[int]) -> Bytes:
    """The repair symbols with these indices, for the block whose symbols are the rows of `source`."""
    return gf256.multiply(_coefficients(len(source), indices), source)


def decode(source: Bytes, present: NDArray[np.bool_], repair: Mapping[int, bytes]) -> Bytes | None:
    """The whole block from its `present` rows and repair symbols by index, or None if more are needed."""
    missing = np.flatnonzero(~present)
    if not len(missing):
        return source.copy()
    if len(repair) < len(missing):
        return None
    indices = list(islice(repair, len(missing) + _SPARE_SYMBOLS))
    coefficients = _coefficients(len(source), indices)
    inverse = gf256.left_inverse(coefficients[:, missing])
    if inverse is None:
        return None
    received = np.stack([np.frombuffer(repair[index], np.uint8) for index in indices])
    sums_of_missing = received ^ gf256.multiply(coefficients[:, present], source[present])
    whole = source.copy()
    whole[missing] = gf256.multiply(inverse, sums_of_missing)
    return whole


def _coefficients(source_symbols: int, indices: Sequence[int]) -> Bytes:
    """A row for each repair symbol, with the multiple of each source symbol that it holds."""
    parameters = equations.parameters_for(source_symbols)
    padding = parameters.padded_symbols - source_symbols  # zero symbols, which have internal ids too
    intermediates = _intermediates_from_source(parameters)[:, :source_symbols]
    rows = np.empty((len(indices), source_symbols), np.uint8)
    for row, index in zip(rows, indices, strict=True):
        row[:] = np.bitwise_xor.reduce(intermediates[equations.summands(parameters, index + padding)])
    return rows


@functools.lru_cache(_CACHED_SIZES)
def _intermediates_from_source(parameters: equations.Parameters) -> Bytes:
    """A row for each intermediate symbol, with the multiple of each source symbol that it holds."""
    matrix = np.vstack(
        [
            equations.source_equations(parameters),
            equations.sparse_constraints(parameters),
            equations.dense_constraints(parameters),
        ]
    )
    inverse = gf256.left_inverse(matrix)
    assert inverse is not None, "the RFC's systematic indices make these equations independent"
    return inverse[:, : parameters.padded_symbols]  # the constraints sum to zero, so they add nothing
