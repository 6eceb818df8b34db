"""Check a coding matrix that was made elsewhere, and work out which rows each client reads.

Elimination says whether a client can decode at all, and gives some rows that serve it. Those need not
be the fewest, so a bounded search then looks for a smallest set. If the search runs out, and the rows
from elimination are more than k, the client is reported as not verified rather than as not served.
"""

import random
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

from hushcast.coding import gf2
from hushcast.coding.arguments import shown, whole
from hushcast.coding.bounds import MAX_RANK, lower_bound
from hushcast.coding.forms import Graph
from hushcast.coding.instance import Instance, InstanceLike, as_instance
from hushcast.coding.labels import reader_labels
from hushcast.coding.matrices import STAR, Entries, Matrix, MatrixLike, SparseMatrix, entries, matrix
from hushcast.coding.plans import Plan
from hushcast.coding.reads import MAX_STEPS, Reader
from hushcast.coding.schemes.sums import Sums, unpadded, words
from hushcast.coding.schemes.task import Read
from hushcast.errors import InputError

_LOOKUPS_FOR_G = 100_000_000  # for all clients together: some seconds
_STEPS_PER_CLIENT = 1_000_000  # for one that elimination leaves over k rows: about a second

_TWO_READINGS = (
    "the matrix was read as G, but `plan` reads it as side information; "
    "pass read_as='instance' or read_as='G' to say which it is"
)


def verify(
    problem: InstanceLike,
    A_k: MatrixLike,
    k: int | None = None,
    *,
    seed: int = 0,
    read_as: Literal["G", "instance"] | None = None,
) -> Plan:
    """Check that a code serves every client from at most k of its rows.

    Args:
        problem: An instance in any form that `plan` takes, or a matrix G whose rows the clients must
            rebuild.
        A_k: The code: a row for each transmission, and a column for each message.
        k: The most rows that a client may read. By default it may read them all.
        seed: Fixes each client's choice among its smallest sets of rows.
        read_as: What a matrix of only 0 and 1 is: "G", or "instance" for side information, as in
            `plan`. By default a dense one is G, and a sparse one is an instance.

    Returns:
        The plan with these rows. For an instance, its `G` is the completion of the fitting matrix
        that belongs to the code.

    Raises:
        InputError: An argument is malformed, or the code fails a client, which the message names.

    Warns:
        UserWarning: The code serves a matrix that was taken as G by default, but that `plan` would
            take as side information.

    >>> verify("(1|2),(2|1)", ["11"]).G.tolist()
    [[1, 1], [1, 1]]
    >>> verify([[0, 1], [1, 0]], ["11"], read_as="instance").reads
    ((0,), (0,))
    """
    code = matrix(A_k, "A_k")
    seed = whole(seed, "seed")
    k = max(len(code.rows), 1) if k is None else whole(k, "k", 1)
    if read_as not in (None, "G", "instance"):
        raise InputError(f"read_as must be 'G' or 'instance', not {shown(read_as)}")
    if read_as == "G":
        return _verify_G(matrix(problem, "G"), code, k, seed)
    if read_as == "instance" or isinstance(problem, Instance | Mapping | str | Graph | SparseMatrix):
        return _verify_instance(as_instance(problem), code, k, seed)
    array = entries(problem, "G")
    if (array == STAR).any():
        return _verify_instance(as_instance(array), code, k, seed)
    if not _could_be_side_information(array):
        return _verify_G(matrix(array, "G"), code, k, seed)
    try:
        verified = _verify_G(matrix(array, "G"), code, k, seed)
    except InputError as error:
        raise InputError(f"{error}: {_TWO_READINGS}") from None
    warnings.warn(_TWO_READINGS, stacklevel=2)
    return verified


def _could_be_side_information(array: Entries) -> bool:
    """Whether `plan` would accept a matrix of 0 and 1: client i has a message i to want, and lacks it."""
    clients, messages = array.shape
    return 0 < clients <= messages and not array.diagonal().any()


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
    for label, client in zip(reader_labels(instance), instance.clients, strict=True):
        has = gf2.pack(client.has)
        wanted = 1 << client.wants
        read = _Span([row & ~has for row in rows]).read(label, wanted)
        steps = _STEPS_PER_CLIENT if len(read) > k else MAX_STEPS
        smallest_sets = reader.smallest(wanted, k, has, steps)
        if smallest_sets:
            read = tuple(gf2.ones(rng.choice(smallest_sets)))
        _check_length(label, read, k, exhaustive=smallest_sets is not None)
        reads.append(read)
    return reads


def _check_length(client: int | str, read: Read, k: int, exhaustive: bool) -> None:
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

    def read(self, client: int | str, vector: int) -> Read:
        """The indices of rows that add up to the vector. The error for none names the client."""
        rest, coordinates = self._basis.reduce(vector)
        if rest:
            raise InputError(f"client {client} cannot decode, even from all rows")
        return tuple(self._index_of[self._basis.vectors[place]] for place in gf2.ones(coordinates))
