"""The paper's problem: for a given G and k, find A_k = P A.

G is first factored as D A. A scheme sees only the distinct non-zero rows d_i of D, and answers with a
matrix P such that each d_i is the sum of at most k of its rows. Then A_k = P A does the same for G.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from hushcast.coding import gf2, sat
from hushcast.coding.arguments import duration, shown, whole
from hushcast.coding.bounds import MAX_RANK, lower_bound
from hushcast.coding.effort import EXACT_SECONDS, REAL_TIME, Clock, Effort
from hushcast.coding.matrices import Matrix, MatrixLike, matrix
from hushcast.coding.plans import Plan, without_unread
from hushcast.coding.schemes import universal
from hushcast.coding.schemes.choice import NEED_A_SOLVER, SCHEMES, step_4
from hushcast.coding.schemes.task import Code, Read, Task
from hushcast.coding.verifier import Unserved, in_order, reads_for
from hushcast.errors import InputError

OwnScheme: TypeAlias = Callable[[gf2.Bits, int], MatrixLike]

# The default time limit grows with the distinct rows of G, between these two.
_LEAST_SECONDS = 2
_MOST_SECONDS = 5
_VECTORS_PER_SECOND = 80


class SchemeError(InputError):
    """The P of a caller's own scheme fails the client with this row of G."""

    def __init__(self, client: int, fault: str) -> None:
        super().__init__(client, fault)  # so that it can be pickled
        self.client = client
        self._fault = fault

    def __str__(self) -> str:
        return self.message_for(str(self.client))

    def message_for(self, label: str) -> str:
        return f"with the P that your scheme returned, client {label} {self._fault}"


class _Factors(NamedTuple):
    """G = D A, in which D has a row for each distinct non-zero row of G."""

    A: list[int]
    d_of: dict[int, int]  # g_i -> d_i
    rank: int  # of G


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
    """Find few rows A_k = P A, such that each row of G is the sum of at most k of them.

    Args:
        G: The clients' vectors, a row of 0 and 1 each. Zero and repeated rows are fine.
        k: The most rows that a client may read.
        scheme: "best", "universal", "scr", "branch-search", "covering", "search" or "exact". Or a
            function (D, k) → P, where D holds the distinct non-zero d_i with g_i = d_i A.
        seconds: The time limit. By default it is 2 to 5 by the size of G, and 60 for "exact".
        seed: Fixes the search, and each client's choice among its smallest sets of rows.
        keep_unused: Makes "universal" and "covering" send their whole P. Your own scheme always does.
        A: The code that P is applied to, whose rows must span those of G. It may have rows that no
            client needs, and a row that is a sum of earlier ones is skipped. By default it is the
            reduced basis of G's rows, which is the identity if G has full column rank.

    Returns:
        The plan, verified, with an entry of `reads` for each row of G.

    Raises:
        InputError: An argument is malformed or too large, or the caller's own scheme fails a client.
        HushcastError: The scheme needs a SAT solver, and none is installed.

    >>> code = limit(["1000", "0100", "0010", "0001", "1100", "1110"], k=2, scheme="universal")
    >>> code.rows[4], code.reads[4:]
    ((0, 1, 2, 3), ((0, 1), (3, 4)))
    """
    return limit_by_clock(
        REAL_TIME, G, k, scheme=scheme, seconds=seconds, seed=seed, keep_unused=keep_unused, A=A
    )


def limit_by_clock(
    clock: Clock,
    G: MatrixLike,
    k: int,
    *,
    scheme: str | OwnScheme,
    seconds: float | None,
    seed: int,
    keep_unused: bool = False,
    A: MatrixLike | None = None,
) -> Plan:
    """`limit`, with its `seconds` measured on a given clock."""
    k = whole(k, "k", 1)
    seed = whole(seed, "seed")
    _check_scheme(scheme, keep_unused)
    given = matrix(G, "G")
    distinct = Matrix([g for g in dict.fromkeys(given.rows) if g], given.width)
    effort = Effort.start(duration(seconds, _default_seconds(scheme, len(distinct.rows))), seed, clock)
    factors = _factor(distinct, A)
    A_rows = Matrix(factors.A, given.width).columns()
    if not callable(scheme) and scheme not in universal.LAYOUTS:
        factors = _without_spare_rows(distinct, factors)
    if not distinct.rows and (callable(scheme) or not keep_unused):
        return Plan((), ((),) * len(given.rows), 0, k, 0, given.width, A_rows)

    T = len(factors.A)
    task = Task(list(factors.d_of.values()), T, min(k, max(T, 1)))
    D = [factors.d_of.get(g, 0) for g in given.rows]
    if callable(scheme):
        P = _run_own_scheme(scheme, task, k)
        P_rows = P.rows
        proven_bound = 0
        reads = _reads_of_own_P(D, task, P, k, seed)
    else:
        code = _run_named_scheme(scheme, task, effort, keep_unused)
        P_rows = list(code.rows)
        proven_bound = code.bound
        reads = _choose_reads(D, task, code, seed)

    A_k = Matrix([gf2.combine(row, factors.A) for row in P_rows], given.width)
    _assert_rebuilds(given.rows, A_k.rows, reads, k)
    # The paper counts all of SCR's rows, whether Step 4 happens to use them or not.
    if keep_unused or callable(scheme) or scheme == "scr":
        sent_rows = A_k.columns()
        sent_reads = in_order(reads)
    else:
        sent_rows, sent_reads = without_unread(A_k.columns(), reads)
    bound = max(proven_bound, lower_bound(factors.rank, len(distinct.rows), k))
    return Plan(sent_rows, sent_reads, factors.rank, k, bound, given.width, A_rows)


def _check_scheme(scheme: str | OwnScheme, keep_unused: bool) -> None:
    # These look in lists, because a caller's mistake may not be hashable.
    if not callable(scheme) and scheme not in list(SCHEMES):
        raise InputError(f"there is no scheme {shown(scheme)}; choose from {', '.join(SCHEMES)}")
    if keep_unused and not callable(scheme) and scheme not in list(universal.LAYOUTS):
        raise InputError(
            f"only {' and '.join(universal.LAYOUTS)} have unused rows to keep; choose one as the scheme"
        )
    if scheme in NEED_A_SOLVER:
        sat.require_solver(f"the scheme {scheme}")


def _default_seconds(scheme: str | OwnScheme, vectors: int) -> float:
    if scheme == "exact":
        return EXACT_SECONDS
    return min(max(_LEAST_SECONDS, vectors / _VECTORS_PER_SECOND), _MOST_SECONDS)


def _run_own_scheme(scheme: OwnScheme, task: Task, k: int) -> Matrix:
    P = matrix(scheme(gf2.to_array(task.vectors, task.T), k), "the P that your scheme returned")
    if P.width != task.T:
        raise InputError(
            f"the P that your scheme returned has {P.width} columns, but T is {task.T}; "
            "it needs a column for each row of A, as D has"
        )
    return P


def _reads_of_own_P(D: Sequence[int], task: Task, P: Matrix, k: int, seed: int) -> list[Read]:
    try:
        return reads_for(D, P, k, seed)
    except Unserved as error:
        d = D[error.client]
        digits = "".join(str(d >> column & 1) for column in range(task.T))
        raise SchemeError(
            error.client, error.fault(f"D[{task.vectors.index(d)}] = {shown(digits)}")
        ) from None


def _run_named_scheme(scheme: str, task: Task, effort: Effort, keep_unused: bool) -> Code:
    if keep_unused:
        layout = universal.LAYOUTS[scheme](task.T, task.k)
        return universal.serve(layout, task, keep_unused=True)
    return SCHEMES[scheme](task, effort)


def _choose_reads(D: Sequence[int], task: Task, code: Code, seed: int) -> list[Read]:
    """The paper's Step 4, for each client apart. A client with a zero vector reads nothing."""
    index_of = {d: index for index, d in enumerate(task.vectors)}
    chosen = iter(step_4(task, code, [index_of[d] for d in D if d], seed))
    return [next(chosen) if d else () for d in D]


def _assert_rebuilds(G: Sequence[int], A_k: Sequence[int], reads: Sequence[Read], k: int) -> None:
    """The last check of every result. A failure is a fault in a scheme, not in the input."""
    for g, read in set(zip(G, reads, strict=True)):
        total = 0
        for row in read:
            total ^= A_k[row]
        if total != g or len(read) > k:
            raise AssertionError("a scheme made a code that a client cannot decode")


def _factor(G: Matrix, A: MatrixLike | None) -> _Factors:
    """Factor a G of distinct non-zero rows, over the caller's A or else over the reduced basis."""
    span = _span(G, "G")
    if A is None:
        return _factor_over_reduced_basis(G, span)
    given = matrix(A, "A")
    if given.rows and given.width != G.width:
        raise InputError(f"A has {given.width} columns, but G has {G.width}")
    basis = _span(given, "A")
    d_of = {}
    for g in G.rows:
        rest, d_of[g] = basis.reduce(g)
        if rest:
            raise InputError(
                f"A does not span G: no sum of its rows is 1 just in columns {shown(gf2.ones(g))}"
            )
    return _Factors(basis.vectors, d_of, len(span))


def _without_spare_rows(G: Matrix, factors: _Factors) -> _Factors:
    """Factors with only as many rows of A as G's rank, for the schemes that search.

    They take T rows as the fewest possible, and would stop too early with a longer A. Their rows lie
    in the span of G, so the result is still P A for the caller's A.
    """
    if len(factors.A) == factors.rank:
        return factors
    return _factor_over_reduced_basis(G, _span(G, "G"))


def _factor_over_reduced_basis(G: Matrix, span: gf2.Basis) -> _Factors:
    """Over a reduced basis, a row's coordinates are simply its entries in the pivot columns."""
    A = gf2.reduced(span.vectors)
    if len(A) == G.width:
        D = G.rows
    else:
        pivots = [gf2.lowest(row) for row in A]
        D = gf2.from_array(gf2.to_array(G.rows, G.width)[:, pivots])
    return _Factors(A, dict(zip(G.rows, D, strict=True)), len(A))


def _span(given: Matrix, name: str) -> gf2.Basis:
    """The first independent rows of a matrix, whose rank must be within the limit."""
    span = gf2.Basis()
    for row in given.rows:
        span.add(row)
        if len(span) > MAX_RANK:
            raise InputError(f"{name} is too large: its rank is over {MAX_RANK:,}")
        if len(span) == given.width:
            break
    return span
