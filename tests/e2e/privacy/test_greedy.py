"""One ticket that tries, against 31 clients on a ticket each, on real traffic."""

import json
import math
import statistics
from typing import get_args

import pytest

from hushcast.client.curious.greed import Attack
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.snooping import Opponent
from hushcast.server.settings import Settings

pytestmark = pytest.mark.slow

# Each attack gets the workload that suits it. Watching blocks needs files that fill some, and clients
# that leave early.
SMALL = {"clients": 32, "files": 64, "has": 0.6, "size": 2000}
LARGE = {"clients": 32, "files": 40, "has": 0.02, "size": 750_000}
WORKLOADS = {
    "claims": SMALL,
    "bytes": SMALL,
    "everything": LARGE,
    "repair": LARGE | {"loss": 0.05, "leave_early": True},
}


async def attack_once(attack, cohort, seed=0, mode="sealed", **changes):
    experiment = Experiment(Workload(**WORKLOADS[attack] | changes), [2], seed)
    watched = await experiment.run(
        Opponent("greedy", attack=attack), Settings(mode=mode, cohort=cohort, rate="300mbit")
    )
    assert (watched.report.delivered, watched.score.false_claims) == (31, 0)
    return watched


def wants(clients):
    return {name for each in clients for name in each.wants}


@pytest.mark.parametrize("attack", get_args(Attack))
async def test_the_default_cohort_gives_away_at_most_7_requests_and_none_that_is_alone(attack):
    watched = await attack_once(attack, Settings.cohort, alone=4)
    assert (attack != "everything") <= watched.score.requests_exposed <= len(watched.insiders) <= 7
    assert set(watched.findings.wanted) <= wants(watched.insiders)
    assert wants(watched.truth.others[-4:]) <= wants(watched.outsiders)


@pytest.mark.parametrize("attack", get_args(Attack))
async def test_a_cohort_of_1_gives_away_nothing(attack):
    watched = await attack_once(attack, 1)
    assert (watched.score.requests_exposed, watched.insiders) == (0, [])


@pytest.mark.parametrize(
    ("attack", "least"), [("claims", 10), ("bytes", 20), ("everything", 27), ("repair", 27)]
)
async def test_without_cohorts_the_same_attacks_expose_most_requests_but_none_that_is_alone(attack, least):
    watched = await attack_once(attack, "all", alone=1, mode="clear" if attack == "everything" else "sealed")
    assert watched.score.requests_exposed >= least
    assert wants(watched.truth.others[-1:]).isdisjoint(watched.findings.wanted)


@pytest.mark.parametrize("attack", ["everything", "repair"])
async def test_watching_blocks_exposes_nothing_of_clients_that_stay_even_without_cohorts(attack):
    watched = await attack_once(attack, "all", leave_early=False, loss=0.01)
    assert watched.score.requests_exposed == 0


@pytest.mark.parametrize(("attack", "has"), [("claims", 0.6), ("bytes", 0.6), ("everything", 0)])
async def test_outside_its_cohort_it_guesses_no_better_than_chance(attack, has):
    rounds = [await attack_once(attack, Settings.cohort, seed, **SMALL | {"has": has}) for seed in range(4)]
    scores = [watched.outside_score for watched in rounds]
    guesses = sum(score.guesses for score in scores)
    assert guesses >= 4 * 24
    # A blind guess is right this often, give or take less than half the root of the number of guesses.
    chance = sum(score.right_by_chance for score in scores)
    assert sum(score.right_guesses for score in scores) < chance + 3.5 * math.sqrt(guesses) / 2


async def test_without_cohorts_its_guesses_do_beat_chance():
    """Where the others have nothing, their wants are the files that are not lumped together."""
    rounds = [await attack_once("everything", "all", seed, **SMALL | {"has": 0}) for seed in range(2)]
    assert statistics.fmean(watched.score.precision for watched in rounds) > 0.9 > 0.5 > rounds[0].score.prior


def test_the_audit_reports_the_best_attack_on_clients_of_many_wants(commands):
    flags = ["--opponent", "greedy", "--mode", "sealed", "--k", 2, "--size", 2000, "--has", 0.6]
    workload = ["--clients", 8, "--files", 32, "--wants", 3]
    line = json.loads(commands.run("audit", *flags, *workload, "--cohort", 3, "--json").stdout)
    assert (line["curious"]["requests"], line["curious"]["false_claims"]) == (21, 0)
    assert 0 < line["curious"]["requests_exposed"] <= 2 * 3
    assert line["attack"] in ("none", *get_args(Attack)) and line["cohorts"] >= 3
