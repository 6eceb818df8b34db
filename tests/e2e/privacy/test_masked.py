"""Masked mode in real rounds: what it delivers, and what opponents get out of it."""

import asyncio
import json
import random

import pytest

import hushcast
from hushcast.coding import as_instance
from hushcast.coding.masking import masks
from hushcast.lab import claim
from hushcast.lab.audit import measure, price
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.lossy import Lossy
from hushcast.lab.snooping import Opponent
from hushcast.lab.workloads import Needs, make_library, shuffle_needs, stock_all
from hushcast.observer import Observer
from hushcast.server.settings import Settings
from tests.support import MB, Recorder, assert_holds, eventually, fetch, journaled, local_server, run_round

RING_OF_7 = ",".join(f"({i}|{i % 7 + 1})" for i in range(1, 8))
# Row i is b_i + b_(i+1), from b2 round to b1. So client 1, which has b2, must add up all six.
CHAIN = ["0110000", "0011000", "0001100", "0000110", "0000011", "1000001"]
MASKED = Settings(mode="masked", cohort="all")


def ring(names):
    return [Needs((name,), (names[(place + 1) % len(names)],)) for place, name in enumerate(names)]


class Deaf(Observer):
    def on_datagrams_received(self, datagrams):
        return datagrams[:0]


def test_a_client_that_adds_up_all_rows_exposes_one_request(commands):
    (commands.folder / "ring").write_text(RING_OF_7)
    (commands.folder / "code").write_text("\n".join(CHAIN))
    done = commands.run("audit", "ring", "--code", "code", "--mode", "masked", "--k", 2, "--json")
    line = json.loads(done.stdout)
    assert (line["T_k"], line["max_rows_read"]) == (6, 6)
    assert (line["curious"]["requests_exposed"], line["curious"]["false_claims"]) == (1, 0)


def test_the_opponent_sees_through_masks_that_are_too_few(monkeypatch):
    """With one key stream on one row, the seals are all that is left. So the test above can fail."""
    monkeypatch.setattr(masks, "choose_patterns", lambda T, subspaces: (1,))
    monkeypatch.setattr(masks, "hides_all_else", lambda *_: True)
    monkeypatch.setattr("hushcast.server.planning.broadcast.is_masked", lambda row: True)
    result = hushcast.simulate(RING_OF_7, mode="masked", code=CHAIN, size=5000)
    assert (len(result.exposed), result.curious.rows_recovered, result.curious.false_claims) == (6, 6, 0)


@pytest.mark.slow
async def test_clients_that_pool_their_seeds_claim_nothing_false():
    experiment = Experiment(Workload(instance=as_instance(RING_OF_7), code=CHAIN, size=5000), [2], seed=0)
    score = (await experiment.run(Opponent("coalition", 3), MASKED)).score
    assert 3 <= score.rows_recovered < 6 and score.false_claims == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
async def test_masks_give_the_privacy_of_k_1_at_the_conventional_length(seed):
    experiment = Experiment(claim.workload(seed), [1], seed)
    masked = await measure(experiment, Opponent(public=True), MASKED)
    at_k_1 = await measure(
        experiment, Opponent(public=False), Settings(mode="clear", k=1, scheme="universal")
    )
    assert (masked["T_k"], at_k_1["T_k"]) == (6, 24) and 1.002 < price(masked) <= 1.02
    assert masked["curious"]["requests_exposed"] <= at_k_1["curious"]["requests_exposed"]
    assert (masked["curious"]["rows_recovered"], masked["curious"]["false_claims"]) == (1, 0)


@pytest.mark.slow
async def test_a_greedy_client_stays_within_its_cohort():
    experiment = Experiment(Workload(clients=10, files=12, has=0.25, size=5000), [2], seed=1)
    for move in Opponent("greedy").moves()[:3]:
        score = (await experiment.run(move, Settings(mode="masked", cohort=3))).score
        assert score.requests_exposed <= 2 and score.false_claims == 0


@pytest.mark.slow
async def test_clients_of_many_wants_decode_under_loss(tmp_path):
    """Each wants three files of its own, of unequal sizes, and has those of the next client."""
    sizes = {f"f{i}": 150_000 + 40_001 * i for i in range(12)}
    library, hands = make_library(tmp_path / "library", sizes), [tuple(sizes)[i::4] for i in range(4)]
    needs = [Needs(hands[client], hands[(client + 1) % 4]) for client in range(4)]
    observers = {0: Recorder(), 1: Lossy(0.1, 1), 2: Lossy(0.02, 2)}
    report, _, folders = await run_round(library, needs, tmp_path, observers, mode="masked", k=1, pad=True)
    assert observers[0].grant.seeds and report.measured_bytes["repair"] and report.private_clients == 0
    assert report.payload_bytes < 0.9 * sum(sizes.values())
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)


@pytest.mark.slow
async def test_a_round_of_very_many_wants_decodes(tmp_path):
    sizes = {f"f{i}": 3000 + i for i in range(800)}
    library, needs = (
        make_library(tmp_path / "library", sizes),
        shuffle_needs(list(sizes), 5, 1, random.Random(0)),
    )
    report, _, folders = await run_round(library, needs, tmp_path, mode="masked")
    assert report.payload_bytes < 0.6 * report.baseline_bytes["unicast"]
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)


@pytest.mark.slow
async def test_masked_rows_come_over_the_private_channel_too(tmp_path):
    library, needs = make_library(tmp_path / "library", dict.fromkeys("abc", 1_500_000)), ring("abc")
    deaf = {client: Deaf() for client in range(2)}
    report, deliveries, folders = await run_round(library, needs, tmp_path, deaf, mode="masked")
    assert (report.T_k, report.private_clients, report.delivered) == (2, 2, 3) and deliveries[0].fallback
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)


@pytest.mark.slow
async def test_clients_that_are_cut_off_between_two_rows_resume(tmp_path):
    """A client that adds up two rows then has a masked total on its disk, whose seeds are of no more use."""
    library, needs = make_library(tmp_path / "library", dict.fromkeys("abc", 4 * MB)), ring("abc")
    folders = stock_all(library, needs, tmp_path)
    async with local_server(
        library, tmp_path / "state", mode="masked", min_clients=3, rate="80mbit"
    ) as local:

        def start(observers):
            return asyncio.gather(
                *(
                    fetch(local, each.wants, *rest)
                    for each, *rest in zip(needs, folders, observers, strict=True)
                )
            )

        first = start([None] * 3)
        await eventually(lambda: any(map(journaled, folders)))
        first.cancel()
        await asyncio.wait([first])
        await eventually(lambda: local.reports)
        recorders = [Recorder() for _ in needs]
        deliveries = await start(recorders)
    assert any(each.resumed_bytes for each in deliveries) and all(each.grant.seeds for each in recorders)
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)


@pytest.mark.slow
def test_explain_shows_the_masks_of_the_ring(commands):
    (commands.folder / "ring").write_text("(1|2),(2|3),(3|1)")
    screen = commands.run("explain", "ring", "--k", 1, "--mode", "masked").stdout
    assert screen.count(", and gets s") == 3 and "It is sure of 1 sum of the 2 rows" in " ".join(
        screen.split()
    )
    assert "sealed  " not in screen
