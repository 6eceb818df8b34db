"""The paper's privacy metrics, in bits: the entropy of Section III-A and the maximal leakage of III-B.

The paper states the leakage theorems as orders. These are the finite expressions of its appendices.
Products are summed as logarithms, so m may be as large as any library.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hushcast.coding import gf2
from hushcast.coding.arguments import whole
from hushcast.coding.reads import Reader
from hushcast.errors import InputError

MAX_SUBSPACES = 250_000  # that `exact_leakage` lists: every T up to m = 8
_UNDERFLOW = -1100  # 2 to this power is 0 as a float


class Leakage(NamedTuple):
    """Maximal leakage about A to a client that gets at most k rows of A_k, and to one that gets all of A."""

    limited: float
    conventional: float


def subspace_count(m: int, T: int, k: int) -> int:
    """Lemma III.1: how many T-dimensional subspaces of GF(2)^m contain a given k-dimensional one.

    Args:
        m: The number of messages.
        T: The rank of the code, from 1 to m.
        k: The number of independent rows that a client knows, from 0 to T.

    Returns:
        The exact count.

    Raises:
        InputError: An argument is out of range.

    >>> subspace_count(4, 2, 1)
    7
    """
    m, T, k = _dimensions(m, T, k)
    numerator = math.prod((1 << (m - j)) - 1 for j in range(k, T))
    denominator = math.prod((1 << (T - j)) - 1 for j in range(k, T))
    return numerator // denominator


def entropy(m: int, T: int, k: int) -> float:
    """P_k^(Ent), the logarithm of `subspace_count`: what k rows leave unknown about the span of all T.

    It is within 2 bits of (m − T)(T − k). The paper's m(T − k) needs m to be far above T.

    Args:
        m: The number of messages.
        T: The rank of the code, from 1 to m.
        k: The number of independent rows that a client knows, from 0 to T.

    Returns:
        The entropy in bits.

    Raises:
        InputError: An argument is out of range.

    >>> round(entropy(1_000_000, 20, 2))
    17999642
    """
    m, T, k = _dimensions(m, T, k)
    return math.fsum(_log_difference(m, j) - _log_difference(T, j) for j in range(k, T))


def leakage_bounds(m: int, T: int, k: int, has: int) -> Leakage:
    """An upper bound for a k-limited client that has `has` messages, and a lower one for the conventional.

    They are log(2^|S| Σ_r Π_j (2^m − 2^j)), for r = 1..k and j = 1..r − 1, from Appendix B, and
    log Π_j (2^m − 2^j) / (2^T − 2^j), for j = 1..T − 1, from Appendix C.

    Args:
        m: The number of messages.
        T: The rank of the code, from 1 to m.
        k: The most rows that the client may read, from 1 to T.
        has: The number of messages that the client has, below m.

    Returns:
        The two bounds in bits.

    Raises:
        InputError: An argument is out of range.

    >>> [round(bits) for bits in leakage_bounds(1000, 20, 2, has=100)]
    [1100, 18622]
    """
    m, T, k = _dimensions(m, T, whole(k, "k", 1))
    log_products = list(itertools.accumulate((_log_difference(m, j) for j in range(1, k)), initial=0.0))
    largest = log_products[-1]  # taken out of the sum, so that nothing overflows
    log_sum = largest + math.log2(math.fsum(2 ** (each - largest) for each in log_products))
    return Leakage(whole(has, "has", most=m - 1) + log_sum, entropy(m, T, 1))


def maximal_leakage(channel: Iterable[Mapping[Hashable, float]]) -> float:
    """log Σ_y max_x p(y | x), given the distribution of y for each possible x (Issa, Kamath and Wagner).

    Args:
        channel: For each x, a mapping from y to its probability.

    Returns:
        The leakage in bits.

    Raises:
        InputError: The channel is empty.

    >>> maximal_leakage([{"heads": 1.0}, {"tails": 1.0}])
    1.0
    """
    best: dict[Hashable, float] = defaultdict(float)
    for distribution in channel:
        for y, probability in distribution.items():
            best[y] = max(best[y], probability)
    if not best:
        raise InputError("the channel has no input with an output")
    return math.log2(math.fsum(best.values()))


def exact_leakage(m: int, P: Sequence[int], k: int, has: int) -> Leakage:
    """The leakage itself, for A_k = P A and a client that wants message 0 and has the next `has`.

    P is a universal scheme, as vectors of T bits. A runs over every T-dimensional code that serves
    the client, each in its echelon form, and the client gets a smallest set of rows at random (Step 4).

    Args:
        m: The number of messages; at most about 8.
        P: The rows of the scheme.
        k: The most rows that the client may read.
        has: The number of messages that the client has.

    Returns:
        The leakage in bits, under the scheme and under the conventional code.

    Raises:
        InputError: There are too many codes to list, or P needs more than k rows for some vector.

    >>> [round(bits, 2) for bits in exact_leakage(4, [0b01, 0b10, 0b11], k=1, has=1)]
    [1.0, 3.7]
    """
    m, T, k = _dimensions(m, max(P, default=0).bit_length(), whole(k, "k", 1))
    wanted = 1  # message 0
    held = gf2.pack(range(1, whole(has, "has", most=m - 1) + 1))
    if entropy(m, T, 0) > math.log2(MAX_SUBSPACES):
        raise InputError(f"m = {m} and T = {T} give over {MAX_SUBSPACES:,} codes to list; take m at most 8")
    channel: list[Mapping[Hashable, float]] = []
    for A in subspaces(m, T):
        if wanted not in gf2.Basis(row & ~held for row in A):
            continue
        A_k = [gf2.combine(row, A) for row in P]
        if not (reads := Reader(A_k).smallest(wanted, k, held, math.inf)):
            raise InputError(f"P does not give every vector from at most {k} rows")
        channel.append({tuple(A_k[row] for row in gf2.ones(read)): 1 / len(reads) for read in reads})
    return Leakage(maximal_leakage(channel), math.log2(len(channel)))


def subspaces(m: int, T: int) -> Iterator[tuple[int, ...]]:
    """Every T-dimensional subspace of GF(2)^m once, as the rows of its reduced echelon form."""
    for pivots in itertools.combinations(range(m), T):
        rows = []
        for pivot in pivots:
            free = [1 << column for column in range(pivot + 1, m) if column not in pivots]
            rows.append([1 << pivot | gf2.combine(choice, free) for choice in range(1 << len(free))])
        yield from itertools.product(*rows)


def _dimensions(m: int, T: int, k: int) -> tuple[int, int, int]:
    m = whole(m, "m", 1)
    T = whole(T, "T", 1, m)
    return m, T, whole(k, "k", 0, T)


def _log_difference(a: int, b: int) -> float:
    """log(2^a − 2^b) for a > b."""
    return a + math.log1p(-math.ldexp(1, max(b - a, _UNDERFLOW))) / math.log(2)
