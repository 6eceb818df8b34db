"""Codes with no limit on reads: how they are made from a G or an A, and how a limit is put on them."""

from collections.abc import Iterable, Sequence

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning.parts import Part, Subcode
from hushcast.coding.schemes.choice import constructed
from hushcast.coding.schemes.search import search
from hushcast.coding.schemes.task import Task, shortest

_FROM_NOTHING_SHARE = 0.7  # of the time; the rest goes on from the best code so far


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


def every_star_one(part: Part, fewer_than: int) -> Subcode | None:
    """The completion in which every ⋆ is 1, if its rank is below a given number.

    That rank is low for many graphs from finite geometry, and for interlinked cycles.
    """
    return from_completion((has | 1 << j for has, j in zip(part.has, part.wants, strict=True)), fewer_than)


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
    task = Task(distinct, len(code.rows), k)
    P = constructed(task, effort)
    if len(P.rows) > task.T:
        P = shortest(P, search(task, effort.share(_FROM_NOTHING_SHARE), patience=patience))
        P = search(task, effort, P, patience)
    new_read = dict(zip(distinct, map(gf2.pack, P.reads), strict=True))
    rows = [gf2.combine(row, code.rows) for row in P.rows]
    return Subcode(rows, {i: new_read[read] for i, read in code.reads.items()})
