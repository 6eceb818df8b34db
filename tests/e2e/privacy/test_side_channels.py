"""What a listener and a ticket learn from times, lengths and repair, on real sockets."""

import asyncio
import json
import random
import statistics
from unittest import mock

import pytest

import hushcast
from hushcast.concurrency import cancel_and_wait
from hushcast.lab.audit import measure
from hushcast.lab.channel_analysis import Hits
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.snooping import Opponent
from hushcast.lab.workloads import Needs, make_library
from hushcast.server.settings import Settings
from tests.client.folders import write_files
from tests.e2e.privacy.worlds import blocks_on_the_wire_at_leaves, record_lengths, record_worlds
from tests.support import MB, Recorder, assert_holds, eventually, fetch, local_server, run_round

SIXTEEN = {"clients": 16, "files": 24, "has": 0, "size": 2 * MB, "spread": 15}


@pytest.mark.slow
def test_a_listener_cannot_tell_two_worlds_apart(lan, tmp_path):
    one, other = record_worlds(lan, tmp_path)
    assert blocks_on_the_wire_at_leaves(one) == blocks_on_the_wire_at_leaves(other) == [0, 0]
    assert {each.detail[0] for each in one.data()} == {each.detail[0] for each in other.data()}
    for kind in ("sends", "is sent"):
        lengths = [*record_lengths(one, kind), *record_lengths(other, kind)]
        assert lengths[0] and lengths == [lengths[0]] * 4


@pytest.mark.slow
def test_it_can_if_the_clients_leave_early(lan, tmp_path):
    for recording in record_worlds(lan, tmp_path, "--leave-early"):
        assert sorted(map(bool, blocks_on_the_wire_at_leaves(recording))) == [False, True]


async def audit(kind, seed, *, pad=False, **changes):
    experiment = Experiment(Workload(**SIXTEEN | changes), [2], seed)
    return await measure(experiment, Opponent(kind), Settings(pad=pad))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["leaves", "repairs"])
async def test_with_padding_neither_opponent_does_better_than_chance(kind):
    lines = [await audit(kind, seed, pad=True) for seed in range(2)]
    # Of the guesses at 15 or 16 files among 24, the number that is right varies by 1.2 in a round.
    assert (
        statistics.fmean(
            each["outside"]["right_guesses"] - each["outside"]["right_by_chance"] for each in lines
        )
        < 3
    )
    assert sum(each["traffic"]["clients_named"] for each in lines) <= 7  # of 32; by chance 1.3


@pytest.mark.slow
async def test_without_padding_a_ticket_solves_the_rounds_length_for_the_files():
    line = await audit("repairs", 0)
    assert line["outside"]["right_guesses"] <= line["traffic"]["right_from_lengths"] == 15


@pytest.mark.slow
async def test_a_listener_names_most_files_only_of_clients_that_leave_early():
    staying, leaving = [(await audit("leaves", 0, leave_early=early))["traffic"] for early in (False, True)]
    assert staying["clients"] == leaving["clients"] == 16
    assert staying["clients_named"] <= 4 and leaving["clients_named"] > 8


@pytest.mark.slow
def test_the_audit_prints_what_the_new_opponents_find(commands):
    flags = [
        "audit",
        "--mode",
        "sealed",
        "--k",
        2,
        "--clients",
        3,
        "--files",
        6,
        "--spread",
        9,
        "--cohort",
        1,
    ]
    line = json.loads(commands.run(*flags, "--opponent", "repairs", "--json").stdout)
    assert (line["outside"]["right_guesses"], line["traffic"]["right_from_lengths"]) == (2, 2)
    assert "of 3, from lengths alone" in " ".join(commands.run(*flags, "--opponent", "leaves").stdout.split())
    assert "up to 40 files" in commands.run("audit", "--opponent", "leaves", "--files", 41).stderr


@pytest.mark.parametrize(
    ("selections", "mode", "stays"), [("aa", "sealed", False), ("ab", "sealed", True), ("ab", "clear", False)]
)
async def test_only_a_sealed_round_of_several_selections_pays(tmp_path, selections, mode, stays):
    library, recorder = make_library(tmp_path / "library", {"a": 100_001, "b": 50_000}), Recorder()
    await run_round(library, [Needs((name,)) for name in selections], tmp_path, {0: recorder}, mode=mode)
    assert recorder.grant.stay == stays


@pytest.fixture
async def long_round(tmp_path):
    """A server whose next round of two is `small` and then, for many seconds, `large`."""
    write_files(
        tmp_path / "library", {"small": b"small" + bytes(100_000), "large": random.randbytes(40 * MB)}
    )
    options = {"min_clients": 2, "rate": "20mbit", "rounds": 1, "cohort": 1}
    with mock.patch.object(random.SystemRandom, "shuffle", lambda _, items: items.sort(key=str)):
        async with local_server(tmp_path / "library", tmp_path / "state", **options) as local:
            yield local


async def start_both(local, tmp_path, small):
    """Returns the two tasks. The small request comes first, and so do its rows."""
    first = asyncio.create_task(small)
    await asyncio.sleep(0.3)
    other = local._replace(
        ticket=hushcast.invite("other", state=tmp_path / "state", address=local.server.address)
    )
    return first, asyncio.create_task(fetch(other, ["large"], tmp_path / "other"))


@pytest.mark.parametrize("command", [hushcast.get, hushcast.sync])
async def test_files_are_in_place_while_their_client_stays_and_a_lost_server_is_then_no_failure(
    long_round, tmp_path, command
):
    small, large = await start_both(
        long_round, tmp_path, command("small", into=tmp_path / "into", ticket=long_round.ticket)
    )
    await eventually((tmp_path / "into/small").exists)
    await asyncio.sleep(0.2)
    assert not small.done()
    await long_round.server.__aexit__(None, None, None)
    assert (await small).fallback is None
    assert_holds(tmp_path / "into", tmp_path / "library", ["small"])
    await cancel_and_wait([large])


@pytest.mark.parametrize("command", [hushcast.get, hushcast.sync])
async def test_a_client_that_leaves_early_does_not_wait_for_the_round(long_round, tmp_path, command):
    asking = command("small", into=tmp_path / "into", ticket=long_round.ticket, leave_early=True)
    small, large = await start_both(long_round, tmp_path, asking)
    await small
    assert not large.done()
    await cancel_and_wait([large])


@pytest.mark.parametrize(("has", "saved"), [((), 0), (("a", "b"), 100_001)])
async def test_padding_does_not_count_against_coding(has, saved, tmp_path):
    library = make_library(tmp_path / "library", {"a": 100_001, "b": 100_003})
    needs = [Needs((name,), tuple(set(has) - {name})) for name in "ab"]
    assert (await run_round(library, needs, tmp_path, pad=True)).report.saved_bytes["coding"] == saved


async def test_a_client_that_is_alone_waits_for_nobody_and_counts_as_having_come(tmp_path):
    library = make_library(tmp_path / "library", {"a": 1000, "b": 1000})
    async with local_server(library, tmp_path / "state", min_clients=2, max_wait=600) as local:
        await fetch(local, ["a"], tmp_path / "alone", alone=True)
        await fetch(local, ["b"], tmp_path / "other")
    assert_holds(tmp_path / "alone", library, ["a"])
    assert_holds(tmp_path / "other", library, ["b"])


@pytest.mark.slow
def test_the_audits_listener_finds_the_larger_file_by_its_chunk_list(commands):
    done = commands.run("audit", "--opponent", "channels", "--size", MB // 2, "--trials", 7, "--json")
    assert Hits(**json.loads(done.stdout)["clues"]["bytes that it is sent"]).beats_a_coin


def test_the_interval_is_wilsons():
    assert Hits.of(50, 60) == pytest.approx((0.8333, 0.6776, 0.9225), abs=1e-3)
    assert Hits.of(10, 60).beats_a_coin and not Hits.of(36, 60).beats_a_coin
