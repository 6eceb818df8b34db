"""Matrices over GF(256), the field of bytes that RFC 6330 uses (section 5.7).

Adding is XOR. A byte is a polynomial with its bits as coefficients, and multiplying is modulo
x⁸ + x⁴ + x³ + x² + 1. numpy XORs rows far faster than it looks bytes up in a table of products,
so the code here turns as much as it can into XORs of whole rows.
"""

import numpy as np

from hushcast.protocol.sums import Bytes

_MODULUS = 0b1_0001_1101
_BITS = 8
# For 40 rows of coefficients, groups of 6 and of 8 take about as many XORs. For fewer rows 6 takes less.
_GROUP_ROWS = 6
# The bit planes of this many rows of 1,456 bytes take 0.7 MB, which a processor's cache can hold.
_ROWS_AT_ONCE = 64


def _powers_of_two() -> Bytes:
    powers = [1]
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _MODULUS if doubled > 255 else doubled)
    return np.array(powers, np.uint8)


def _products(powers: Bytes) -> Bytes:
    exponents = np.arange(255)
    products = np.zeros((256, 256), np.uint8)
    products[np.ix_(powers, powers)] = powers[np.add.outer(exponents, exponents) % 255]
    return products


POWERS = _powers_of_two()  # of the RFC's alpha, which is 2; they are all the bytes but 0
PRODUCTS = _products(POWERS)  # PRODUCTS[a, b] is a times b
_RECIPROCALS = np.argmax(PRODUCTS == 1, axis=1)


def multiply(coefficients: Bytes, rows: Bytes) -> Bytes:
    """The matrix product: row i is the sum over j of `coefficients[i, j]` times `rows[j]`."""
    product = np.empty((len(coefficients), rows.shape[1]), np.uint8)
    for start in range(0, len(coefficients), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        product[part] = _multiply_by_bit_planes(coefficients[part], rows)
    return product


def _multiply_by_bit_planes(coefficients: Bytes, rows: Bytes) -> Bytes:
    """Multiply by each of the coefficients' eight bits alone, then join the results by Horner's rule."""
    bits = np.unpackbits(coefficients[np.newaxis], axis=0)  # the highest bit comes first
    planes = _xor_chosen_rows(np.concatenate(bits), rows)
    product = np.zeros((len(coefficients), rows.shape[1]), np.uint8)
    for plane in np.split(planes, _BITS):
        product = PRODUCTS[2].take(product) ^ plane
    return product


def _xor_chosen_rows(choices: Bytes, rows: Bytes) -> Bytes:
    """For each line of zeros and ones in `choices`, the XOR of the rows at its ones.

    This is the method of the four Russians. For each small group of rows, the XORs of all its subsets
    are listed. A line then needs one entry of that list in place of several rows.
    """
    sums = np.zeros((len(choices), rows.shape[1]), np.uint8)
    subset_sums = np.zeros((1 << _GROUP_ROWS, rows.shape[1]), np.uint8)
    for start in range(0, len(rows), _GROUP_ROWS):
        group = slice(start, start + _GROUP_ROWS)
        listed = 1
        for row in rows[group]:
            np.bitwise_xor(subset_sums[:listed], row, out=subset_sums[listed : 2 * listed])
            listed *= 2
        subsets = np.packbits(choices[:, group], axis=1, bitorder="little")[:, 0]
        sums ^= subset_sums[subsets]
    return sums


def left_inverse(matrix: Bytes) -> Bytes | None:
    """A matrix whose product with `matrix` is the identity, or None if the columns are dependent.

    It is Gauss-Jordan elimination. Earlier rows are preferred as pivots, so it is quickest when sparse
    rows of zeros and ones come first.
    """
    height, width = matrix.shape
    work = np.hstack([matrix, np.eye(height, dtype=np.uint8)])
    unused = np.ones(height, np.bool_)
    pivots = []
    for column in range(width):
        candidates = np.flatnonzero(unused & (work[:, column] != 0))
        if not len(candidates):
            return None
        pivot = int(candidates[0])
        _clear_column(work[:, column:], pivot)
        unused[pivot] = False
        pivots.append(pivot)
    return work[pivots, width:]


def _clear_column(work: Bytes, pivot: int) -> None:
    """By row operations in place, make the first column 1 in the pivot's row and 0 in all others."""
    pivot_row = PRODUCTS[_RECIPROCALS[work[pivot, 0]]].take(work[pivot])
    factors = work[:, 0]
    plain = np.flatnonzero(factors == 1)
    scaled = np.flatnonzero(factors > 1)
    distinct_factors, which = np.unique(factors[scaled], return_inverse=True)
    work[scaled] ^= PRODUCTS[distinct_factors].take(pivot_row, axis=1)[which]
    work[plain] ^= pivot_row
    work[pivot] = pivot_row
