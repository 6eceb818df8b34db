"""Covering codes to build P from: every vector of length T is a sum of at most k of a block's rows.

The rows are the columns of a parity-check matrix with redundancy T and covering radius k.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hushcast.coding import gf2
from hushcast.coding.schemes.sums import Sums, Words, words

# (T, k) -> the rows besides the identity, in hexadecimal
_LISTED = {
    # Found by the `search` scheme.
    (5, 2): "3 1F 1E 1D",
    (6, 2): "F 18 19 33 3E 2D 38",
    (7, 3): "3F 47 71 6A",
    (8, 2): "F 37 74 B7 9E E7 7A B9 AC FD 57 DB B5 69 82 F1 39 4C",
    (8, 3): "33 7D C7 FB 56 9D",
    (9, 4): "1DB 116 35 170",
    (10, 4): "77 36E 38F 371 2DD 16B",
    # Östergård and Kaikkonen.
    (9, 3): "1A0 174 A5 173 17 E8 9 18D 1CE",
    (11, 4): "4EA 771 6 86 1CD 3B4 17E 7AB",
    (12, 3): "BFF 727 977 93B 6B9 51D AAE 9B8 85B A2D B16 9C5 AE2 6E2 371 5B8 2DC 16E B7 45B 62D 716 38B 5C5 "
    "7FF",
    # Kaikkonen and Rosendahl.
    (10, 2): "1B6 193 1CC 187 1F6 F7 16E 140 3C 296 22F 303 381 365 11D 1A3 274 2F2 254 56 F 41 357 208 34 "
    "329 28D 31D 3D5 129 3D7 B7 3EC 2E2 23C AD 34E 155 2E6 371 D4",
}
# A hexadecimal colour for each row of the (10, 2) code, the identity first, found by greedy colouring.
# Every non-zero vector is a row, or the sum of two rows of different colours.
_COLOURS = "27808307202494CB3206311404641152100A3AD01234A559447"
_LIFTS = (4, 5)  # the s for which 2^s lies between that many colours and that many rows
_GOLAY = 0xAE3  # the generator polynomial of the (23, 12) Golay code
# s -> a primitive polynomial of GF(2^s)
_FIELDS = {2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D, 9: 0x211, 10: 0x409}


@dataclass(frozen=True)
class CoveringCode:
    """One block of P: `length` rows, of which at most k add up to any vector of length T."""

    T: int
    k: int

    @property
    def length(self) -> int:
        return len(self.rows())

    def rows(self) -> Sequence[int]:
        raise NotImplementedError

    def terms(self, vectors: Sequence[int]) -> Sequence[Sequence[int]]:
        """For each vector, the fewest rows that add up to it. A zero among them stands for no row."""
        raise NotImplementedError

    def used(self, vectors: Words) -> int:
        """How many rows are among the terms of some distinct non-zero vectors."""
        raise NotImplementedError


class Hamming(CoveringCode):
    """k = 1: all non-zero vectors, counted in binary with the first column highest, as the paper does."""

    @property
    def length(self) -> int:
        return (1 << self.T) - 1

    def rows(self) -> Sequence[int]:
        rows = [0]
        for column in reversed(range(self.T)):
            rows += [row | 1 << column for row in rows]
        return rows[1:]

    def terms(self, vectors: Sequence[int]) -> Sequence[Sequence[int]]:
        return [(vector,) for vector in vectors]

    def used(self, vectors: Words) -> int:
        return len(vectors)


class Repetition(CoveringCode):
    """k ≥ T/2: the identity and, unless k ≥ T, a row of ones. A heavy vector is read by its complement."""

    def rows(self) -> Sequence[int]:
        identity = [1 << column for column in range(self.T)]
        return [*identity, self._all_ones] if self.k < self.T else identity

    @property
    def _all_ones(self) -> int:
        return (1 << self.T) - 1

    @property
    def _heaviest(self) -> int:
        """The greatest weight of a vector that is read from the identity alone."""
        return (self.T + 1) // 2 if self.k < self.T else self.T

    def terms(self, vectors: Sequence[int]) -> Sequence[Sequence[int]]:
        terms = []
        for vector in vectors:
            flip = self._all_ones if vector.bit_count() > self._heaviest else 0
            units = [1 << column for column in gf2.ones(vector ^ flip)]
            terms.append([*units, flip])
        return terms

    def used(self, vectors: Words) -> int:
        heavy = np.bitwise_count(vectors) > self._heaviest
        light = np.where(heavy, vectors ^ np.uint64(self._all_ones), vectors)
        units = int(np.bitwise_or.reduce(light)).bit_count()
        return units + 1 if heavy.any() else units


@dataclass(frozen=True)
class Listed(CoveringCode):
    """A code given by its rows, and decoded by look-up."""

    listed: tuple[int, ...]

    def rows(self) -> Sequence[int]:
        return self.listed

    @functools.cached_property
    def _sums(self) -> Sums:
        return Sums(words(self.listed, self.T))

    def _leaders(self, vectors: Words) -> Words:
        """For each vector, a line of the fewest rows that add up to it, padded with zeros."""
        sets, _ = self._sums.smallest(vectors, self.k, 0, math.inf)
        return words([*self.listed, 0], self.T)[sets]

    def terms(self, vectors: Sequence[int]) -> Sequence[Sequence[int]]:
        terms: list[list[int]] = self._leaders(words(vectors, self.T)).tolist()
        return terms

    def used(self, vectors: Words) -> int:
        return int(np.count_nonzero(np.unique(self._leaders(vectors))))

    def shortened(self) -> "Listed":
        """Without its last column, and so without the row that is 1 only there."""
        other_columns = (1 << (self.T - 1)) - 1
        rows = dict.fromkeys(row & other_columns for row in self.listed)
        return Listed(self.T - 1, self.k, tuple(filter(None, rows)))


class _Tabulated(Listed):
    """k = 2, with too many rows to try for each vector: a table of all 2^T vectors gives one term."""

    @functools.cached_property
    def _first_term(self) -> NDArray[np.uint32]:
        rows = np.array(self.listed, np.uint32)
        table = np.zeros(1 << self.T, np.uint32)
        for row in rows:
            table[rows ^ row] = row
        table[rows] = rows
        table[0] = 0
        return table

    def _leaders(self, vectors: Words) -> Words:
        first = self._first_term[vectors].astype(np.uint64)
        return np.column_stack([first, first ^ vectors])


def _powers(polynomial: int, count: int) -> list[int]:
    """1, x, x², ... modulo a polynomial."""
    powers = [1]
    while len(powers) < count:
        shifted = powers[-1] << 1
        powers.append(min(shifted, shifted ^ polynomial))
    return powers


def _radius_two(s: int) -> Listed:
    """The code of Gabidulin, Davydov and Tombak, with T = 2s + 3 and 5·2^s − 1 rows."""
    powers = _powers(_FIELDS[s], (1 << s) - 1)
    log = {x: exponent for exponent, x in enumerate(powers)}

    def row(lead: int, x: int, y: int, tail: int) -> int:
        return lead | (x << 1) | (y << (s + 1)) | (tail << (2 * s + 1))

    rows = [row(0, x, 0, 0) for x in powers]
    for x in range(1 << s):
        for tail, w in enumerate((1, 2, 3)):
            w_over_x = powers[log[w] - log[x]] if x else 0
            rows.append(row(1, x, w_over_x, tail))
        rows.append(row(1, 0, x, 3))
    return Listed(2 * s + 3, 2, tuple(rows))


def _from_table(T: int, k: int) -> Listed:
    identity = [1 << column for column in range(T)]
    others = [int(row, 16) for row in _LISTED[T, k].split()]
    return Listed(T, k, (*identity, *others))


def _lifted(s: int) -> Listed:
    """The code of Davydov, Marcugini and Pambianco (arXiv:2511.02542), with T = 10 + 2s and 52·2^s − 1 rows.

    Each row h of the (10, 2) code gets a slope b in GF(2^s), and becomes the rows (h, x, b x) for all x.
    The rows (0, 0, y) are added. Rows of different colours have different slopes, so two of them can make
    any (h + h', u, v). Every slope occurs, so two rows of one h can make any (0, u, v) with u ≠ 0.
    """
    base = _from_table(10, 2)
    powers = _powers(_FIELDS[s], (1 << s) - 1)
    log = {x: exponent for exponent, x in enumerate(powers)}
    rows = [y << (base.T + s) for y in powers]
    for h, slope in zip(base.listed, _slopes(1 << s), strict=True):
        for x in range(1 << s):
            y = powers[(log[slope] + log[x]) % len(powers)] if slope and x else 0
            rows.append(h | (x << base.T) | (y << (base.T + s)))
    return _Tabulated(base.T + 2 * s, 2, tuple(rows))


def _slopes(count: int) -> list[int]:
    """The colours, split further until there are `count` of them."""
    colours = [int(digit, 16) for digit in _COLOURS]
    unused = [slope for slope in range(count) if slope not in colours]
    slopes: list[int] = []
    for colour in colours:
        slopes.append(unused.pop() if unused and colour in slopes else colour)
    return slopes


@functools.cache
def known() -> list[Listed]:
    """The good codes that we know, besides Hamming and repetition codes."""
    codes = [_from_table(T, k) for T, k in _LISTED]
    codes.append(Listed(11, 3, tuple(_powers(_GOLAY, 23))))
    return [*codes, *(code.shortened() for code in codes), *map(_radius_two, _FIELDS), *map(_lifted, _LIFTS)]
