"""Chooses the patterns of the seeds for one group of T rows.

A seed's pattern v says to which rows its key stream is added. A client whose sums span the subspace S needs
the seed unless v is orthogonal to S. A sum d is *exposed* to the client while it is orthogonal to every seed
that the client lacks. Each new pattern that is orthogonal to S, but not to all that is exposed, halves that.
So patterns are added greedily, until only S is exposed to each client.
"""

import functools
import random
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hushcast.coding import gf2

Subspace = tuple[int, ...]  # its reduced basis

_Words = NDArray[np.uint32]

_MOST_LISTED_ROWS = 8  # up to here, every non-zero pattern is a candidate
_BASES_PER_STEP = 6  # beyond that, the dual bases of so many bases are
_TRIES = 4  # for a group whose candidates are listed
_NEED_WEIGHT = 2.0  # a client counts this many times more for each further dimension that is exposed to it
_CACHED_GROUPS = 1024  # a round of many wants has thousands of groups, of few shapes


@functools.lru_cache(_CACHED_GROUPS)
def choose_patterns(T: int, subspaces: frozenset[Subspace]) -> tuple[int, ...]:
    """Patterns that hide all else from each subspace's client, and everything from one with no seed."""
    clients = sorted(subspaces | {()})
    rng = random.Random(0)
    tries = [
        _pruned(_greedy(T, clients, rng), T, clients) for _ in range(_TRIES if T <= _MOST_LISTED_ROWS else 1)
    ]

    def cost(patterns: Sequence[int]) -> tuple[int, int]:
        return max(len(needed(patterns, client)) for client in clients), len(patterns)

    best = min(tries, key=cost)
    return tuple(best)


def needed(patterns: Sequence[int], sums: Sequence[int]) -> list[int]:
    """The seeds whose key streams do not cancel in some of these sums."""
    return [seed for seed, v in enumerate(patterns) if any(gf2.dot(d, v) for d in sums)]


def hides_all_else(patterns: Sequence[int], T: int, sums: Sequence[int]) -> bool:
    """The rank condition: the seeds that a client lacks have rank T, less the rank of its sums."""
    lacking = (v for v in patterns if not any(gf2.dot(d, v) for d in sums))
    return len(gf2.Basis(lacking)) == T - len(gf2.Basis(sums))


def _greedy(T: int, clients: Sequence[Subspace], rng: random.Random) -> list[int]:
    sums = np.zeros((len(clients), max(map(len, clients))), np.uint32)
    for line, client in zip(sums, clients, strict=True):
        line[: len(client)] = client
    exposed = np.tile(np.uint32(1) << np.arange(T, dtype=np.uint32), (len(clients), 1))  # a basis for each
    need = np.array([T - len(client) for client in clients])
    seeds_held = np.zeros(len(clients), int)
    patterns = []
    while need.any():
        candidates = _candidates(T, clients, need, rng)
        is_given = _meets(candidates, sums)
        helps = ~is_given & _meets(candidates, exposed)
        gains = helps @ _NEED_WEIGHT**need
        best = np.flatnonzero(gains == gains.max())
        loads = is_given[best] @ _NEED_WEIGHT**seeds_held
        choice = rng.choice(best[loads == loads.min()].tolist())
        pattern = candidates[choice : choice + 1]
        patterns.append(int(pattern[0]))
        exposed[helps[choice]] = _orthogonal_part(exposed[helps[choice]], pattern)
        need -= helps[choice]
        seeds_held += is_given[choice]
    return patterns


def _candidates(T: int, clients: Sequence[Subspace], need: NDArray[np.int_], rng: random.Random) -> _Words:
    """A vector of a dual basis is orthogonal to all but one of the basis. Bases start with the neediest."""
    if T <= _MOST_LISTED_ROWS:
        return np.arange(1, 1 << T, dtype=np.uint32)
    found: list[int] = []
    for _ in range(_BASES_PER_STEP):
        order = sorted(range(len(clients)), key=lambda client: (-need[client], rng.random()))
        basis = gf2.Basis()
        for vector in (*(d for client in order for d in clients[client]), *(1 << row for row in range(T))):
            if len(basis) < T:
                basis.add(vector)
        found += gf2.transpose([basis.reduce(1 << row)[1] for row in range(T)], T)
    return np.array(found, np.uint32)


def _dots(patterns: _Words, vectors: _Words) -> NDArray[np.bool_]:
    """The inner product of each pattern with each client's vectors."""
    return np.asarray(np.bitwise_count(patterns[:, None, None] & vectors) & 1, bool)


def _meets(patterns: _Words, vectors: _Words) -> NDArray[np.bool_]:
    """For each pattern and client, whether the pattern is not orthogonal to all of the client's vectors."""
    return np.asarray(_dots(patterns, vectors).any(axis=2))


def _orthogonal_part(bases: _Words, pattern: _Words) -> _Words:
    """For each basis, one of what is orthogonal to the pattern within its span. One vector becomes zero."""
    is_odd = _dots(pattern, bases)[0]
    pivots = bases[np.arange(len(bases)), is_odd.argmax(axis=1)]
    return np.where(is_odd, bases ^ pivots[:, None], bases)


def _pruned(patterns: list[int], T: int, clients: Sequence[Subspace]) -> list[int]:
    """Without the patterns that later ones have made needless."""
    for pattern in list(patterns):
        others = [other for other in patterns if other != pattern]
        if all(hides_all_else(others, T, client) for client in clients):
            patterns = others
    return patterns
