"""Against galois, an independent implementation."""

import galois
import numpy as np
from hypothesis import given

from hushcast.coding import gf2
from tests.coding.problems import matrices

GF = galois.GF(2, compile="python-calculate")


@given(matrices(columns=70))
def test_factoring_and_reducing(G):
    width = G.shape[1]
    D, A = gf2.factor(gf2.from_array(G))
    assert len(A) == np.linalg.matrix_rank(GF(G))
    if A:
        assert (GF(gf2.to_array(D, len(A))) @ GF(gf2.to_array(A, width)) == G).all()
    assert (gf2.to_array(gf2.reduced(A), width) == GF(G).row_reduce()[: len(A)]).all()


@given(matrices(columns=70))
def test_products_and_transposes(G):
    rows, columns = gf2.from_array(G), gf2.from_array(G.T)
    assert gf2.transpose(rows, G.shape[1]) == columns
    assert (gf2.to_array([gf2.combine(row, columns) for row in rows], len(G)) == GF(G) @ GF(G.T)).all()
    assert [gf2.ones(row) for row in rows] == [np.flatnonzero(g).tolist() for g in G]
    assert [gf2.pack(np.flatnonzero(g).tolist()) for g in G] == rows
