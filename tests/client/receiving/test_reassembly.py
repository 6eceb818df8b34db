import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.client.receiving.feedback import Feedback
from hushcast.client.receiving.reassembly import Reassembly
from hushcast.protocol import datagrams, limits
from hushcast.protocol.layout import Layout
from tests.protocol.blocks import build

LAYOUT = Layout(512, 10**9)
SYMBOLS = np.random.default_rng(0).integers(0, 256, (720, LAYOUT.symbol_bytes), np.uint8)


def feed(state, lines):
    return state.feed(datagrams.DatagramBuffer.of_lines(lines))


def test_any_order_and_duplicates_make_one_block():
    state, batch = Reassembly(1, LAYOUT, [0]), build(1, 1, 0, 0, SYMBOLS)
    order = np.random.default_rng(1).permutation(np.r_[1:720, 5:300])
    assert feed(state, batch[order]) == []
    assert state.missing() == ()  # it may be on its way
    feed(state, build(1, 721, 1, datagrams.HEARTBEAT, SYMBOLS[:1]))
    assert state.missing() == ((0, 1),)
    ((number, block),) = feed(state, batch[:3])
    assert (number, block, state.done) == (0, SYMBOLS.tobytes(), True)


def test_only_so_many_blocks_are_open_and_the_earliest_win():
    state = Reassembly(1, LAYOUT, range(200))
    for block in reversed(range(200)):
        feed(state, build(1, 1, block, 0, SYMBOLS[:1]))
    assert state.missing() == tuple((block, 719) for block in range(limits.OPEN_BLOCKS))
    assert feed(state, build(1, 2, 199, 1, SYMBOLS[1:])) == []


def test_silence_makes_a_client_join_again():
    feedback = Feedback(Reassembly(1, LAYOUT, [0]), 100, 15, now=0)
    assert [feedback.on_socket_empty(now) for now in (0.3, 0.6, 0.9, 1.2)] == [False, True, False, True]


def test_checks_are_looked_at_once_damage_has_shown():
    state, batch = Reassembly(1, LAYOUT, [0]), build(1, 1, 0, 0, SYMBOLS)
    batch[[400, 600], 99] ^= 1
    feed(state, batch[:300])
    feed(state, batch[300:500])
    assert state.dropped == 0  # the block's tag will catch that one
    state.on_damage()
    feed(state, batch[500:])
    assert (state.dropped, state.received) == (1, 719)


@pytest.mark.parametrize(("damaged_blocks", "most_checked"), [([0], 2000), (range(60), 5000)])
def test_damage_has_few_datagrams_checked_one_by_one(monkeypatch, damaged_blocks, most_checked):
    checked, check = [], datagrams.DatagramBuffer._has_right_check
    monkeypatch.setattr(
        datagrams.DatagramBuffer, "_has_right_check", lambda *given: checked.append(1) or check(*given)
    )
    state, lines = Reassembly(1, LAYOUT, []), np.empty((720, 512), np.uint8)
    buffer = datagrams.DatagramBuffer(lines.data.cast("B"), 512, 720)
    for block in range(60):
        lines[:] = build(1, 1 + 720 * block, block, 0, SYMBOLS)
        lines[block, 8 * block + 8] ^= block in damaged_blocks
        state.feed(buffer)
    assert state.dropped == len(damaged_blocks)
    assert len(checked) < most_checked


@pytest.mark.parametrize(
    ("at_once", "mbit", "outgrows"), [(16, 100, False), (16, 500, True), (80, 20, True), (1, 1, False)]
)
def test_a_window_is_outgrown_if_it_is_brief_or_often_full(at_once, mbit, outgrows):
    state, verdicts = Reassembly(1, LAYOUT, []), []
    feedback = Feedback(state, 92, 15, now=0)
    for sent in range(at_once, 1000, at_once):
        feed(state, build(1, sent, 0, 0, SYMBOLS[:at_once]))
        now = sent * 1514 * 8 / mbit / 1e6
        verdicts.append(feedback.outgrows_window(now))
        feedback.due_report(0, now)
    assert any(verdicts) == outgrows


@given(st.lists(st.floats(0, 0.0009), min_size=20, max_size=20))
def test_looks_at_the_socket_go_by_the_clock_however_long_each_takes(work):
    feedback, now = Feedback(Reassembly(1, LAYOUT, [0]), 100, 15, now=0), 0
    for seconds in work:
        now += seconds
        now += feedback.seconds_to_next_look(now)
    assert feedback.tick(now) == pytest.approx(len(work) * feedback.poll_seconds)
