"""Which kind of repair a multicast sends, and what that costs in bytes."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from hushcast.client.receiving.reassembly import Reassembly
from hushcast.coding import gf2
from hushcast.protocol import parity
from hushcast.protocol.datagrams import DatagramBuffer, Datagrams
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Report
from hushcast.server.delivery.schedule import Burst
from hushcast.server.delivery.symbols import cheap_symbol
from tests.server.delivery.simulated_link import (
    MBIT,
    Host,
    is_repair,
    one_file_to_all,
    schedule_for,
    simulate,
)

SIZE = 10_000_000
HEADERS = 1514 / 1456


def repair_by_kind(hosts):
    result = simulate(SIZE, hosts, rate=80 * MBIT)
    assert all(host.done_at for host in hosts)
    kinds = Counter()
    for _, burst in result.sent:
        kinds.update("parity" if index in parity.INDICES else "resent" for index in burst.picked)
        kinds["raptorq"] += burst.size * (is_repair(burst) and not burst.picked)
    return kinds, result.wire_ratio / HEADERS - 1


def counts_only(now, report):
    return replace(report, lost=())


@pytest.mark.parametrize(
    ("clients", "loss", "most_extra"), [(1, 0.05, 0.065), (4, 0.003, 0.02), (24, 0.003, 0.04)]
)
def test_light_loss_or_a_lone_client_needs_no_raptorq(clients, loss, most_extra):
    kinds, extra = repair_by_kind([Host(loss) for _ in range(clients)])
    assert kinds["raptorq"] == 0 and extra < most_extra
    assert (kinds["parity"] > kinds["resent"]) == (clients == 24)


def test_heavy_loss_at_many_clients_gets_raptorq():
    kinds, extra = repair_by_kind([Host(0.05) for _ in range(6)])
    assert kinds["raptorq"] > 20 * (kinds["resent"] + kinds["parity"]) and extra < 0.08


def test_an_older_client_is_sent_no_parity_and_gets_raptorq():
    older = Host(0.003, reads_parity=False, tells=counts_only)
    kinds, _ = repair_by_kind([older, *(Host(0.003) for _ in range(19))])
    assert kinds["parity"] == 0 < kinds["raptorq"]


@pytest.mark.parametrize("lacking", [30, 2])
def test_a_client_that_has_raptorq_symbols_is_not_sent_all_its_losses_again(lacking):
    schedule = schedule_for(one_file_to_all(SIZE, 1), [Host()], 80 * MBIT)
    schedule.on_report(0, Report(0, 0, 0, 3600, ()))
    schedule.on_sent(Burst(0, 0, 720), 0)
    unsent, lost = schedule.bytes_left, (2**30 - 1).to_bytes(4, "little")
    schedule.on_report(0, Report(720, 720, 1000, 3600, ((0, lacking),), (lost,)))
    assert schedule.bytes_left - unsent == pytest.approx(lacking * 1456)


@given(st.integers(1, 720), st.sets(st.integers(0, 719), min_size=1, max_size=20), st.randoms())
def test_the_chosen_repair_mends_any_losses_in_any_order(symbols, lost, rng):
    layout, lost = Layout(512, symbols * 496), gf2.pack({index % symbols for index in lost})
    source = np.frombuffer(np.random.default_rng(symbols).bytes(symbols * 496), np.uint8).reshape(symbols, -1)
    reassembly = Reassembly(7, layout, [0])

    def feed(indices):
        payloads = np.stack(list(map(partial(cheap_symbol, source), indices)))
        return reassembly.feed(DatagramBuffer.of_lines(Datagrams.of(7, 0, indices, payloads).numbered(1)))

    if arrived := [index for index in range(symbols) if not lost >> index & 1]:
        assert feed(arrived) == []
    assert int.from_bytes(reassembly.lost(0), "little") == lost
    parities, resent = parity.choose(lost, lost)
    repair = [parity.FIRST_INDEX + each for each in gf2.ones(parities)] + gf2.ones(resent)
    rng.shuffle(repair)
    assert len(repair) == lost.bit_count() and feed(repair) == [(0, source.tobytes())]
