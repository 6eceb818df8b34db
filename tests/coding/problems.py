"""Problems to test with, and checks. Those of a `Plan` use none of the product's code."""

import itertools
import random

import numpy as np
from hypothesis import strategies as st

from hushcast.coding import Instance, gf2
from hushcast.coding.planning import parts

PAPER_EXAMPLE = Instance(5, [(0, [1]), (1, [0]), (2, [3]), (3, [2])])


@st.composite
def matrices(draw, columns=7, rows=14):
    """Any G, with zero and repeated rows."""
    width = draw(st.integers(1, columns))
    vectors = draw(st.lists(st.integers(0, (1 << width) - 1), min_size=1, max_size=rows))
    return np.array([[vector >> j & 1 for j in range(width)] for vector in vectors])


@st.composite
def instances(draw, messages=8, clients=12):
    """Any instance, with shared wants and unwanted messages."""
    m = draw(st.integers(1, messages))
    pairs = draw(st.lists(st.tuples(st.integers(0, m - 1), st.integers(0, (1 << m) - 1)), max_size=clients))
    return Instance(m, [(q, [j for j in range(m) if has >> j & 1 and j != q]) for q, has in pairs])


def all_vectors(T):
    return np.array(list(itertools.product((0, 1), repeat=T))[1:])


def graph(n, has):
    """Client i wants message i, and has message j where `has(i, j)`."""
    return Instance(n, [(i, [j for j in range(n) if j != i and has(i, j)]) for i in range(n)])


def random_graph(n, share, seed):
    rng = random.Random(seed)
    return graph(n, lambda i, j: rng.random() < share)


def total(code, read):
    columns = set()
    for row in read:
        columns ^= set(code.rows[row])
    return columns


def assert_rebuilds(code, G, k):
    for g, read in zip(G, code.reads, strict=True):
        assert len(read) <= k
        assert total(code, read) == set(np.flatnonzero(g))


def assert_decodes(code, instance, k):
    for client, read in zip(instance.clients, code.reads, strict=True):
        assert len(read) <= k
        assert total(code, read) - client.has == {client.wants}


def whole_part(instance):
    wanters = parts.Wants(instance.clients).wanters
    return parts.Part(list(wanters), wanters)


def assert_serves(subcodes, part, k):
    code = parts.joined(subcodes)
    for i in range(part.n):
        assert code.reads[i].bit_count() <= k
        assert gf2.combine(code.reads[i], code.rows) & ~part.has[i] == 1 << part.wants[i]


def reach(rows, k):
    """Every sum of at most k rows."""
    sums = {0}
    for _ in range(k):
        sums |= {each ^ row for each in sums for row in rows}
    return sums


def fewest_rows(width, k, serves):
    """By trying every set of rows; `serves` judges the sums of at most k of them."""
    for count in itertools.count():
        if any(serves(reach(rows, k)) for rows in itertools.combinations(range(1, 1 << width), count)):
            return count
    return None


def peeters(T):
    """Peeters's graph, whose minrank is T: a client for each pair of vectors with inner product 1."""
    vectors = range(1, 1 << T)
    pairs = [(u, v) for u, v in itertools.product(vectors, vectors) if (u & v).bit_count() % 2]
    has = [
        [j for j, (_, v) in enumerate(pairs) if j != i and (u & v).bit_count() % 2]
        for i, (u, _) in enumerate(pairs)
    ]
    return {"messages": len(pairs), "clients": [{"wants": i, "has": each} for i, each in enumerate(has)]}
