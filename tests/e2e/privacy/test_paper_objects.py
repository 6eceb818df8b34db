"""The paper's matrices, as `simulate` reads them from real packets."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hushcast
from hushcast import random_instance
from hushcast.client.curious.recording import Recording
from hushcast.coding import Instance, universal_matrix, verify
from hushcast.lab import workloads
from hushcast.protocol.messages import MODES

RING = "(1|2),(2|3),(3|4),(4|1)"
CHAIN = ["1100", "0110", "0011"]


def times(matrix, messages):
    return np.array([np.bitwise_xor.reduce(messages[row == 1], initial=0) for row in matrix])


def decode(view, payloads, own_files, wanted):
    """Gaussian elimination on what one client holds, with no code of the product's."""
    equations = [(set(np.flatnonzero(row)), payload) for row, payload in zip(view, payloads, strict=True)]
    equations += [({message}, content) for message, content in own_files.items()]
    by_pivot = {}
    for terms, value in equations:
        while terms and (pivot := max(terms, key=lambda term: (term != wanted, term))) in by_pivot:
            terms, value = terms ^ by_pivot[pivot][0], value ^ by_pivot[pivot][1]
        if terms:
            by_pivot[pivot] = terms, value
    return by_pivot[wanted][1]


def assert_follows_the_paper(result, instance, k):
    mode = result.report.mode
    assert result.A_k.shape == (result.report.T_k, instance.messages)
    assert np.array_equal(result.Y_k, times(result.A_k, result.B))
    clients = zip(instance.real_clients(), result.views, result.view_payloads, strict=True)
    for client, view, payloads in clients:
        own_files = {message: result.B[message] for message in client.has}
        for wanted in client.wants:
            assert np.array_equal(decode(view, payloads, own_files, wanted), result.B[wanted])
        if mode == "conventional":
            assert np.array_equal(view, result.A_k)
        elif mode == "masked":
            assert len(view) <= len(client.wants)
        else:
            assert len(view) <= k * len(client.wants)
            assert set(map(tuple, view)) <= set(map(tuple, result.A_k))
    assert (result.report.delivered, result.report.private_clients) == (len(result.views), 0)
    assert result.curious.false_claims == 0


@st.composite
def instances(draw):
    """Random ones, and planted codes, in which clients need several rows."""
    rng = draw(st.randoms(use_true_random=True))
    if draw(st.booleans()):
        return workloads.planted_code(3, rng.randint(4, 7), rng)[0]
    n, wants = rng.randint(1, 7), rng.randint(1, 2)
    messages = max(wants, n * wants + rng.randint(-2, 2))
    return random_instance(n, messages=messages, wants=wants, has=rng.random(), seed=rng.getrandbits(32))


@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=8)
@given(
    instance=instances(),
    k=st.integers(1, 3),
    loss=st.sampled_from([0.2, 0.05, 0]),
    scheme=st.sampled_from([None, "universal", "scr"]),
    size=st.sampled_from([20_000, 32, 1500]),
    seed=st.integers(0, 1000),
)
def test_captured_payloads_are_A_k_times_B_and_every_client_decodes(
    mode, instance, k, loss, scheme, size, seed
):
    curious = seed % len(instance.real_clients())
    result = hushcast.simulate(
        instance, k, mode=mode, seed=seed, curious=curious, loss=loss, scheme=scheme, size=size
    )
    assert result.B.shape == (instance.messages, size)
    assert_follows_the_paper(result, instance, k)


def test_masked_rows_that_cross_blocks_are_unmasked():
    result = hushcast.simulate(RING, mode="masked", code=CHAIN, size=700_000, loss=0.05)
    assert_follows_the_paper(result, hushcast.coding.as_instance(RING), 1)


def test_the_pentagon_sends_five_half_rows():
    def halves(*messages):
        return [2 * (message % 5) + half for message in messages for half in (0, 1)]

    pentagon = Instance(10, [(halves(i), halves(i - 1, i + 1)) for i in range(5)])
    result = hushcast.simulate(pentagon, size=50_000)
    assert np.array_equal(result.A_k, hushcast.plan(pentagon, 2).A_k)
    assert (result.Y_k.shape, result.report.payload_bytes) == ((5, 50_000), 250_000)
    assert 250_000 < result.report.measured_bytes["multicast"] < 275_000
    assert_follows_the_paper(result, pentagon, 2)


def test_cohorts_keep_together_the_clients_of_a_ring():
    rings = hushcast.coding.as_instance("(1|2),(2|3),(3|1),(4|5),(5|6),(6|4)")
    result = hushcast.simulate(rings, cohort=3, size=1000)
    assert (result.report.cohorts, result.report.T_k) == (2, 4)
    assert_follows_the_paper(result, rings, 2)


@pytest.mark.parametrize("mode", ["sealed", "clear"])
def test_unused_rows_are_sent_on_request(mode):
    """The rows are so long that some blocks hold only unused ones."""
    options = {"mode": mode, "code": CHAIN, "scheme": "universal", "size": 1_000_000}
    assert hushcast.simulate(RING, 1, **options).report.T_k == 4
    result = hushcast.simulate(RING, 1, keep_unused=True, **options)
    A = np.array([list(map(int, row)) for row in CHAIN])
    assert np.array_equal(result.A_k, universal_matrix(3, 1) @ A % 2) and len(result.A_k) == 7
    assert_follows_the_paper(result, hushcast.coding.as_instance(RING), 1)


def test_a_plan_is_sent_as_it_is():
    code = verify(RING, [*CHAIN, "1001"], 1)
    assert np.array_equal(hushcast.simulate(RING, 2, code=code, size=1000).A_k, code.A_k)


def test_an_own_code_that_needs_over_k_rows_is_not_changed_silently():
    with pytest.warns(
        UserWarning, match=r"client 4 needs more than k = 2 rows: b4 comes from y1 \+ y2 \+ y3"
    ):
        assert hushcast.simulate(RING, 2, code=CHAIN, size=1000).report.max_rows_read <= 2


def test_a_round_that_was_recorded_badly_is_run_again_and_is_never_made_up(monkeypatch):
    stream = Recording.stream
    bad_rounds = 1

    def with_a_hole(recording, layout):
        nonlocal bad_rounds
        recorded = stream(recording, layout)
        if bad_rounds:
            bad_rounds -= 1
            recorded.blocks[0].data[5] ^= 1
        return recorded

    monkeypatch.setattr(Recording, "stream", with_a_hole)
    result = pickle.loads(pickle.dumps(hushcast.simulate("(1|2),(2|1)", size=1000)))
    assert np.array_equal(result.Y_k, times(result.A_k, result.B))
    bad_rounds = 3
    result = hushcast.simulate("(1|2),(2|1)", size=1000)
    assert (result.report.delivered, result.A_k.tolist()) == (2, [[1, 1]])
    with pytest.raises(hushcast.HushcastError, match="payloads were not all captured"):
        _ = result.Y_k
