"""Tables of the sums of a few rows, and the paper's Step 4 for a given G.

The sets of s rows with a given sum are found by meeting in the middle. The sums of all sets of s − t rows
are kept in a sorted table. Each set of t rows is *tried*: added to the target, and looked up in the table.

Vectors are held as 64-bit words. Longer ones go through a fixed random linear map first: sums stay
sums, two vectors collide with probability 2^-64, and every result is verified on the real vectors.
"""

import functools
import math
import random
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hushcast.coding import gf2
from hushcast.coding.schemes.task import Read

Words = NDArray[np.uint64]
Places = NDArray[np.intp]

WORD_BITS = 64
MAX_TABLE = 1 << 20  # sums in one table, of about 50 bytes each
_CHUNK = 1 << 19  # look-ups made at once
_LOOKUPS_PER_SET = 20  # that `every` may make, for each set that it may list


def words(vectors: Sequence[int], T: int) -> Words:
    """Vectors of length T as words."""
    if T <= WORD_BITS:
        return np.array(vectors, np.uint64)
    fixed = random.Random(0)
    images = [fixed.getrandbits(WORD_BITS) for _ in range(T)]
    return np.array([gf2.combine(vector, images) for vector in vectors], np.uint64)


@functools.lru_cache(maxsize=16)
def _subsets(count: int, size: int) -> NDArray[np.int32]:
    """Every set of `size` indices below `count`, one a column."""
    if not size:
        return np.zeros((0, 1), np.int32)
    shorter = _subsets(count - 1, size - 1) if count else np.zeros((size - 1, 0), np.int32)
    # Sets are ordered by their last index, so those that may precede index i come first.
    lengths = np.array([math.comb(i, size - 1) for i in range(count)], np.intp)
    heads = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return np.vstack([shorter[:, heads], np.repeat(np.arange(count, dtype=np.int32), lengths)])


def layer(rows: Words, size: int) -> tuple[Words, NDArray[np.int32]]:
    """The sum of every set of exactly `size` rows, and those sets, one a column."""
    sets = _subsets(len(rows), size)
    return np.bitwise_xor.reduce(rows[sets], axis=0), sets


class Sums:
    """Finds the sets of rows with a given sum, by meeting in the middle."""

    def __init__(self, rows: Words) -> None:
        self._rows = rows
        self._tables: dict[int, tuple[Words, NDArray[np.int32]]] = {}

    def _table(self, size: int) -> tuple[Words, NDArray[np.int32]]:
        """The sums of all sets of that many rows in rising order, and the sets, one a column."""
        if size not in self._tables:
            values, sets = layer(self._rows, size)
            order = values.argsort(kind="stable")
            self._tables[size] = values[order], sets[:, order]
        return self._tables[size]

    def _split(self, size: int, targets: int) -> tuple[float, int]:
        """The look-ups that sets of this size take, and how many of their rows to try one by one."""
        costs = [(math.inf, 0)]
        for tried in range(size // 2 + 1):
            tries, table = (math.comb(len(self._rows), part) for part in (tried, size - tried))
            if max(tries, table) <= MAX_TABLE:
                building = 0 if size - tried in self._tables else table
                costs.append((targets * tries + building, tried))
        return min(costs)

    def _matches(self, targets: Words, size: int, tried: int) -> Iterator[tuple[int, Places, Places]]:
        """For each run of targets: its start, and by target and try, where matches begin and their count."""
        tries = self._table(tried)[0]
        table = self._table(size - tried)[0]
        step = max(1, _CHUNK // len(tries))
        for start in range(0, len(targets), step):
            rests = targets[start : start + step, None] ^ tries
            first = table.searchsorted(rests)
            hit = table.take(first, mode="clip") == rests
            counts = np.zeros_like(first)
            counts[hit] = table.searchsorted(rests[hit], "right") - first[hit]
            yield start, first, counts

    def _sets(self, size: int, tried: int, tries: Places, matches: Places) -> NDArray[np.int32]:
        """Each try joined with its match, one set a line."""
        _, tried_sets = self._table(tried)
        _, table_sets = self._table(size - tried)
        return np.vstack([tried_sets[:, tries], table_sets[:, matches]]).T

    def smallest(self, targets: Words, k: int, seed: int, lookups: float) -> tuple[NDArray[np.int32], int]:
        """For each non-zero target, one of its smallest sets of at most k rows, chosen uniformly.

        Sets are lines, padded with −1. Also gives the size up to which the look-ups sufficed.
        """
        rng = np.random.default_rng(seed)
        most = min(k, len(self._rows))
        chosen = np.full((len(targets), min(most, WORD_BITS)), -1, np.int32)
        waiting = np.arange(len(targets))
        for size in range(1, most + 1):
            if not len(waiting):
                break
            cost, tried = self._split(size, len(waiting))
            if cost == math.inf or cost > lookups:
                return chosen, size - 1
            lookups -= cost
            # No smaller set exists, so the two halves of a match are disjoint, and every set is
            # matched equally often.
            for start, first, counts in self._matches(targets[waiting], size, tried):
                # Number a target's matches through all its tries, draw a number, and find its try.
                ends = counts.cumsum(axis=1)
                (found,) = ends[:, -1].nonzero()
                draws = rng.integers(ends[found, -1])
                tries = (ends[found] <= draws[:, None]).sum(axis=1)
                matches = first[found, tries] + ends[found, tries] - 1 - draws
                chosen[waiting[start + found], :size] = self._sets(size, tried, tries, matches)
            waiting = waiting[chosen[waiting, 0] < 0]
        return chosen, k

    def every(self, targets: Words, k: int, most: int) -> tuple[list[set[Read]], bool]:
        """Each target's sets of at most k rows, small ones first; and whether `most` allowed all of them."""
        found: list[set[Read]] = [set() for _ in targets]
        for size in range(1, min(k, len(self._rows)) + 1):
            cost, tried = self._split(size, len(targets))
            if cost > _LOOKUPS_PER_SET * most:
                return found, False
            for start, first, counts in self._matches(targets, size, tried):
                most -= int(counts.sum())
                if most < 0:
                    return found, False
                owners, tries, matches = _each_match(first, counts)
                sets = self._sets(size, tried, tries, matches)
                for owner, members in zip(owners.tolist(), sets.tolist(), strict=True):
                    if len(set(members)) == size:  # the two halves share no row
                        found[start + owner].add(tuple(sorted(members)))
        return found, True


def _each_match(first: Places, counts: Places) -> tuple[Places, Places, Places]:
    """Runs of matches, by target and try, spelt out: for each match its target, its try and its place."""
    owners, tries = counts.nonzero()
    lengths = counts[owners, tries]
    earlier = lengths.cumsum() - lengths
    places = np.repeat(first[owners, tries] - earlier, lengths) + np.arange(lengths.sum())
    return owners.repeat(lengths), tries.repeat(lengths), places


def unpadded(sets: NDArray[np.int32]) -> list[Read]:
    """The lines that `Sums.smallest` gives, as tuples."""
    return [tuple(line[:size]) for line, size in zip(sets.tolist(), (sets >= 0).sum(1).tolist(), strict=True)]
