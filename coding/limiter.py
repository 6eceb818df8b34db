"""The paper's problem: for a given G and k, find A_k = P A."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from hushcast.coding import gf2
from hushcast.coding.arguments import duration, shown, whole
from hushcast.coding.bounds import MAX_RANK, lower_bound
from hushcast.coding.effort import EXACT_SECONDS, Effort
from hushcast.coding.matrices import MatrixLike, matrix
from hushcast.coding.plans import Plan, without_unread
from hushcast.coding.schemes import universal
from hushcast.coding.schemes.choice import SCHEMES, step_4
from hushcast.coding.schemes.task import Task
from hushcast.coding.verifier import reads_for
from hushcast.errors import InputError

OwnScheme: TypeAlias = Callable[[gf2.Bits, int], MatrixLike]


def limit(
    G: MatrixLike,
    k: int,
    *,
    scheme: str | OwnScheme = "best",
    seconds: float | None = None,
    seed: int = 0,
    keep_unused: bool = False,
    A: MatrixLike | None = None,
) -> Plan:
    """Few rows A_k = P A, such that each row of G is the sum of at most k of them. The result is verified.

    `scheme` is one of `SCHEMES`, or a function (D, k) → P, where D holds the distinct non-zero d_i
    with g_i = d_i A. `A` is a basis of G's rows: by default the reduced one, which is the identity if G
    has full column rank. With `keep_unused`, `universal` and `covering` send their whole P.

    >>> code = limit(["1000", "0100", "0010", "0001", "1100", "1110"], k=2, scheme="universal")
    >>> code.rows[4], code.reads[4:]
    ((0, 1, 2, 3), ((0, 1), (3, 4)))
    """
    k, seed = whole(k, "k", 1), whole(seed, "seed")
    if not callable(scheme) and scheme not in list(SCHEMES):
        raise InputError(f"there is no scheme {shown(scheme)}; choose from {', '.join(SCHEMES)}")
    if keep_unused and scheme not in list(universal.LAYOUTS):
        raise InputError(f"only {' and '.join(universal.LAYOUTS)} have unused rows to keep")
    given = matrix(G, "G")
    distinct = list(filter(None, dict.fromkeys(given.rows)))
    usual = EXACT_SECONDS if scheme == "exact" else min(max(2, len(distinct) / 80), 5)
    effort = Effort.start(duration(seconds, usual), seed)
    basis, vectors, rank = _factor(distinct, given.width, A)
    task = Task(vectors, len(basis), min(k, max(len(basis), 1)))
    if not distinct and not keep_unused:
        return Plan((), ((),) * len(given.rows), 0, k, 0, given.width)

    if callable(scheme):
        P = matrix(scheme(gf2.to_array(vectors, task.T), k), "P")
        if P.width != task.T:
            raise InputError(f"the scheme's P has {P.width} columns, but T is {task.T}")
        rows, proven = P.rows, 0
        coordinates = dict(zip(distinct, vectors, strict=True))
        reads = reads_for([coordinates.get(g, 0) for g in given.rows], P, k, seed)
    else:
        if keep_unused:
            code = universal.serve(universal.LAYOUTS[scheme](task.T, task.k), task, keep_unused)
        else:
            code = SCHEMES[scheme](task, effort)
        number = {g: index for index, g in enumerate(distinct)}
        clients = [number[g] for g in given.rows if g]
        chosen = iter(step_4(task, code, clients, seed))
        rows, proven, reads = list(code.rows), code.bound, [next(chosen) if g else () for g in given.rows]

    A_k = [gf2.combine(row, basis) for row in rows]
    for g, read in set(zip(given.rows, reads, strict=True)):
        for row in read:
            g ^= A_k[row]
        if g or len(read) > k:
            raise AssertionError("a scheme made a code that a client cannot decode")
    columns = tuple(tuple(gf2.ones(row)) for row in A_k)
    # The paper counts all of SCR's rows, whether Step 4 happens to use them or not.
    if keep_unused or callable(scheme) or scheme == "scr":
        kept = columns, tuple(tuple(sorted(read)) for read in reads)
    else:
        kept = without_unread(columns, reads)
    return Plan(*kept, rank, k, max(proven, lower_bound(rank, len(distinct), k)), given.width)


def _factor(rows: Sequence[int], width: int, A: MatrixLike | None) -> tuple[list[int], list[int], int]:
    """(A, D, the rank of G), with G = D A."""
    span = gf2.Basis()
    for row in rows:
        span.add(row)
        if len(span) > MAX_RANK:
            raise InputError(f"G is too large: its rank is over {MAX_RANK:,}")
        if len(span) == width:
            break
    if A is None:
        reduced = gf2.reduced(span.vectors)
        if len(reduced) == width:
            return reduced, list(rows), width
        pivots = [gf2.lowest(row) for row in reduced]
        return reduced, gf2.from_array(gf2.to_array(rows, width)[:, pivots]), len(reduced)
    given = matrix(A, "A")
    basis = gf2.Basis(given.rows)
    if given.width != width or len(basis) != len(given.rows) or len(basis) != len(span):
        raise InputError(f"A must be a basis of G's rows: {len(span)} independent rows of {width} entries")
    if any(basis.reduce(row)[0] for row in span.vectors):
        raise InputError("A must be a basis of G's rows, but does not span them")
    return given.rows, [basis.reduce(row)[1] for row in rows], len(span)
