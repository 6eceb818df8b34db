"""Clique covers: the codes with k = 1. A clique is a mask of clients who all read one row."""

from collections.abc import Iterable

from hushcast.coding.effort import Effort
from hushcast.coding.gf2 import ones
from hushcast.coding.parts import Part


def first_fit(part: Part, groups: Iterable[int]) -> list[int]:
    """Put each group, itself a clique, into the first clique that can take all of it."""
    cliques: list[int] = []
    welcome: list[int] = []
    anywhere = 0
    for group in groups:
        mates = part.everyone
        for i in ones(group):
            mates &= part.mates[i]
        for index, allowed in enumerate(welcome if group & anywhere else ()):
            if group & allowed == group:
                cliques[index] |= group
                welcome[index] &= mates
                break
        else:
            cliques.append(group)
            welcome.append(mates)
            anywhere |= mates
    return cliques


def greedy(part: Part, effort: Effort) -> list[int]:
    """A quick cover, with no more cliques than messages. Those with the fewest mates choose first."""
    groups = effort.rng.sample(part.wanters, len(part.wanters))
    groups.sort(key=lambda group: part.mates[group.bit_length() - 1].bit_count())
    cliques = first_fit(part, groups)
    # Taken clique by clique, clients never need more cliques than before (Culberson's iterated greedy).
    return first_fit(part, (1 << i for clique in reversed(cliques) for i in ones(clique)))
