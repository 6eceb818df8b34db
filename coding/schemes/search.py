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
_LONE_FINALISTS = 4  # rows that serve the heaviest vector, weighed even if they serve no other
_TIE_BREAK = 0.1  # random weight added to each finalist
_DEEPEST = 3  # in the estimate of a step's cost: longer sums rarely fit the table
# What a `StepClock` is charged for growing one row.
_SECONDS_PER_STEP = 6e-4
_SECONDS_PER_SUM = 3e-7
_SECONDS_PER_CANDIDATE = 5e-8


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
        code, stalled = _descend(task, start, floor, patience, effort)
        if len(code.rows) < len(best.rows):
            idle = stalled
        else:
            idle += n + stalled  # growing takes up to n steps
        best = shortest(best, code)
    return best


def _descend(task: Task, start: Code | None, floor: int, patience: int, effort: Effort) -> tuple[Code, int]:
    """Grow one code and shorten it until that stalls. Also gives the steps since its last gain."""
    state = _State(task, effort, start)
    while state.unserved and not effort.spent:
        state.grow()
    code = state.code()
    stalled = 0
    sums_per_step = math.comb(len(code.rows) + 1, min(task.k - 1, _DEEPEST))
    patience = min(patience, _STALL // sums_per_step)
    while len(code.rows) > floor and stalled < patience and not effort.spent:
        while len(state.rows) > max(1, len(code.rows) - 2):
            state.drop()
        state.grow()
        stalled += 1
        if len(state.rows) + len(state.unserved) < len(code.rows):
            code = state.code()
            stalled = 0
    return code, stalled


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
        """For each vector, its place among the sums, and whether it is there at all."""
        places = self.values.searchsorted(vectors)
        return places, self.values.take(places, mode="clip") == vectors

    def members(self, place: int) -> list[int]:
        """The rows that add up to the sum at a place."""
        index = int(self._first[place])
        for sets in self._sets:
            if index < sets.shape[1]:
                break
            index -= sets.shape[1]
        members: list[int] = sets[:, index].tolist()
        return members


class _State:
    """A code in the making: its rows, each named by its word, and the vectors that they serve so far."""

    def __init__(self, task: Task, effort: Effort, start: Code | None) -> None:
        self._task = task
        self._clock = effort.clock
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
        """The code so far, in which an unserved vector is its own row."""
        return Code.of(
            [self.rows[name] for name in terms] or [vector]
            for terms, vector in zip(self._terms, self._task.vectors, strict=True)
        )

    def _serve(self, i: int, names: list[int]) -> None:
        """Let a vector read some rows. A row that is named twice cancels."""
        self._terms[i] = [name for name in dict.fromkeys(names) if names.count(name) % 2]
        self.unserved.remove(i)
        for name in self._terms[i]:
            self._readers[name].add(i)

    def drop(self) -> None:
        """Take out the row whose readers weigh least, other than the newest."""
        names = list(self.rows)
        names = names[:-_TENURE] or names
        weight = self._weights.__getitem__
        random = self._random
        name = min(names, key=lambda name: sum(map(weight, self._readers[name])) + _NOISE * random())
        for i in list(self._readers[name]):
            for term in self._terms[i]:
                self._readers[term].remove(i)
            self._terms[i] = []
            self.unserved.add(i)
        del self.rows[name], self._readers[name]
        self._dropped.append(name)

    def grow(self) -> None:
        """Add the row that serves the most weight, unless the rows that are there serve every vector."""
        names = list(self.rows)
        rows = np.array(names, np.uint64)
        reach = _Reach(rows, self._task.k - 1)
        sums = len(reach.values)
        candidates = min(sums * len(self.unserved), _CANDIDATES)
        self._clock.charge(_SECONDS_PER_STEP + sums * _SECONDS_PER_SUM + candidates * _SECONDS_PER_CANDIDATE)
        if self._dropped:
            self._serve_by(rows, reach, names)
        if not self.unserved:
            return
        name, i, place = self._best_row(reach, self._waiting())
        self.rows[name] = self._task.vectors[i]
        for row in reach.members(place):
            self.rows[name] ^= self.rows[names[row]]
        self._readers.setdefault(name, set())
        self._serve_by(np.array([name], np.uint64), reach, names)
        if self._dropped:
            for i in self.unserved:
                self._weights[i] += _GROWTH

    def _waiting(self) -> Places:
        return np.array(sorted(self.unserved), np.intp)

    def _serve_by(self, options: Words, reach: _Reach, names: list[int]) -> None:
        """Serve each waiting vector that is one of the options plus a sum in the reach of the named rows."""
        waiting = self._waiting()
        places, hit = reach.find(self._targets[waiting, None] ^ options)
        for index in np.flatnonzero(hit.any(axis=1)).tolist():
            option = hit[index].argmax()
            members = [names[row] for row in reach.members(places[index, option])]
            self._serve(int(waiting[index]), [int(options[option]), *members])

    def _most_shared(self, proposals: Words) -> Words:
        """The rows that are proposed most often, among those proposed more than once."""
        ordered = np.sort(proposals, axis=None)
        repeats = ordered[1:][ordered[1:] == ordered[:-1]]
        shared, counts = np.unique(repeats, return_counts=True)
        if len(shared) <= _FINALISTS:
            return shared
        ranking = np.argpartition(-counts - self._rng.random(len(counts)), _FINALISTS)
        return shared[ranking[:_FINALISTS]]

    def _best_row(self, reach: _Reach, waiting: Places) -> tuple[int, int, int]:
        """The new row's word; and a vector and a place in the reach, whose sum it is."""
        sample = self._rng.permutation(waiting)[: max(2, _CANDIDATES // len(reach.values))]
        targets = self._targets[sample]
        weights = np.array([self._weights[i] for i in sample.tolist()])
        shared = self._most_shared(targets[:, None] ^ reach.values)
        lone = (
            targets[weights.argmax()]
            ^ reach.values[self._rng.integers(len(reach.values), size=_LONE_FINALISTS)]
        )
        finalists = np.concatenate([shared, lone])
        places, hit = reach.find(finalists[:, None] ^ targets)
        gains = hit @ weights + self._rng.random(len(finalists)) * _TIE_BREAK
        for name in self._dropped:
            gains[finalists == name] = -1
        winner = gains.argmax()
        index = hit[winner].argmax()
        return int(finalists[winner]), int(sample[index]), int(places[winner, index])
