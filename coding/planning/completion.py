"""Complete the fitting matrix with few rows, by a local search over what the clients read.

Once every client's read d_i is fixed, the columns of A_k are independent of each other: message j
needs a column c with d_i · c = 1 for those who want j, and d_i · c = 0 for those who lack it. The search
keeps, for every message and every candidate column, the number of clients who object. A step gives one
client the read that leaves the most weight of messages with a column that nobody objects to, and at a
dead end the messages without one gain weight. So it finds codes that are neither cliques nor cycles.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning.parts import Block, Part, joined, length
from hushcast.coding.schemes.sums import Words, layer

# Beyond these sizes, a second of search never beat cliques and cycles on random graphs.
MAX_ROWS = 20
MAX_CLIENTS = 120

# Chosen on random graphs of 30 clients, where halving or doubling any changes under 1%.
_COLUMNS = 400  # the most candidates: the lightest vectors, in whole layers of one weight
_READS = 220
_TENURE = 3  # steps for which a client keeps her new read
_GROWTH = 0.2  # of a message's weight at a dead end
_MEMORY = 0.99  # of earlier growth
_RESTART = 300  # steps before another row is taken out instead

_Floats = NDArray[np.float32]


def shorten(
    part: Part, blocks: Sequence[Block], k: int, bound: int, patience: int, effort: Effort
) -> Sequence[Block]:
    """Take out a row and mend the reads, for as long as that succeeds within `patience` steps."""
    if part.n > MAX_CLIENTS or length(blocks) > MAX_ROWS:
        return blocks
    steps = 0
    while (rows := length(blocks)) > max(bound, 1) and steps < patience and not effort.spent:
        readers = gf2.transpose([read for _, read in sorted(joined(blocks).reads.items())], rows)
        gone = min(range(rows), key=lambda row: readers[row].bit_count() * (1 + effort.rng.random()))
        reads = gf2.transpose(readers[:gone] + readers[gone + 1 :], part.n)
        steps += _RESTART
        if found := _Search(part, reads, rows - 1, k, effort).run(min(patience, _RESTART)):
            blocks, steps = [found], 0
    return blocks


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
    reads, columns = _lightest(rows, k, _READS), _lightest(rows, rows, _COLUMNS)
    odd = np.bitwise_count(columns[:, None] & reads) & 1
    return reads, columns, np.hstack([odd == 0, odd == 1]).astype(np.float32)


class _Search:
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
        self._signs = self._heeds - 2 * self._wants
        # By client and column, d_i · c; and by message and column, how many clients object.
        self._seen = self._odd[:, self._chosen].T.copy()
        objections = self._signs.T.astype(np.float32) @ self._seen + self._wants.sum(axis=0)[:, None]
        self._objections = objections.astype(np.int8)
        self._weights = np.ones(m, np.float32)

    def run(self, steps: int) -> Block | None:
        rng = np.random.default_rng(self._effort.rng.getrandbits(64))
        clients = np.arange(len(self._chosen))
        moved = np.full(len(clients), -_TENURE - 1)
        tenure = min(_TENURE, len(clients) // 4)
        for step in range(steps):
            placed = self._objections.min(axis=1) == 0
            if placed.all():
                columns = self._columns[self._objections.argmin(axis=1)].tolist()
                reads = self._reads[self._chosen].tolist()
                return Block(gf2.transpose(columns, self._rows), dict(enumerate(reads)))
            if self._effort.spent:
                break
            gains = self._gains(placed)
            gains += rng.random(gains.shape, np.float32) * 0.1
            gains[clients, self._chosen] = gains[step - moved <= tenure] = -np.inf
            i, read = divmod(int(gains.argmax()), len(self._reads))
            if gains[i, read] <= 0.1:
                self._weights = 1 + (self._weights - 1) * _MEMORY + np.float32(_GROWTH) * ~placed
            moved[i], self._chosen[i] = step, read
            self._objections += self._signs[i, :, None] * (self._odd[:, read] - self._seen[i])
            self._seen[i] = self._odd[:, read]
        return None

    def _gains(self, placed: NDArray[np.bool_]) -> _Floats:
        """By client and read, the change in the weight of the messages that have a column."""
        n, m = self._wants.shape
        weights, objections = self._weights, self._objections.ravel()
        # A column with no objection still serves if the new read has the right product with it.
        messages, columns = np.divmod(np.flatnonzero(objections == 0), len(self._columns))
        owned = (messages == np.arange(m)[:, None]).astype(np.float32)
        offers = (owned @ self._products[columns] > 0).reshape(m, 2, -1)
        gains: _Floats = (self._lacks * weights) @ offers[:, 0]
        gains += (weights[:, None] * offers[:, 1])[self._wanted]
        gains -= (self._heeds @ (weights * placed))[:, None]
        # A column with one objection comes to serve if that client is the one who moves.
        messages, columns = np.divmod(np.flatnonzero(objections == 1), len(self._columns))
        if len(messages):
            objectors = (
                (self._seen[:, columns] ^ self._wants[:, messages]) & self._heeds[:, messages]
            ).argmax(0)
            pairs = objectors * m + messages
            order = pairs.argsort(kind="stable")
            pairs = pairs[order]
            starts = np.flatnonzero(pairs != np.concatenate([[-1], pairs[:-1]]))
            right = self._odd[columns[order]] == self._wants.ravel()[pairs, None]
            objectors, messages = np.divmod(pairs[starts], m)
            new = np.logical_or.reduceat(right, starts) & ~offers[messages, self._wants[objectors, messages]]
            gains += ((objectors == np.arange(n)[:, None]) * weights[messages]) @ new
        return gains
