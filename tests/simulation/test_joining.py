"""Machines come late, files change and links drop, and still the wire carries about one copy."""

import random

import pytest

from tests.simulation.recovery import find_late_clients
from tests.simulation.world import MBIT, RELEASE, Client, Fault, Kind, Scenario, simulate
from tests.support import MB, Recorder

MANY = {f"{number:03}": 100_000 for number in range(150)}


def run(scenario, scratch):
    """When each client has finished, and the bytes of the multicast and of the private channels."""
    record = []
    finished_at = simulate(scenario, scratch, 120, record)
    assert sorted(finished_at) == scenario.live_clients
    multicast = sum(detail[0][0] * detail[0][1] for _, _, kind, detail in record if kind == "multicast")
    return finished_at, multicast, sum(detail for _, _, kind, detail in record if kind == "is sent")


@pytest.mark.parametrize("mode", ["sealed", pytest.param("masked", marks=pytest.mark.slow)])
@pytest.mark.parametrize("has_own_name", [False, True])
def test_machines_that_come_one_after_another_share_one_copy(has_own_name, mode, tmp_path):
    size, link_seconds = 20 * MB, 8
    clients = [Client(("file",), starts_at=0.8 * n, ticket=f"name-{n * has_own_name}") for n in range(5)]
    scenario = Scenario({"file": size}, clients, [], 20 * MBIT, {"mode": mode})
    finished_at, multicast, private = run(scenario, tmp_path)
    assert max(finished_at[n] - client.starts_at for n, client in enumerate(clients)) < 1.3 * link_seconds
    assert multicast + private < 1.5 * size


def test_followers_that_come_back_one_after_another_share_one_copy(tmp_path):
    size = 20 * MB
    sleeps = [Fault(Kind.PAUSE, (n,), at=0.5, seconds=4 + 0.8 * n) for n in range(6)]
    scenario = Scenario({RELEASE: size}, [Client()] * 6, sleeps, 20 * MBIT, release_at=1)
    _, multicast, private = run(scenario, tmp_path)
    assert multicast + private < 1.75 * size


@pytest.mark.parametrize(
    "fault",
    [
        Fault(Kind.REPLACE, (), at=2, name="120"),
        Fault(Kind.CHMOD, (), at=2, name="120"),
        Fault(Kind.LOSS, (0, 1, 2, 3), at=2, seconds=3, amount=1),
        Fault(Kind.LOSS, (0, 1, 2, 3), at=0, seconds=3.5, amount=1),
        Fault(Kind.PAUSE, (0, 1), at=2, seconds=3),
    ],
    ids=["rewritten", "another mode", "link down", "start lost", "two frozen"],
)
def test_what_several_lack_after_a_fault_is_multicast(fault, tmp_path):
    clients = [Client(tuple(MANY), ticket=f"name-{n}") for n in range(4)]
    _, multicast, private = run(Scenario(MANY, clients, [fault], 20 * MBIT), tmp_path)
    size = sum(MANY.values())
    assert private < (0.35 if fault.at == 0 else 0.02) * size
    assert multicast < (1.4 if fault.kind is Kind.PAUSE else 1.25) * size


def test_a_large_file_that_is_replaced_is_sent_again_once_for_all(tmp_path):
    clients = [Client(("file",), ticket=f"name-{n}") for n in range(4)]
    scenario = Scenario({"file": 10 * MB}, clients, [Fault(Kind.REPLACE, (), 2, name="file")], 20 * MBIT)
    _, multicast, private = run(scenario, tmp_path)
    assert multicast < 15 * MB
    assert private < MB / 10


@pytest.mark.parametrize(
    ("first", "late", "settings", "joins"),
    [
        ([("lab", "a")], ("lab", "b"), {}, True),
        ([("lab", "a")], ("guest", "a"), {}, True),
        ([("lab", "a")], ("guest", "b"), {}, False),
        ([("lab", "a"), ("lab", "b")], ("lab", "a"), {}, False),
        ([("lab", "a")], ("lab", "a"), {"pad": True}, False),
        ([("lab", "a")], ("lab", "a"), {"mode": "clear"}, False),
    ],
    ids=["its name", "its selection", "a stranger", "a mixed round", "padded", "the paper's mode"],
)
def test_only_a_client_that_may_share_a_cohort_joins(first, late, settings, joins, tmp_path):
    arrivals = [(*each, 0) for each in first] + [(*late, 1.3)]
    clients = [
        Client((name,), starts_at=at, ticket=ticket, observer=Recorder()) for ticket, name, at in arrivals
    ]
    run(Scenario({"a": 8 * MB, "b": 2 * MB}, clients, [], 20 * MBIT, settings), tmp_path)
    assert (clients[-1].observer.grant.round == clients[0].observer.grant.round) == joins


def test_a_client_that_joins_is_not_held_up_by_one_that_has_vanished(tmp_path):
    clients = [Client(("file",), window=184), Client(("file",), starts_at=2)]
    scenario = Scenario({"file": 6 * MB}, clients, [Fault(Kind.VANISH, (0,), at=1.5)], 20 * MBIT)
    assert run(scenario, tmp_path)[0][1] < 8


def random_room(seed):
    rng = random.Random(seed)
    mbit = rng.choice([20, 40])
    sizes = {"a": int(rng.uniform(3, 8) * MB), "b": int(rng.uniform(1, 3) * MB), "c": 50_000}
    busy_seconds = 1 + sum(sizes.values()) / (mbit * MBIT)
    clients = [
        Client(
            wants=(wants := rng.choice([("a", "b", "c")] * 4 + [("a",), ("b",)])),
            has=tuple(name for name in sizes if name != wants[0] and rng.random() < 0.3),
            starts_at=rng.uniform(0, 1.5 * busy_seconds) if number else 0,
            ticket=rng.choice(["lab", "lab", f"name-{number}"]),
            window=rng.choice([184, 3640]),
        )
        for number in range(rng.randint(3, 5))
    ]

    def random_fault(at, name):
        some = tuple(rng.sample(range(len(clients)), rng.randint(1, len(clients))))
        return rng.choice(
            [
                Fault(Kind.PAUSE, some, at, rng.uniform(0.2, 6)),
                Fault(Kind.LOSS, some, at, rng.uniform(0.2, 6), rng.choice([0.02, 0.2, 1])),
                Fault(Kind.DELAY, some, at, rng.uniform(0.2, 3), rng.uniform(0.01, 0.5)),
                Fault(rng.choice([Kind.VANISH, Kind.KILL]), some[:1], at),
                Fault(rng.choice([Kind.REPLACE, Kind.CHMOD]), (), at, name=name),
            ]
        )

    faults = [random_fault(rng.uniform(0.5, 2 * busy_seconds), name) for name in sizes]
    settings = {"max_wait": rng.choice([None, 0]), "mode": rng.choice(["sealed", "sealed", "masked"])}
    return Scenario(sizes, clients, faults, mbit * MBIT, settings, seed=seed)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 30))]
)
def test_in_a_random_room_everyone_ends_in_time_with_the_right_bytes(seed, tmp_path):
    assert find_late_clients(random_room(seed), tmp_path) == {}
