"""Check a coding matrix that was made elsewhere, and work out who reads what."""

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

_LOOKUPS = 100_000_000  # for all clients of a G: some seconds
_STEPS = 1_000_000  # for a client of an instance: about a second


def verify(problem: Instance | MatrixLike, A_k: MatrixLike, k: int | None = None, *, seed: int = 0) -> Plan:
    """The plan in which every client of an instance, or of a G, reads at most k rows of A_k.

    Raises `InputError`, naming a client, if there is none. With no k she may read any rows; the
    plan's `G` is then the completion of the fitting matrix that belongs to the index code.

    >>> verify(Instance(2, [(0, [1]), (1, [0])]), ["11"]).G.tolist()
    [[1, 1], [1, 1]]
    """
    code, seed = matrix(A_k, "A_k"), whole(seed, "seed")
    k = max(len(code.rows), 1) if k is None else whole(k, "k", 1)
    given = problem if isinstance(problem, Instance) else matrix(problem, "G")
    width = given.messages if isinstance(given, Instance) else given.width
    if code.rows and code.width != width:
        raise InputError(f"A_k has {code.width} columns, but there are {width} messages")
    if isinstance(given, Instance):
        reads = _decoding(given, code.rows, k, seed)
    else:
        reads = reads_for(given.rows, Matrix(code.rows, width), k, seed)
    vectors = {gf2.combine(gf2.pack(read), code.rows) for read in set(reads)} - {0}
    T = len(gf2.Basis(vectors))
    bound = min(T, 1) if isinstance(problem, Instance) else lower_bound(min(T, MAX_RANK), len(vectors), k)
    rows = tuple(tuple(gf2.ones(row)) for row in code.rows)
    return Plan(rows, tuple(tuple(sorted(read)) for read in reads), T, k, bound, width)


def reads_for(vectors: Sequence[int], code: Matrix, k: int, seed: int) -> list[Read]:
    """For each vector, at most k rows that add up to it."""
    span = _Span(code.rows)
    targets = words(list(filter(None, vectors)), code.width)
    lookups = 0 if span.independent else _LOOKUPS
    sets, searched = Sums(words(code.rows, code.width)).smallest(targets, k, seed, lookups)
    found = iter(unpadded(sets))
    reads = []
    for i, g in enumerate(vectors):
        read = next(found) or span.read(i, g) if g else ()
        reads.append(_within(i, read, k, span.independent or searched == k))
    return reads


def _decoding(instance: Instance, rows: Sequence[int], k: int, seed: int) -> list[Read]:
    reader, rng = Reader(rows), random.Random(seed)
    reads = []
    for i, client in enumerate(instance.clients):
        has, wanted = gf2.pack(client.has), 1 << client.wants
        read = _Span([row & ~has for row in rows]).read(i, wanted)
        sets = reader.smallest(wanted, k, has, _STEPS if len(read) > k else MAX_STEPS)
        reads.append(tuple(gf2.ones(rng.choice(sets))) if sets else _within(i, read, k, sets is not None))
    return reads


def _within(client: int, read: Read, k: int, searched: bool) -> Read:
    if len(read) <= k:
        return read
    if searched:
        raise InputError(f"client {client} needs more than k = {k} rows")
    raise InputError(f"client {client} is not verified: there are too many sets of {k} rows to try")


class _Span:
    """Elimination, which finds some rows with a given sum, though perhaps not the fewest."""

    def __init__(self, rows: Sequence[int]) -> None:
        self._basis = gf2.Basis(rows)
        self._number = {row: index for index, row in enumerate(rows)}
        self.independent = len(self._basis) == len(rows)

    def read(self, client: int, vector: int) -> Read:
        rest, coordinates = self._basis.reduce(vector)
        if rest:
            raise InputError(f"client {client} cannot decode, even from all rows")
        return tuple(self._number[self._basis.vectors[row]] for row in gf2.ones(coordinates))
