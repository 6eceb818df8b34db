"""Check a coding matrix that was made elsewhere, and work out which rows each client reads.

Elimination says whether a client can decode at all, and gives some rows that serve it. Those need not
be the fewest, so a bounded search then looks for a smallest set. If the search runs out, and the rows
from elimination are more than k, the client is reported as not verified rather than as not served.
"""

import random
from collections.abc import Sequence

from hushcast.coding import gf2
from hushcast.coding.arguments import whole
from hushcast.coding.bounds import MAX_RANK, lower_bound
from hushcast.coding.instance import Instance
from hushcast.coding.matrices import Matrix, MatrixLike, matrix
from hushcast.coding.plans import Plan
from hushcast.coding.reads import MAX_STEPS, Reader
from hushcast.coding.schemes.sums import Sums, unpadded, words
from hushcast.coding.schemes.task import Read
from hushcast.errors import InputError

_LOOKUPS_FOR_G = 100_000_000  # for all clients together: some seconds
_STEPS_FOR_A_CLIENT = 1_000_000  # for one that elimination leaves over k rows: about a second


def verify(problem: Instance | MatrixLike, A_k: MatrixLike, k: int | None = None, *, seed: int = 0) -> Plan:
    """Check that a code serves every client from at most k of its rows.

    Args:
        problem: An instance, or a matrix G whose rows the clients must rebuild.
        A_k: The code: a row for each transmission, and a column for each message.
        k: The most rows that a client may read. By default it may read them all.
        seed: Fixes each client's choice among its smallest sets of rows.

    Returns:
        The plan with these rows. For an instance, its `G` is the completion of the fitting matrix
        that belongs to the code.

    Raises:
        InputError: An argument is malformed, or the code fails a client, which the message names.

    >>> verify(Instance(2, [(0, [1]), (1, [0])]), ["11"]).G.tolist()
    [[1, 1], [1, 1]]
    """
    code = matrix(A_k, "A_k")
    seed = whole(seed, "seed")
    k = max(len(code.rows), 1) if k is None else whole(k, "k", 1)
    if isinstance(problem, Instance):
        return _verify_instance(problem, code, k, seed)
    return _verify_G(matrix(problem, "G"), code, k, seed)


def _verify_instance(instance: Instance, code: Matrix, k: int, seed: int) -> Plan:
    _check_width(code, instance.messages)
    reads = _reads_for_clients(instance, code.rows, k, seed)
    T = len(gf2.Basis(_distinct_sums(code.rows, reads)))
    # Another code may have another G, so this one's rank bounds nothing.
    return Plan(code.columns(), in_order(reads), T, k, min(T, 1), instance.messages)


def _verify_G(G: Matrix, code: Matrix, k: int, seed: int) -> Plan:
    _check_width(code, G.width)
    reads = reads_for(G.rows, Matrix(code.rows, G.width), k, seed)
    vectors = _distinct_sums(code.rows, reads)
    T = len(gf2.Basis(vectors))
    bound = lower_bound(min(T, MAX_RANK), len(vectors), k)
    return Plan(code.columns(), in_order(reads), T, k, bound, G.width)


def _check_width(code: Matrix, messages: int) -> None:
    if code.rows and code.width != messages:
        raise InputError(f"A_k has {code.width} columns, but there are {messages} messages")


def _distinct_sums(rows: Sequence[int], reads: Sequence[Read]) -> set[int]:
    """The non-zero vectors that the clients rebuild."""
    return {gf2.combine(gf2.pack(read), rows) for read in set(reads)} - {0}


def in_order(reads: Sequence[Read]) -> tuple[Read, ...]:
    """The reads as a `Plan` holds them: each client's rows in rising order."""
    return tuple(tuple(sorted(read)) for read in reads)


def reads_for(vectors: Sequence[int], code: Matrix, k: int, seed: int) -> list[Read]:
    """For each vector, at most k rows of the code that add up to it. Raises `InputError` if one has none."""
    span = _Span(code.rows)
    targets = words([vector for vector in vectors if vector], code.width)
    # Independent rows give each vector in one way only, which elimination finds.
    lookups = 0 if span.independent else _LOOKUPS_FOR_G
    sets, size_searched = Sums(words(code.rows, code.width)).smallest(targets, k, seed, lookups)
    exhaustive = span.independent or size_searched == k
    smallest_sets = iter(unpadded(sets))
    reads: list[Read] = []
    for index, vector in enumerate(vectors):
        if not vector:
            reads.append(())
            continue
        read = next(smallest_sets) or span.read(index, vector)
        _check_length(index, read, k, exhaustive)
        reads.append(read)
    return reads


def _reads_for_clients(instance: Instance, rows: Sequence[int], k: int, seed: int) -> list[Read]:
    """For each client, at most k rows whose sum is its message, once it cancels what it has."""
    reader = Reader(rows)
    rng = random.Random(seed)
    reads = []
    for index, client in enumerate(instance.clients):
        has = gf2.pack(client.has)
        wanted = 1 << client.wants
        read = _Span([row & ~has for row in rows]).read(index, wanted)
        steps = _STEPS_FOR_A_CLIENT if len(read) > k else MAX_STEPS
        smallest_sets = reader.smallest(wanted, k, has, steps)
        if smallest_sets:
            read = tuple(gf2.ones(rng.choice(smallest_sets)))
        _check_length(index, read, k, exhaustive=smallest_sets is not None)
        reads.append(read)
    return reads


def _check_length(client: int, read: Read, k: int, exhaustive: bool) -> None:
    """Refuse a read of over k rows. Only an exhaustive search shows that no shorter one exists."""
    if len(read) <= k:
        return
    if exhaustive:
        raise InputError(f"client {client} needs more than k = {k} rows")
    raise InputError(f"client {client} is not verified: there are too many sets of {k} rows to try")


class _Span:
    """Finds, by elimination, some rows with a given sum, though perhaps not the fewest."""

    def __init__(self, rows: Sequence[int]) -> None:
        self._basis = gf2.Basis(rows)
        self._index_of = {row: index for index, row in enumerate(rows)}
        self.independent = len(self._basis) == len(rows)

    def read(self, client: int, vector: int) -> Read:
        """The indices of rows that add up to the vector. The error for none names the client."""
        rest, coordinates = self._basis.reduce(vector)
        if rest:
            raise InputError(f"client {client} cannot decode, even from all rows")
        return tuple(self._index_of[self._basis.vectors[place]] for place in gf2.ones(coordinates))
