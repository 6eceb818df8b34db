"""Once the faults stop, every live client finishes in time. `recovery.deadline` states the rule."""

import pytest

from tests.simulation.recovery import deadline, find_late_clients, random_scenario
from tests.simulation.world import RELEASE, Client, Fault, Kind, Scenario, simulate
from tests.support import MB

QUICK_SEEDS, SLOW_SEEDS = range(36), range(36, 250)


@pytest.mark.parametrize(
    "seed", [*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)]
)
def test_after_random_faults_every_live_client_finishes_in_time(seed, tmp_path):
    assert find_late_clients(random_scenario(seed), tmp_path) == {}


@pytest.mark.parametrize("seed", [1, 2])
def test_a_seed_gives_the_same_run_each_time(seed, tmp_path):
    scenario = random_scenario(seed)
    first, second = (simulate(scenario, tmp_path / name, seconds=100) for name in "ab")
    assert first and first == second


def test_a_client_that_cannot_finish_breaks_the_rule(tmp_path):
    scenario = Scenario({"file": MB}, [Client(("file",))], [], settings={"rate": "64kbit"})
    assert deadline(scenario) < 11
    assert find_late_clients(scenario, tmp_path) == {0: None}


@pytest.mark.parametrize("window", [184, pytest.param(3640, marks=pytest.mark.slow)])
@pytest.mark.parametrize("after_the_others", [0.5, 2, 7])
def test_a_client_that_sleeps_through_a_round_finishes_soon_after_it_wakes(
    after_the_others, window, tmp_path
):
    wakes_at = 2.4 + after_the_others
    sleep = Fault(Kind.PAUSE, (0,), at=0.5, seconds=wakes_at - 0.5)
    clients = [Client(("file",), window=window)] * 3
    scenario = Scenario({"file": 25 * MB}, clients, [sleep], settings={"min_clients": 3})
    finished_at = simulate(scenario, tmp_path, seconds=60)
    assert finished_at[1] == pytest.approx(2.4, abs=0.3)
    assert wakes_at < finished_at[0] < wakes_at + 3


def test_a_frozen_follower_adds_under_a_second_to_the_update_of_the_others(tmp_path):
    def finished_at(faults, name):
        scenario = Scenario({RELEASE: MB}, [Client()] * 3, faults, release_at=1)
        return simulate(scenario, tmp_path / name, seconds=100)

    usual = finished_at([], "usual")
    with_frozen = finished_at([Fault(Kind.PAUSE, (2,), at=0.5, seconds=20)], "frozen")
    assert usual[0] < with_frozen[0] < usual[0] + 1
    assert 20.5 < with_frozen[2] < 23
