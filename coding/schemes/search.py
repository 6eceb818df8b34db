"""Grow and regrow: a local search for the rows of one G.

Growing adds the row that brings the most unserved vectors within k rows, until all are served. Then
the search works with one row fewer: it drops a row that few depend on and grows one, again and again.
A vector weighs more for each step that it stays unserved, which drives the search out of dead ends.
"""

import math
from collections import deque

import numpy as np

from hushcast.coding.bounds import lower_bound
from hushcast.coding.effort import Effort
from hushcast.coding.schemes.sums import MAX_TABLE, Places, Words, layer, words
from hushcast.coding.schemes.task import Code, Task, shortest, uncoded

# Chosen on random matrices of rank 10 to 20, with 100 to 400 rows.
_CANDIDATES = 1 << 20  # rows that one step compares; a sample of the unserved vectors proposes them
_FINALISTS = 48  # of those that serve most, this many are weighed
_PATIENCE = 3  # steps with no gain before the search ends, for each pair of vectors
_STALL = 250_000  # steps with no gain before it starts anew, times the sums that a step looks through
_GROWTH = 0.03  # of an unserved vector's weight, at each step
_NOISE = 0.7  # in the choice of the row to drop
_TENURE = 2  # steps for which a dropped row stays out and a new one stays in


def search(task: Task, effort: Effort, start: Code | None = None, patience: int | None = None) -> Code:
    """The shortest code met, from nothing or from a given code, before `patience` steps bring no gain."""
    n = len(task.vectors)
    floor = lower_bound(task.T, n, task.k)
    best = start or uncoded(task)
    if len(best.rows) <= floor or effort.spent:
        return best
    patience = patience or _PATIENCE * n * n
    idle = 0
    while len(best.rows) > floor and idle < patience and not effort.spent:
        state = _State(task, effort, start)
        while state.unserved and not effort.spent:
            state.grow()
        code, stalled = state.code(), 0
        limit = min(patience, _STALL // math.comb(len(code.rows) + 1, min(task.k - 1, 3)))
        while len(code.rows) > floor and stalled < limit and not effort.spent:
            while len(state.rows) > max(1, len(code.rows) - 2):
                state.drop()
            state.grow()
            stalled += 1
            if len(state.rows) + len(state.unserved) < len(code.rows):
                code, stalled = state.code(), 0
        idle = stalled + (n + idle) * (len(code.rows) >= len(best.rows))
        best = shortest(best, code)
    return best


class _Reach:
    """The sums of up to `depth` rows, or of fewer where the table would be too long."""

    def __init__(self, rows: Words, depth: int) -> None:
        self._sets = []
        layers = []
        for size in range(min(depth, len(rows)) + 1):
            if size and math.comb(len(rows), size) > MAX_TABLE // 4:
                break
            values, sets = layer(rows, size)
            layers.append(values)
            self._sets.append(sets)
        self.values, self._first = np.unique(np.concatenate(layers), return_index=True)

    def find(self, vectors: Words) -> tuple[Places, np.typing.NDArray[np.bool_]]:
        places = self.values.searchsorted(vectors)
        return places, self.values.take(places, mode="clip") == vectors

    def members(self, place: int) -> list[int]:
        index = int(self._first[place])
        for sets in self._sets:
            if index < sets.shape[1]:
                break
            index -= sets.shape[1]
        members: list[int] = sets[:, index].tolist()
        return members


class _State:
    """Rows, each named by its word, and who reads them."""

    def __init__(self, task: Task, effort: Effort, start: Code | None) -> None:
        self._task = task
        self._random = effort.rng.random
        self._rng = np.random.default_rng(effort.rng.getrandbits(64))
        self._targets = words(task.vectors, task.T)
        self._weights = [1.0] * len(task.vectors)
        self._terms: list[list[int]] = [[] for _ in task.vectors]
        self._readers: dict[int, set[int]] = {}
        self._dropped: deque[int] = deque(maxlen=_TENURE)
        self.rows: dict[int, int] = {}  # oldest first
        self.unserved = set(range(len(task.vectors)))
        if start:
            names = words(start.rows, task.T).tolist()
            self.rows = dict(zip(names, start.rows, strict=True))
            self._readers = {name: set() for name in names}
            for i, read in enumerate(start.reads):
                self._serve(i, [names[row] for row in read])

    def code(self) -> Code:
        """The code so far, in which an unserved vector is her own row."""
        return Code.of(
            [self.rows[name] for name in terms] or [vector]
            for terms, vector in zip(self._terms, self._task.vectors, strict=True)
        )

    def _serve(self, i: int, names: list[int]) -> None:
        self._terms[i] = [name for name in dict.fromkeys(names) if names.count(name) % 2]
        self.unserved.remove(i)
        for name in self._terms[i]:
            self._readers[name].add(i)

    def drop(self) -> None:
        names = list(self.rows)
        names = names[:-_TENURE] or names
        weight, random = self._weights.__getitem__, self._random
        name = min(names, key=lambda name: sum(map(weight, self._readers[name])) + _NOISE * random())
        for i in list(self._readers[name]):
            for term in self._terms[i]:
                self._readers[term].remove(i)
            self._terms[i] = []
            self.unserved.add(i)
        del self.rows[name], self._readers[name]
        self._dropped.append(name)

    def grow(self) -> None:
        names = list(self.rows)
        rows = np.array(names, np.uint64)
        reach = _Reach(rows, self._task.k - 1)

        def serve_by(options: Words, waiting: Places) -> None:
            places, hit = reach.find(self._targets[waiting, None] ^ options)
            for index in np.flatnonzero(hit.any(axis=1)).tolist():
                option = hit[index].argmax()
                members = [names[row] for row in reach.members(places[index, option])]
                self._serve(int(waiting[index]), [int(options[option]), *members])

        if self._dropped:
            serve_by(rows, np.array(sorted(self.unserved), np.intp))
        if not self.unserved:
            return
        waiting = np.array(sorted(self.unserved))
        name, i, place = self._best_row(reach, waiting)
        self.rows[name] = self._task.vectors[i]
        for row in reach.members(place):
            self.rows[name] ^= self.rows[names[row]]
        self._readers.setdefault(name, set())
        serve_by(np.array([name], np.uint64), waiting)
        for i in self.unserved if self._dropped else ():
            self._weights[i] += _GROWTH

    def _best_row(self, reach: _Reach, waiting: Places) -> tuple[int, int, int]:
        """The new row's word; and a vector and a place in the reach, whose sum it is."""
        sample = self._rng.permutation(waiting)[: max(2, _CANDIDATES // len(reach.values))]
        targets, weights = self._targets[sample], np.array([self._weights[i] for i in sample.tolist()])
        candidates = np.sort(targets[:, None] ^ reach.values, axis=None)
        shared, counts = np.unique(candidates[1:][candidates[1:] == candidates[:-1]], return_counts=True)
        if len(shared) > _FINALISTS:
            shared = shared[np.argpartition(-counts - self._rng.random(len(counts)), _FINALISTS)[:_FINALISTS]]
        lone = targets[weights.argmax()] ^ reach.values[self._rng.integers(len(reach.values), size=4)]
        finalists = np.concatenate([shared, lone])
        places, hit = reach.find(finalists[:, None] ^ targets)
        gains = hit @ weights + self._rng.random(len(finalists)) * 0.1
        for name in self._dropped:
            gains[finalists == name] = -1
        winner = gains.argmax()
        index = hit[winner].argmax()
        return int(finalists[winner]), int(sample[index]), int(places[winner, index])
