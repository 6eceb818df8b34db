"""The schemes that a SAT solver finishes: Search, the second half of Branch-Search, and `exact`.

Where the candidate rows are few, every way to make a vector from them is listed, and the solver picks
rows so that each vector keeps a way. Otherwise the rows themselves are the unknowns (`sat.factorise`).
"""

import contextlib
import math
from collections.abc import Sequence

from hushcast.coding import gf2, sat
from hushcast.coding.bounds import lower_bound
from hushcast.coding.effort import Effort
from hushcast.coding.schemes.bipartite import branch
from hushcast.coding.schemes.sums import Sums, words
from hushcast.coding.schemes.task import Code, Read, Task, shortest, uncoded

MAX_WAYS = 200_000  # sums of candidates in one formula
_MAX_COUNTER = 1_000_000  # candidates times rows, which the clauses that count rows grow with
_MAX_LISTED_RANK = 10  # up to here, every non-zero vector may be a candidate


def branch_search(task: Task, effort: Effort) -> Code:
    """The paper's Algorithm 2: the fewest rows from the set R that Branch makes."""
    R, reads, _ = branch(task, effort)
    start = shortest(Code.of([R[row] for row in read] for read in reads), uncoded(task))
    return _choose(task, R, start, effort)._replace(bound=0)


def exact(task: Task, start: Code, effort: Effort) -> Code:
    """Shorten a code, a row at a time, until that is proven impossible or the time is up."""
    n = len(task.vectors)
    if task.T <= _MAX_LISTED_RANK and n * math.comb(1 << task.T, task.k - 1) <= MAX_WAYS:
        return _choose(task, range(1, 1 << task.T), start, effort)
    targets = [sat.Target(vector, (1 << task.T) - 1) for vector in task.vectors]
    code = start
    with contextlib.suppress(sat.OutOfTime):
        while len(code.rows) > lower_bound(task.T, n, task.k):
            if not (found := sat.factorise(targets, len(code.rows) - 1, task.k, (), effort)):
                return code._replace(bound=len(code.rows))
            code = Code(found.rows, [tuple(gf2.ones(read)) for read in found.reads])
    return code


def _choose(task: Task, candidates: Sequence[int], code: Code, effort: Effort) -> Code:
    """The fewest candidates that serve, starting from a code made of them. The bound holds among them."""
    floor = lower_bound(task.T, len(task.vectors), task.k)
    if len(code.rows) <= floor or len(candidates) * len(code.rows) > _MAX_COUNTER or effort.spent:
        return code
    ways, complete = Sums(words(candidates, task.T)).every(words(task.vectors, task.T), task.k, MAX_WAYS)
    number = {row: index for index, row in enumerate(candidates)}
    for each, read in zip(ways, code.reads, strict=True):
        each.add(tuple(sorted(number[code.rows[row]] for row in read)))
    with contextlib.suppress(sat.OutOfTime):
        formula = sat.Formula(effort)
        kept = formula.variables(len(candidates))
        if len(task.vectors) == len(candidates) == (1 << task.T) - 1:
            # All vectors are wanted, so a change of basis puts the identity among the rows of any code.
            for column in range(task.T):
                formula.add([kept[number[1 << column]]])
        for each in ways:
            _demand_a_way(formula, each, kept)
        more_than = formula.counter(kept, len(code.rows))
        while len(code.rows) > floor:
            formula.add([-more_than[len(code.rows) - 1]])
            if (true := formula.solve()) is None:
                return code._replace(bound=len(code.rows) if complete else 0)
            chosen = {row for row, variable in enumerate(kept) if variable in true}
            taken = [next(filter(chosen.issuperset, each)) for each in ways]
            code = Code.of([candidates[row] for row in way] for way in taken)
    return code


def _demand_a_way(formula: sat.Formula, ways: set[Read], kept: Sequence[int]) -> None:
    """Demand that all rows of at least one way are kept."""
    taken = formula.variables(len(ways))
    formula.add(taken)
    for variable, way in zip(taken, ways, strict=True):
        for row in way:
            formula.add([-variable, kept[row]])
