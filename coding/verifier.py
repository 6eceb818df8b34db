"""Check a coding matrix that was made elsewhere, and work out which rows each client reads.

Elimination says whether a client can decode at all, and gives some rows that serve it. Those need not
be the fewest, so a bounded search then looks for a smallest set. If the search runs out, and the rows
from elimination are more than k, the client is reported as not verified rather than as not served.
"""

import random
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from hushcast.coding import gf2
from hushcast.coding.arguments import shown, whole
from hushcast.coding.bounds import MAX_RANK, lower_bound
from hushcast.coding.display import row_label
from hushcast.coding.forms import Graph
from hushcast.coding.instance import Client, Instance, InstanceLike, as_instance
from hushcast.coding.labels import message_label, reader_labels
from hushcast.coding.matrices import STAR, Entries, Matrix, MatrixLike, SparseMatrix, entries, matrix
from hushcast.coding.plans import Plan, sums
from hushcast.coding.reads import MAX_STEPS, Reader
from hushcast.coding.schemes.sums import Sums, unpadded, words
from hushcast.coding.schemes.task import Read
from hushcast.errors import InputError

_LOOKUPS_FOR_G = 100_000_000  # for all clients together: some seconds
_STEPS_PER_CLIENT = 1_000_000  # for one that elimination leaves over k rows: about a second
_MOST_NAMED_TERMS = 6  # of a sum in a message

_TWO_READINGS = (
    "the matrix was read as G, but `plan` reads it as side information; "
    "pass read_as='instance' or read_as='G' to say which it is"
)


class Unserved(Exception):
    """A code fails the client with this index. `read` has too many rows that serve it, if any rows do.

    Only an `exhaustive` search shows that no k rows would do.
    """

    def __init__(self, client: int, read: Read, k: int, exhaustive: bool) -> None:
        self.client = client
        self.has_rows = bool(read)
        self._read = read
        self._k = k
        self._exhaustive = exhaustive

    def fault(self, needed: str) -> str:
        """The rest of a sentence that starts with the client, which needs this vector or message."""
        if not self.has_rows:
            return f"cannot decode: no sum of rows gives {needed}"
        rows = _sum_text(map(row_label, sorted(self._read)))
        if self._exhaustive:
            return f"needs more than k = {self._k} rows: {needed} comes from {rows}"
        return f"is not verified: {needed} comes from {rows}, and sets of {self._k} rows are too many to try"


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
        InputError: An argument is malformed, or the code fails a client, which the message names with
            the row at fault. Rows are named y1, y2, ...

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
    try:
        reads = _reads_for_clients(instance, code.rows, k, seed)
    except Unserved as error:
        client = instance.clients[error.client]
        fault = error.fault(message_label(instance, client.wants))
        obstacle = "" if error.has_rows else f"; {_obstacle(instance, client, code.rows)}"
        raise InputError(f"client {reader_labels(instance)[error.client]} {fault}{obstacle}") from None
    T = len(gf2.Basis(_distinct_sums(code.rows, reads)))
    # Another code may have another G, so this one's rank bounds nothing.
    return Plan(code.columns(), in_order(reads), T, k, min(T, 1), instance.messages)


def _verify_G(G: Matrix, code: Matrix, k: int, seed: int) -> Plan:
    _check_width(code, G.width)
    try:
        reads = reads_for(G.rows, Matrix(code.rows, G.width), k, seed)
    except Unserved as error:
        needed = _sum_text(message_label(None, column) for column in gf2.ones(G.rows[error.client]))
        raise InputError(f"client {error.client} {error.fault(needed)}") from None
    vectors = _distinct_sums(code.rows, reads)
    T = len(gf2.Basis(vectors))
    bound = lower_bound(min(T, MAX_RANK), len(vectors), k)
    return Plan(code.columns(), in_order(reads), T, k, bound, G.width)


def _obstacle(instance: Instance, client: Client, rows: Sequence[int]) -> str:
    """Why the row that comes nearest does not serve a client that cannot decode."""
    known = gf2.pack([client.wants, *client.has])
    holding = [index for index, row in enumerate(rows) if row >> client.wants & 1]
    if not holding:
        return "it is in no row"
    nearest = min(holding, key=lambda index: (rows[index] & ~known).bit_count())
    unknown = _sum_text(message_label(instance, column) for column in gf2.ones(rows[nearest] & ~known))
    return f"row {row_label(nearest)} adds {unknown} to it, which the client cannot cancel"


def _sum_text(terms: Iterable[str]) -> str:
    listed = list(terms)
    return " + ".join(listed if len(listed) <= _MOST_NAMED_TERMS else [*listed[:_MOST_NAMED_TERMS], "..."])


def check_plan(instance: Instance, code: Plan, k: int | None) -> None:
    """Refuse a caller's plan unless each client decodes from the rows that it lists, and those are few."""
    if (len(code.reads), code.messages) != (len(instance.clients), instance.messages):
        raise InputError(
            f"the plan is for {len(code.reads)} wants and {code.messages} messages, "
            f"but the instance has {len(instance.clients)} and {instance.messages}"
        )
    G = sums(code.rows, code.reads)
    for label, client, read, g in zip(reader_labels(instance), instance.clients, code.reads, G, strict=True):
        wanted = message_label(instance, client.wants)
        rows = _sum_text(map(row_label, read)) or "no rows"
        if g - client.has != {client.wants}:
            raise InputError(f"client {label} cannot decode {wanted} from {rows}, which the plan gives it")
        if k is not None and len(read) > k:
            raise InputError(f"client {label} reads more than k = {k} rows: the plan gives it {rows}")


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
    """For each vector, at most k rows of the code that add up to it. Raises `Unserved` if one has none."""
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
        read = next(smallest_sets) or span.read(vector)
        if not 0 < len(read) <= k:
            raise Unserved(index, read, k, exhaustive)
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
        read = _Span([row & ~has for row in rows]).read(wanted)
        if not read:
            raise Unserved(index, read, k, exhaustive=True)
        steps = _STEPS_PER_CLIENT if len(read) > k else MAX_STEPS
        smallest_sets = reader.smallest(wanted, k, has, steps)
        if smallest_sets:
            read = tuple(gf2.ones(rng.choice(smallest_sets)))
        if len(read) > k:
            raise Unserved(index, read, k, exhaustive=smallest_sets is not None)
        reads.append(read)
    return reads


class _Span:
    """Finds, by elimination, some rows with a given sum, though perhaps not the fewest."""

    def __init__(self, rows: Sequence[int]) -> None:
        self._basis = gf2.Basis(rows)
        self._index_of = {row: index for index, row in enumerate(rows)}
        self.independent = len(self._basis) == len(rows)

    def read(self, vector: int) -> Read:
        """The indices of rows that add up to a non-zero vector, or none if no rows do."""
        rest, coordinates = self._basis.reduce(vector)
        if rest:
            return ()
        return tuple(self._index_of[self._basis.vectors[place]] for place in gf2.ones(coordinates))
