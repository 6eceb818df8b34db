"""Complete the fitting matrix with few rows, by a local search over what the clients read.

Once every client's read d_i is fixed, the columns of A_k are independent of each other: message j
needs a column c with d_i · c = 1 if client i wants j, and d_i · c = 0 if it lacks j. The search
keeps, for every message and every candidate column, the number of clients that object. A step gives one
client the read that leaves the most weight of messages with a column that no client objects to, and at a
dead end the messages without one gain weight. So it finds codes that are neither cliques nor cycles.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning.parts import Part, Subcode, joined, length
from hushcast.coding.schemes.sums import Places, Words, layer

# Beyond these sizes, a second of search never beat cliques and cycles on random graphs.
MAX_ROWS = 20
MAX_CLIENTS = 120

# Chosen on random graphs of 30 clients, where halving or doubling any changes under 1%.
_COLUMNS = 400  # the most candidates: the lightest vectors, in whole layers of one weight
_READS = 220
_TENURE = 3  # steps for which a client keeps its new read
_GROWTH = 0.2  # of a message's weight at a dead end
_MEMORY = 0.99  # of earlier growth
_RESTART = 300  # steps before another row is taken out instead
_TIE_BREAK = 0.1  # random gain added to each move; a best gain no larger is a dead end

# A sum of multiples of this is exact in float32, so it does not depend on how a processor orders the terms.
_WEIGHT_STEP = 2**-10

# What a `StepClock` is charged for a step.
_SECONDS_PER_STEP = 1.5e-4
_SECONDS_PER_GAIN = 5e-8

_Floats = NDArray[np.float32]


def applies(part: Part, rows: int) -> bool:
    """Whether a code of that many rows is small enough for this search."""
    return part.n <= MAX_CLIENTS and rows <= MAX_ROWS


def shorten(
    part: Part, subcodes: Sequence[Subcode], k: int, bound: int, patience: int, effort: Effort
) -> Sequence[Subcode]:
    """Take out a row and mend the reads, for as long as that succeeds within `patience` steps."""
    if not applies(part, length(subcodes)):
        return subcodes
    steps = 0
    while (rows := length(subcodes)) > max(bound, 1) and steps < patience and not effort.spent:
        readers = gf2.transpose([read for _, read in sorted(joined(subcodes).reads.items())], rows)
        gone = min(range(rows), key=lambda row: readers[row].bit_count() * (1 + effort.rng.random()))
        reads = gf2.transpose(readers[:gone] + readers[gone + 1 :], part.n)
        steps += _RESTART
        if found := _Search(part, reads, rows - 1, k, effort).run(min(patience, _RESTART)):
            subcodes = [found]
            steps = 0
    return subcodes


def _lightest(rows: int, weight: int, most: int) -> Words:
    """The non-zero vectors up to a weight, or up to a lower one that has at most `most`."""
    units = np.uint64(1) << np.arange(rows, dtype=np.uint64)
    layers: list[Words] = []
    for size in range(1, min(weight, rows) + 1):
        if sum(map(len, layers)) + math.comb(rows, size) > most:
            break
        layers.append(layer(units, size)[0])
    return np.concatenate(layers)


@functools.lru_cache(maxsize=32)
def _candidates(rows: int, k: int) -> tuple[Words, Words, _Floats]:
    """The reads, the columns, and by column and read, whether their product is 0 and whether it is 1."""
    reads = _lightest(rows, k, _READS)
    columns = _lightest(rows, rows, _COLUMNS)
    odd = np.bitwise_count(columns[:, None] & reads) & 1
    return reads, columns, np.hstack([odd == 0, odd == 1]).astype(np.float32)


class _Search:
    """One run of the local search, for a fixed number of rows and from given reads."""

    def __init__(self, part: Part, reads: Sequence[int], rows: int, k: int, effort: Effort) -> None:
        self._effort = effort
        self._rows = rows
        self._reads, self._columns, self._products = _candidates(rows, min(k, rows))
        self._odd = self._products[:, len(self._reads) :].astype(np.int8)
        number = {read: index for index, read in enumerate(self._reads.tolist())}
        self._chosen = np.array([number.get(read, effort.rng.randrange(rows)) for read in reads])
        m = len(part.messages)
        self._wanted = np.array(part.wants)
        # By client and message:
        self._wants = np.eye(m, dtype=np.int8)[self._wanted]
        self._heeds = (gf2.to_array(part.has, m) == 0).astype(np.int8)
        self._lacks = (self._heeds - self._wants).astype(np.float32)
        # How a product of 1 changes the objections: −1 at what a client wants, +1 at what it lacks.
        self._signs = self._heeds - 2 * self._wants
        # By client and column, d_i · c; and by message and column, how many clients object.
        self._seen = self._odd[:, self._chosen].T.copy()
        objections = self._signs.T.astype(np.float32) @ self._seen + self._wants.sum(axis=0)[:, None]
        self._objections = objections.astype(np.int8)
        self._weights = np.ones(m, np.float32)

    def run(self, steps: int) -> Subcode | None:
        """A code with that many rows, or None if the steps or the time run out."""
        rng = np.random.default_rng(self._effort.rng.getrandbits(64))
        clients = np.arange(len(self._chosen))
        moved = np.full(len(clients), -_TENURE - 1)
        tenure = min(_TENURE, len(clients) // 4)
        for step in range(steps):
            placed = self._objections.min(axis=1) == 0
            if placed.all():
                columns = self._columns[self._objections.argmin(axis=1)].tolist()
                reads = self._reads[self._chosen].tolist()
                return Subcode(gf2.transpose(columns, self._rows), dict(enumerate(reads)))
            if self._effort.spent:
                break
            gains = self._gains(placed)
            self._effort.clock.charge(_SECONDS_PER_STEP + gains.size * _SECONDS_PER_GAIN)
            gains += rng.random(gains.shape, np.float32) * _TIE_BREAK
            gains[clients, self._chosen] = gains[step - moved <= tenure] = -np.inf
            i, read = divmod(int(gains.argmax()), len(self._reads))
            if gains[i, read] <= _TIE_BREAK:
                self._weights = 1 + (self._weights - 1) * _MEMORY
                self._weights[~placed] += _GROWTH
            moved[i] = step
            self._chosen[i] = read
            self._objections += self._signs[i, :, None] * (self._odd[:, read] - self._seen[i])
            self._seen[i] = self._odd[:, read]
        return None

    def _gains(self, placed: NDArray[np.bool_]) -> _Floats:
        """By client and read, the change in the weight of the messages that have a column."""
        m = len(placed)
        weights = np.rint(self._weights / _WEIGHT_STEP) * _WEIGHT_STEP
        # A column with no objection still serves if the new read has the right product with it.
        messages, columns = self._columns_with(objections=0)
        owned = (messages == np.arange(m)[:, None]).astype(np.float32)
        # By message, product (0 or 1) and read: whether some such column has that product with that read.
        offers = (owned @ self._products[columns] > 0).reshape(m, 2, -1)
        gains: _Floats = (self._lacks * weights) @ offers[:, 0]
        gains += (weights[:, None] * offers[:, 1])[self._wanted]
        gains -= (self._heeds @ (weights * placed))[:, None]
        self._add_freed_columns(gains, offers, weights)
        return gains

    def _add_freed_columns(self, gains: _Floats, offers: NDArray[np.bool_], weights: _Floats) -> None:
        """A column with one objection comes to serve if that client is the one that moves."""
        n, m = self._wants.shape
        messages, columns = self._columns_with(objections=1)
        if not len(messages):
            return
        objects = (self._seen[:, columns] ^ self._wants[:, messages]) & self._heeds[:, messages]
        # Group the columns by their pair of objector and message.
        pairs = objects.argmax(axis=0) * m + messages
        order = pairs.argsort(kind="stable")
        pairs = pairs[order]
        starts = np.flatnonzero(pairs != np.concatenate([[-1], pairs[:-1]]))
        objectors, messages = np.divmod(pairs[starts], m)
        # By pair and read: whether the read suits a column of the group, and no free column already.
        suits = self._odd[columns[order]] == self._wants.ravel()[pairs, None]
        counted = offers[messages, self._wants[objectors, messages]]
        freed = np.logical_or.reduceat(suits, starts) & ~counted
        gains += np.where(objectors == np.arange(n)[:, None], weights[messages], np.float32(0)) @ freed

    def _columns_with(self, objections: int) -> tuple[Places, Places]:
        """The messages and their candidate columns, as pairs, that have that many objections."""
        return np.divmod(np.flatnonzero(self._objections == objections), len(self._columns))
