"""The equations of RFC 6330, section 5.3, which say what each symbol of a block is.

A block of K symbols is filled up with zero symbols to K', the next size in the RFC's table. Behind it
stand L **intermediate symbols**, which are never sent. Every symbol that is sent, source or repair,
is the XOR of a few of them, picked by random numbers from the symbol's **internal id**. The K' source
symbols, and L − K' constraints that each sum to zero, fix the intermediate symbols.

Comments give the RFC's letter for each number.
"""

import bisect
import itertools
import math
from typing import NamedTuple

import numpy as np

from hushcast.protocol.raptor import gf256
from hushcast.protocol.raptor.tables import BLOCK_PARAMETERS, DEGREE_THRESHOLDS, RANDOM_WORDS
from hushcast.protocol.sums import Bytes


class Parameters(NamedTuple):
    """The sizes of the code for one padded block size (section 5.3.3.3)."""

    padded_symbols: int  # K'
    systematic_index: int  # J, the seed with which the equations have one solution
    sparse_constraints: int  # S, the RFC's LDPC symbols
    dense_constraints: int  # H, the RFC's HDPC symbols
    lt_symbols: int  # W, the first intermediate symbols, of which a sent symbol sums 1 to 30

    @property
    def intermediate_symbols(self) -> int:  # L
        return self.padded_symbols + self.sparse_constraints + self.dense_constraints

    @property
    def inactive_symbols(self) -> int:  # P
        """The other intermediate symbols, of which a sent symbol sums 2 or 3."""
        return self.intermediate_symbols - self.lt_symbols


def parameters_for(source_symbols: int) -> Parameters:
    """The parameters for a block of this many symbols. Raises ValueError if the table does not reach it."""
    for parameters in map(Parameters._make, BLOCK_PARAMETERS):
        if parameters.padded_symbols >= source_symbols:
            return parameters
    raise ValueError(f"a block has at most {BLOCK_PARAMETERS[-1][0]} symbols, not {source_symbols}")


def summands(parameters: Parameters, internal_id: int) -> list[int]:
    """The intermediate symbols whose XOR is the symbol with this id (sections 5.3.5.3 and 5.3.5.4)."""
    lt_part = _lt_summands(parameters, internal_id)
    count = 2 + _random(internal_id, 3, 2) if len(lt_part) < 4 else 2  # d1
    return lt_part + _inactive_summands(parameters, internal_id, count)


def _lt_summands(parameters: Parameters, internal_id: int) -> list[int]:
    multiplier = (53591 + 997 * parameters.systematic_index) | 1  # A, which is made odd
    offset = 10267 * (parameters.systematic_index + 1)  # B
    seed = (offset + internal_id * multiplier) % 2**32  # y
    choices = parameters.lt_symbols
    degree = bisect.bisect_right(DEGREE_THRESHOLDS, _random(seed, 0, 2**20))
    count = min(degree, choices - 2)  # d
    step = 1 + _random(seed, 1, choices - 1)  # a
    start = _random(seed, 2, choices)  # b
    return [(start + turn * step) % choices for turn in range(count)]


def _inactive_summands(parameters: Parameters, internal_id: int, count: int) -> list[int]:
    choices = parameters.inactive_symbols
    prime = _first_prime_from(choices)  # P1
    step = 1 + _random(internal_id, 4, prime - 1)  # a1
    start = _random(internal_id, 5, prime)  # b1
    walk = (position % prime for position in itertools.count(start, step))
    found = (parameters.lt_symbols + position for position in walk if position < choices)
    return list(itertools.islice(found, count))


def source_equations(parameters: Parameters) -> Bytes:
    """K' rows, each with the coefficients of the intermediate symbols that sum to one source symbol."""
    rows = np.zeros((parameters.padded_symbols, parameters.intermediate_symbols), np.uint8)
    for internal_id, row in enumerate(rows):
        row[summands(parameters, internal_id)] = 1
    return rows


def sparse_constraints(parameters: Parameters) -> Bytes:
    """The S rows of zeros and ones that the RFC calls LDPC relations."""
    count = parameters.sparse_constraints
    lt_symbols = parameters.lt_symbols
    rows = np.zeros((count, parameters.intermediate_symbols), np.uint8)
    covered = lt_symbols - count  # B; each of these symbols is in three constraints
    columns = np.arange(covered)
    steps = 1 + columns // count
    for turn in range(3):
        rows[(columns + turn * steps) % count, columns] = 1
    for index, row in enumerate(rows):
        row[covered + index] = 1
        row[lt_symbols + index % parameters.inactive_symbols] = 1
        row[lt_symbols + (index + 1) % parameters.inactive_symbols] = 1
    return rows


def dense_constraints(parameters: Parameters) -> Bytes:
    """The H rows of bytes that the RFC calls HDPC relations: MT times GAMMA, and then an identity.

    GAMMA is a triangle of powers of 2, so a column of the product is that of MT plus twice the next.
    """
    count = parameters.dense_constraints
    covered = parameters.intermediate_symbols - count  # K' + S
    rows = np.zeros((count, covered), np.uint8)
    rows[:, -1] = gf256.POWERS[:count]
    for column in reversed(range(covered - 1)):
        first = _random(column + 1, 6, count)
        second = (first + 1 + _random(column + 1, 7, count - 1)) % count
        rows[:, column] = gf256.PRODUCTS[2].take(rows[:, column + 1])
        rows[first, column] ^= 1
        rows[second, column] ^= 1
    return np.hstack([rows, np.eye(count, dtype=np.uint8)])


def _random(seed: int, draw: int, limit: int) -> int:
    """The RFC's Rand (section 5.3.5.1): a number below `limit`, another for each `draw` from a seed."""
    word = 0
    for table, byte in zip(RANDOM_WORDS, seed.to_bytes(4, "little"), strict=True):
        word ^= table[(byte + draw) % 256]
    return word % limit


def _first_prime_from(number: int) -> int:
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number
