"""Masks for a whole code: the public `choose_masks`."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from hushcast.coding import gf2
from hushcast.coding.arguments import listed
from hushcast.coding.masking.groups import MAX_LINKED_ROWS, linked_groups
from hushcast.coding.masking.patterns import Subspace, choose_patterns, hides_all_else, needed
from hushcast.coding.matrices import MatrixLike, matrix
from hushcast.errors import InputError


@dataclass(frozen=True, eq=False)
class Masks:
    """To which rows each seed's key stream is added, and which seeds each client is given.

    Attributes:
        patterns: A row for each seed and a column for each row of the code, with 1 where the stream is added.
        seeds: For each client, the seeds whose key streams do not cancel in its sums.
    """

    patterns: gf2.Bits
    seeds: dict[Hashable, tuple[int, ...]]


def choose_masks(D: MatrixLike, clients: Iterable[Hashable] | None = None) -> Masks:
    """Choose masks with which each client can unmask the span of its own sums, and no other sum of rows.

    It looks for masks that give each client few seeds. The same sums always get the same masks.

    Args:
        D: A row d for each sum, with 1 at the rows of the code A that it adds up, so that g = d A.
        clients: The client of each sum, by any names. By default sum i is the only one of client i.

    Returns:
        The masks, verified by the rank condition.

    Raises:
        InputError: An argument is malformed, or the sums link more than 32 rows into one group.

    >>> ring = choose_masks(["10", "01", "11"])
    >>> sorted(ring.patterns.tolist()), [len(seeds) for seeds in ring.seeds.values()]
    ([[0, 1], [1, 0], [1, 1]], [2, 2, 2])
    """
    given = matrix(D, "D")
    names = list(range(len(given.rows))) if clients is None else listed(clients, "'clients'")
    if len(names) != len(given.rows) or not all(isinstance(name, Hashable) for name in names):
        raise InputError(f"'clients' must have a name for each of the {len(given.rows)} rows of D")
    sums = sums_by_client(names, given.rows)
    groups = linked_groups([*given.rows, *(1 << row for row in range(given.width))])
    patterns = [pattern for group in sorted(groups) for pattern in mask_group(group, sums.values())]
    seeds = {name: tuple(needed(patterns, own)) for name, own in sums.items()}
    return Masks(gf2.to_array(patterns, given.width), seeds)


def sums_by_client(clients: Iterable[Hashable], vectors: Iterable[int]) -> Mapping[Hashable, list[int]]:
    sums = defaultdict(list)
    for client, vector in zip(clients, vectors, strict=True):
        sums[client].append(vector)
    return sums


def mask_group(group: int, clients: Iterable[Sequence[int]]) -> list[int]:
    """Verified patterns for one of the `linked_groups`. Each client is given by its sums, in any group."""
    rows = gf2.ones(group)
    if len(rows) > MAX_LINKED_ROWS:
        raise InputError(f"the sums link {len(rows):,} rows, but masks are for at most {MAX_LINKED_ROWS}")

    def subspace(sums: Sequence[int]) -> Subspace:
        within_group = (gf2.pack(map(rows.index, gf2.ones(d))) for d in sums if d & group)
        return tuple(gf2.reduced(gf2.Basis(within_group).vectors))

    subspaces = frozenset(map(subspace, clients))
    patterns = choose_patterns(len(rows), subspaces)
    if not all(hides_all_else(patterns, len(rows), each) for each in (*subspaces, ())):
        raise AssertionError("the masks would show a client more than its own sums")
    return [gf2.pack(rows[index] for index in gf2.ones(pattern)) for pattern in patterns]
