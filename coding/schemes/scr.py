"""Successive Circuit Removing, the paper's Algorithm 1.

A circuit is a minimal set of vectors that add up to zero. Its running sums are one fewer than its vectors,
and give each of them from at most two. A pass takes out circuits until none is left, and the next pass
does the same to the rows that the last one made.
"""

from collections.abc import Sequence

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.schemes.bipartite import branch_on
from hushcast.coding.schemes.task import Code, Read, Task, uncoded

_WINDOW = 128  # dependent vectors whose circuits are compared


def scr(task: Task, effort: Effort) -> Code:
    """q passes, for the largest 2^q ≤ k. Each doubles the rows that a client may need."""
    code = uncoded(task)
    for _ in range(task.k.bit_length() - 1):
        rows, pairs = _one_pass(code.rows, task.T, effort)
        if len(rows) == len(code.rows):
            break
        reads = []
        for read in code.reads:
            total: set[int] = set()
            for row in read:
                total.symmetric_difference_update(pairs[row])
            reads.append(tuple(total))
        code = Code(rows, reads)
    return code


def _one_pass(vectors: Sequence[int], T: int, effort: Effort) -> tuple[list[int], dict[int, Read]]:
    """Fewer rows, and by the index of each vector, the one or two rows that add up to it."""
    rows: list[int] = []
    reads: dict[int, Read] = {}
    left = list(reversed(range(len(vectors))))  # the next to look at come last, where removing is cheap
    while not effort.spent:
        window = left[-T - _WINDOW :]
        in_order = window[::-1]
        circuit = [in_order[place] for place in _small_circuit([vectors[i] for i in in_order])]
        if not circuit:
            break
        # Corollary V.2: a branch on all but one vector ends in the sum of them, which is that last one.
        first = len(rows)
        last = len(rows) + len(circuit) - 2
        rows += branch_on([vectors[i] for i in circuit[:-1]])
        for row, i in enumerate(circuit, first):
            reads[i] = tuple(r for r in (row - 1, row) if first <= r <= last)
        left[-T - _WINDOW :] = [i for i in window if i not in reads]
    for i in reversed(left):
        reads[i] = (len(rows),)
        rows.append(vectors[i])
    return rows, reads


def _small_circuit(vectors: Sequence[int]) -> list[int]:
    """The smallest circuit that a vector closes with the first basis, as places in the list."""
    basis = gf2.Basis()
    places: list[int] = []
    closing = []
    for place, vector in enumerate(vectors):
        coordinates = basis.add(vector)
        if len(basis) > len(places):
            places.append(place)
        else:
            closing.append((coordinates.bit_count(), place, coordinates))
    if not closing:
        return []
    _, place, coordinates = min(closing)
    return [places[u] for u in gf2.ones(coordinates)] + [place]
