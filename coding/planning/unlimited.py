"""Codes with no limit on reads: how they are made from a G or an A, and how a limit is put on them."""

from collections.abc import Iterable, Sequence
from itertools import takewhile

from hushcast.coding import gf2
from hushcast.coding.bounds import lower_bound
from hushcast.coding.effort import Effort
from hushcast.coding.planning.parts import Part, Subcode
from hushcast.coding.schemes.choice import constructed
from hushcast.coding.schemes.search import search
from hushcast.coding.schemes.task import Code, Task, shortest

# Where T rows are enough, as for interlinked cycles, two in three short searches find them, and a long one
# that starts badly does not recover. So some short ones come first.
_SHORT_SEARCHES = 8
_SHORT_PATIENCE = 30
# Shares of the time that is left. What remains goes on from the best code so far.
_SHORT_SHARE = 0.5
_LONG_SHARE = 0.6


def completion_of(subcodes: Sequence[Subcode]) -> list[int]:
    """The G of a code for a whole part: by client, the sum of the rows that it reads."""
    G = {i: gf2.combine(read, code.rows) for code in subcodes for i, read in code.reads.items()}
    return [G[i] for i in range(len(G))]


def from_completion(G: Iterable[int], fewer_than: int) -> Subcode | None:
    """The first independent rows of a G, if they are fewer than a given number."""
    basis = gf2.Basis()
    reads = {}
    for i, g in enumerate(G):
        reads[i] = basis.add(g)
        if len(basis) >= fewer_than:
            return None
    return Subcode(basis.vectors, reads)


def every_star_one(part: Part, fewer_than: int, effort: Effort) -> Subcode | None:
    """The completion in which every ⋆ is 1, if its rank proves in time to be below a given number.

    That rank is low for many graphs from finite geometry, and for interlinked cycles.
    """
    G = (has | 1 << j for has, j in zip(part.has, part.wants, strict=True))
    code = from_completion(takewhile(lambda _: not effort.spent, G), fewer_than)
    return code if code and len(code.reads) == part.n else None


def from_rows(part: Part, A: Sequence[int], effort: Effort) -> Subcode | None:
    """The code of an A, or None if some client cannot decode from it or the time ends."""
    width = len(part.messages)
    G = [0] * part.n
    for has, clients in part.by_holding.items():
        if effort.spent:
            return None
        # Each row is its unknown entries above its known ones, so elimination clears the unknown first.
        span = gf2.Basis((row & ~has) << width | (row & has) for row in A)
        for i in clients:
            wanted = 1 << part.wants[i]
            rest, _ = span.reduce(wanted << width)
            if rest >> width:
                return None
            G[i] = wanted | rest
    return from_completion(G, len(A) + 1)


def limited(code: Subcode, k: int, patience: int, effort: Effort) -> Subcode:
    """The same G with at most k reads a client, by the schemes of `limit` that need no solver."""
    distinct = list(dict.fromkeys(code.reads.values()))
    if all(read.bit_count() <= k for read in distinct):
        return code
    P = _fewest_rows(Task(distinct, len(code.rows), k), patience, effort)
    new_read = dict(zip(distinct, map(gf2.pack, P.reads), strict=True))
    rows = [gf2.combine(row, code.rows) for row in P.rows]
    return Subcode(rows, {i: new_read[read] for i, read in code.reads.items()})


def _fewest_rows(task: Task, patience: int, effort: Effort) -> Code:
    P = constructed(task, effort)
    floor = lower_bound(task.T, len(task.vectors), task.k)
    short = effort.share(_SHORT_SHARE)
    for _ in range(min(_SHORT_SEARCHES, patience // _SHORT_PATIENCE)):
        if len(P.rows) > floor:
            P = shortest(P, search(task, short, patience=_SHORT_PATIENCE))
    if len(P.rows) > floor:
        P = shortest(P, search(task, effort.share(_LONG_SHARE), patience=patience))
    return search(task, effort, P, patience)
