"""The groups of rows that sums link, each of which is masked by itself."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from hushcast.coding import gf2
from hushcast.coding.plans import Plan, sums, without_unread

MAX_LINKED_ROWS = 32  # a group needs about twice as many key streams, and its clients half of those each


def linked_groups(vectors: Iterable[int]) -> list[int]:
    """The smallest disjoint sets of rows such that each vector lies within one. All are masks of rows."""
    groups: list[int] = []
    for vector in sorted(set(vectors) - {0}):
        joined = vector
        for group in groups:
            if group & vector:
                joined |= group
        groups = [group for group in groups if not group & vector] + [joined]
    return groups


def regrouped(code: Plan, unmasked: Collection[int], most_rows: int = MAX_LINKED_ROWS) -> Plan:
    """The same G, on rows of which no group has over `most_rows`.

    The readers in `unmasked` cannot remove a mask. So each gets its sum as one row, which no other sum links.
    Either costs rows, but never more than one for each distinct sum.
    """
    vectors = [gf2.pack(read) for read in code.reads]
    single = {vectors[reader] for reader in unmasked}
    new_rows: list[int] = []  # as masks of the old rows
    read_of: dict[int, list[int]] = {}
    for group in linked_groups(vectors):
        members = sorted({vector for vector in vectors if vector & group})
        if group.bit_count() > most_rows or (group.bit_count() > 1 and not single.isdisjoint(members)):
            for basis in _bases(members, single, most_rows):
                for vector in members:
                    rest, coordinates = basis.reduce(vector)
                    if not rest and vector not in read_of:
                        read_of[vector] = [len(code.rows) + len(new_rows) + i for i in gf2.ones(coordinates)]
                new_rows += basis.vectors
    if not new_rows:
        return code
    added = sums(code.rows, tuple(tuple(gf2.ones(row)) for row in new_rows))
    rows, reads = without_unread(
        [*code.rows, *(tuple(sorted(row)) for row in added)],
        [read_of.get(vector, read) for vector, read in zip(vectors, code.reads, strict=True)],
    )
    return replace(code, rows=rows, reads=reads)


def _bases(vectors: list[int], single: Collection[int], most_rows: int) -> list[gf2.Basis]:
    """Bases of up to `most_rows` of the vectors, such that one spans each. The single vectors come first."""
    bases: list[gf2.Basis] = []
    for vector in vectors:
        if vector not in single and not any(vector in basis for basis in bases):
            if not bases or len(bases[-1]) == most_rows:
                bases.append(gf2.Basis())
            bases[-1].add(vector)
    return [*(gf2.Basis([vector]) for vector in vectors if vector in single), *bases]
