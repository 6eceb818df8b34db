"""The forms in which Python callers give a problem, and how `plan`, `verify` and `limit` read them."""

import dataclasses
import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from hushcast import InputError
from hushcast.coding import Client, Instance, RealClient, as_instance, limit, plan, universal_matrix, verify
from hushcast.coding.schemes.choice import SCHEMES
from tests.coding.problems import all_vectors, assert_decodes, assert_rebuilds, instances, matrices

pytestmark = pytest.mark.filterwarnings("error")

RING = Instance(3, [(0, [1]), (1, [2]), (2, [0])])
RING_ARRAY = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
FOUR_CYCLE = ["0101", "1010", "0101", "1010"]
RING_FORMS = {
    "JSON": {"messages": 3, "clients": [{"wants": i, "has": [(i + 1) % 3]} for i in range(3)]},
    "names": {"messages": ["a", "b", "c"], "clients": [("a", ["b"]), (["b"], "c"), (2, {"a"})]},
    "numbers as names": {"messages": [1, 2, 3], "clients": {"u": (1, [2]), "v": (2, [3]), "w": (3, [1])}},
    "notation": "(1|2), (2|3), (3|1)",
    "stars as strings": ["1*0", "0 1 ⋆", "-1, 0, 1"],
    "stars in lists": [[1, "x", 0], [0, 1, "?"], [-1, 0, 1]],
    "stars as -1": RING.fitting_matrix(),
    "sparse stars": sparse.csr_array(RING.fitting_matrix()),
    "graph built out of order": nx.DiGraph([(2, 0), (1, 2), (0, 1)]),
    "graph with labels": nx.DiGraph([("a", (0, 1)), ((0, 1), 2.5), (2.5, "a")]),
    "multigraph": nx.MultiDiGraph([(0, 1), (0, 1), (1, 2), (2, 0)]),
    "old sparse matrix": sparse.csr_matrix(RING_ARRAY),
    **{
        f"sparse {kind}": sparse.coo_array(RING_ARRAY).asformat(kind) for kind in ("coo", "csc", "dok", "lil")
    },
}


@pytest.mark.parametrize("form", RING_FORMS.values(), ids=RING_FORMS)
def test_plan_and_verify_read_every_form_as_the_same_ring(form):
    assert as_instance(form) == RING
    code = plan(form, 2)
    assert code.T_k == 2
    assert_decodes(verify(form, code.A_k, 2), RING, 2)
    with pytest.raises(InputError, match="cannot decode"):
        verify(form, code.A_k[:1])


@given(instances())
def test_an_instance_survives_its_fitting_matrix(instance):
    assert Instance.from_fitting_matrix(instance.fitting_matrix()) == instance


def test_an_undirected_graph_goes_both_ways_and_keeps_its_labels():
    graph = nx.grid_2d_graph(2, 2)
    instance = as_instance(graph)
    assert instance == Instance.from_array(nx.to_numpy_array(graph))
    assert list(instance.message_names) == [client.name for client in instance.real_clients()] == list(graph)
    assert plan(graph, 1).T_k == 2


def test_a_sparse_instance_is_never_made_dense_or_changed():
    n = 9000  # n² is over the limit on a dense matrix
    ring = sparse.csr_array((np.ones(n), (np.arange(n), np.roll(np.arange(n), -1))))
    ring.data[0] = 0
    clients = as_instance(ring).clients
    assert (clients[0], clients[-1], ring.nnz) == (Client(0, []), Client(n - 1, [0]), n)


def test_the_notation_has_several_wants_and_empty_sides():
    instance = as_instance("(1,2|4) (3|-) (3|) (4) (4 | {1, 2})")
    assert instance == Instance(4, [(0, [3]), (1, [3]), (2, []), (2, []), (3, []), (3, [0, 1])])
    assert [(client.name, client.wants) for client in instance.real_clients()][:2] == [(1, (0, 1)), (2, (2,))]
    long_ring = ",".join(f"({i}|{i % 12 + 1})" for i in range(1, 13))
    assert as_instance(long_ring).clients[10] == Client(10, [11])


def test_an_instance_remembers_names_and_real_clients():
    instance = Instance(["intro", "proofs", "labs"], {"ada": (["labs", "intro"], ["proofs"]), "bo": (1, [])})
    plain = Instance(3, [(2, [1]), (0, [1]), (1, [])])
    assert (instance, hash(instance), repr(instance)) == (plain, hash(plain), repr(plain))
    real = (RealClient((2, 0), frozenset({1}), "ada"), RealClient((1,), frozenset(), "bo"))
    for copy in (instance, pickle.loads(pickle.dumps(instance)), Instance(instance.message_names, real)):
        assert (copy.message_names, copy.real_clients()) == (("intro", "proofs", "labs"), real)
    assert [client.wants for client in plain.real_clients()] == [(2,), (0,), (1,)]
    assert dataclasses.replace(plain, messages=4).clients == plain.clients


def test_many_wants_share_one_set():
    has = frozenset(range(1000, 2000))
    for clients in ([(range(1000), has)], [Client(wanted, has) for wanted in range(1000)]):
        instance = Instance(2000, clients)
        assert len(instance.clients) == 1000
        assert all(client.has is has for client in instance.clients)


def test_a_repeat_that_cannot_be_a_flag_is_harmless():
    assert Client(0, [1, 1]).has == {1}
    assert Client(3, [0, 2, 0]).has == {0, 2}


def test_verify_explains_why_it_refuses_the_code_for_a_ring_given_as_an_array():
    code = plan(RING_ARRAY, 2)
    with pytest.raises(InputError, match=r"cannot decode.*read as G.*read_as='instance'"):
        verify(RING_ARRAY, code.A_k, 2)
    assert_decodes(verify(RING_ARRAY, code.A_k, 2, read_as="instance"), RING, 2)


def test_verify_does_not_silently_pass_a_code_that_no_client_of_the_four_cycle_decodes():
    useless = ["0101", "1010"]
    with pytest.warns(UserWarning, match="read as G"):
        assert verify(FOUR_CYCLE, useless).reads == ((0,), (1,), (0,), (1,))
    with pytest.raises(InputError, match="client 0 cannot decode"):
        verify(FOUR_CYCLE, useless, read_as="instance")
    assert verify(FOUR_CYCLE, useless, read_as="G").T == 2
    assert verify(sparse.csr_array(RING_ARRAY), sparse.eye_array(3), 1, read_as="G").T == 3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_limit_takes_an_A_with_unused_or_redundant_rows(scheme):
    G = np.hstack([all_vectors(3), np.zeros((7, 2), int)])
    shortest = limit(G, 2, scheme=scheme).T_k
    for A in (np.eye(5), ["10000", "01000", "11000", "00000", "00100", "10000"]):
        code = limit(G, 2, scheme=scheme, A=A)
        assert_rebuilds(code, G, 2)
        assert (code.T, code.lower_bound) == (3, 4)
        if scheme not in ("universal", "covering"):
            assert code.T_k == shortest


def test_P_is_applied_to_all_of_A():
    A = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 1]])
    P = universal_matrix(4, 2)
    assert (limit(A[:3], 2, scheme="universal", keep_unused=True, A=A).A_k == P @ A % 2).all()
    assert (limit(A[:3], 2, scheme=lambda D, k: P, A=A).A_k == P @ A % 2).all()


@given(matrices(), st.data(), st.sampled_from(["universal", "covering", "scr"]), st.integers(1, 3))
def test_any_A_that_spans_G_will_do(A, data, scheme, k):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    G = rng.integers(2, size=(3, len(A))) @ A % 2
    code = limit(G, k, scheme=scheme, A=A)
    assert_rebuilds(code, G, k)
    assert code.lower_bound <= code.T_k


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: as_instance(["1*", "11"]), "client 1: .* exactly one 1"),
        (lambda: as_instance(["1*", "0*"]), "client 1: .* has 0"),
        (lambda: as_instance(nx.Graph([("a", "a")])), "node 'a' .* edge to itself"),
        (lambda: as_instance(sparse.csr_array(2 * RING_ARRAY)), "row 0: 2 is not 0 or 1"),
        (lambda: as_instance(sparse.coo_array((10**9, 2))), "at most 1,000,000"),
        (lambda: as_instance(sparse.coo_array([1, 0])), "two dimensions"),
        (lambda: as_instance("ring.json"), "'ring.json' is not a client"),
        (lambda: as_instance(""), "no clients"),
        (lambda: Instance(["a", "a"], []), "'a' is in 'messages' twice"),
        (lambda: Instance([["a"]], []), "is not a name"),
        (lambda: Instance(["a"], {"ada": ("b", [])}), "client 'ada': there is no message 'b'"),
        (lambda: Instance(["a"], [("a", ["a"])]), "wants message 'a', which it already has"),
        (lambda: Instance([1, 2], [(0, [1])]), "there is no message 0"),
        (lambda: Instance(["a", "b", "c"], [("c", [0, 1, 0])]), "'has' repeats 0"),
        (lambda: Instance(2, [("a", [])]), "list them in 'messages'"),
        (lambda: Instance(2, [([], [])]), "wants nothing"),
        (lambda: Instance(3, [([0, 0, 1], [])]), "'wants' repeats"),
        (lambda: Client(2, np.array([1, 1, 0])), "'has' repeats 1"),
        (lambda: limit(RING.fitting_matrix(), 2), "row 0: a star .* `plan`"),
        (lambda: limit(["10"], 2, A=["100"]), "A has 3 columns, but G has 2"),
        (lambda: verify(RING, ["111"], read_as="graph"), "read_as must be"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
