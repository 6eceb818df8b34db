"""Masks show each client the span of its own sums, and nothing else."""

import doctest

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.coding import Plan, choose_masks, gf2
from hushcast.coding.masking import masks
from hushcast.coding.masking.groups import linked_groups, regrouped
from hushcast.lab.paper_figures import random_vectors


@st.composite
def codes(draw):
    """Sums of up to 10 rows, each with its client. Sparse sums make several groups."""
    T = draw(st.integers(1, 10))
    sums = st.integers(0, 2**T - 1) | st.sets(st.integers(0, T - 1), max_size=2).map(gf2.pack)
    return T, draw(st.lists(st.tuples(st.integers(0, 11), sums), min_size=1, max_size=30))


def span(vectors):
    found = {0}
    for vector in vectors:
        found |= {vector ^ other for other in found}
    return found


def ring(clients):
    return np.vstack([np.eye(clients - 1, dtype=int), np.ones(clients - 1, int)])


@settings(max_examples=150)
@given(codes())
def test_a_client_can_unmask_exactly_the_span_of_its_own_sums(code):
    T, sums = code
    chosen = choose_masks(gf2.to_array([d for _, d in sums], T), [client for client, _ in sums])
    every_combination = gf2.to_array(range(2**T), T).astype(int)
    streams_left = every_combination @ chosen.patterns.T % 2
    for client, seeds in chosen.seeds.items():
        unknown_streams = np.delete(streams_left, list(seeds), axis=1)
        unmasked = set(np.flatnonzero(~unknown_streams.any(axis=1)).tolist())
        assert unmasked == span(d for owner, d in sums if owner == client)
    assert streams_left[1:].any(axis=1).all()  # whoever has no seed unmasks nothing


@pytest.mark.parametrize(
    ("D", "seeds", "most_for_one"),
    [
        (np.tril(np.ones((12, 12), int)), 12, 1),
        *((ring(clients), clients, 2) for clients in (3, 8, 33)),
        *(
            (gf2.to_array(random_vectors(T, n, seed=0).tolist(), T), seeds, most)
            for T, n, seeds, most in ((6, 24, 10, 5), (12, 220, 26, 15), (20, 400, 42, 23))
        ),
    ],
)
def test_few_seeds_are_enough(D, seeds, most_for_one):
    chosen = choose_masks(D)
    assert len(chosen.patterns) <= seeds and max(map(len, chosen.seeds.values())) <= most_for_one


def test_masks_that_fail_the_rank_condition_are_never_returned(monkeypatch):
    monkeypatch.setattr(masks, "choose_patterns", lambda T, subspaces: (0b01, 0b10))
    with pytest.raises(AssertionError, match="more than its own sums"):
        choose_masks(ring(3))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((ring(34),), "link 33 rows, but masks are for at most 32"),
        ((ring(3), "ab"), "'clients'"),
        ((ring(3), [[], [], []]), "a name for each"),
        ((["12"],), "not 0 or 1"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        choose_masks(*arguments)


@given(codes(), st.sets(st.integers(0, 29), max_size=3), st.integers(1, 10))
def test_regrouping_keeps_every_sum_and_bounds_the_groups(code, unmasked, most_rows):
    T, sums = code
    reads = tuple(tuple(gf2.ones(d or 1)) for _, d in sums)
    before = Plan(tuple((row, row + 1) for row in range(T)), reads, T, T, 1, T + 1)
    unmasked = {reader for reader in unmasked if reader < len(reads)}
    after = regrouped(before, unmasked, most_rows)
    groups = linked_groups(map(gf2.pack, after.reads))
    assert (after.G == before.G).all() and after.T_k <= T + len(set(reads))
    assert max(group.bit_count() for group in groups) <= most_rows
    for reader in unmasked:
        assert len(after.reads[reader]) == 1 and gf2.pack(after.reads[reader]) in groups


def test_the_example_in_the_docstring():
    assert doctest.testmod(masks) == (0, 2)
