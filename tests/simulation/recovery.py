"""The rule that nobody stalls, and random scenarios to try it on.

`python -m tests.simulation.recovery FIRST END` tries the seeds from FIRST up to END. Give it a single seed to
see that scenario and its log.
"""

import logging
import math
import random
import sys
import tempfile
import time
from pathlib import Path

from tests.simulation.world import MBIT, RELEASE, Client, Fault, Kind, Scenario, simulate

RECOVERY_SECONDS = 10.0
_LONGEST_PAUSE_SECONDS = 20.0


def deadline(scenario):
    """The rule: when a live client must have finished.

    That is `RECOVERY_SECONDS` after the last fault, plus the time to send each client its files by itself.
    """
    wanted_bytes = sum(scenario.sizes[name] for each in scenario.clients for name in each.wants or [RELEASE])
    seconds = RECOVERY_SECONDS + wanted_bytes / scenario.link_rate
    return scenario.calm_at + seconds


def find_late_clients(scenario, scratch):
    """The live clients that break the rule, each with when it finished, if it did."""
    deadlines = dict.fromkeys(scenario.live_clients, deadline(scenario))
    finished_at = simulate(scenario, scratch, seconds=max(deadlines.values(), default=0))
    return {
        client: finished_at.get(client)
        for client, latest in deadlines.items()
        if finished_at.get(client, math.inf) > latest
    }


def random_scenario(seed):
    rng = random.Random(seed)
    mbit = rng.choice([10, 20, 40])
    sizes = {name: int(rng.uniform(0.3, 4) * 1e6) for name in "abc"}
    clients = [_random_client(rng, list(sizes)) for _ in range(rng.randint(2, 4))]
    settings = {"max_wait": rng.choice([0, 0.3, 1]), "min_clients": rng.choice([None, len(clients)])}
    if rng.random() < 0.25:
        settings["rate"] = 0.95 * mbit * 1e6
    release_at = 0.0
    if rng.random() < 0.3:
        sizes[RELEASE], release_at = sizes["a"], rng.uniform(0.2, 1.5)
        clients[1:] = [client._replace(wants=(), has=(), starts_at=0.0) for client in clients[1:]]
    # Faults should begin while something is being sent. A release is noticed within 2 s.
    busy_seconds = settings["max_wait"] + 1.5 * sizes["a"] / (mbit * MBIT) + (2 if release_at else 0)
    return Scenario(
        sizes,
        clients,
        [_random_fault(rng, len(clients), rng.uniform(0, busy_seconds)) for _ in range(rng.randint(1, 5))],
        link_rate=mbit * MBIT,
        settings=settings,
        release_at=release_at,
        timer_seconds=rng.choice([0.001, 0.004, 0.008]),
        seed=seed,
    )


def _random_client(rng, names):
    wanted = rng.choices(names, weights=[4, 1, 1])[0]
    return Client(
        wants=(wanted,),
        has=tuple(name for name in names if name != wanted and rng.random() < 0.5),
        starts_at=rng.choice([0, 0, 0, rng.uniform(0, 2)]),
        ticket=rng.choice(["lab", "lab", "guest", "other"]),
        window=rng.choice([92, 184, 3640]),
        socket_slack=rng.choice([0.8, 1, 1.5]),
        alone=rng.random() < 0.05,
    )


def _random_fault(rng, clients, at):
    seconds = _log_uniform(rng, 0.2, _LONGEST_PAUSE_SECONDS)
    some = tuple(rng.sample(range(clients), rng.choice([1, 1, rng.randint(1, clients)])))
    faults = {
        Fault(Kind.PAUSE, some, at, seconds): 4,
        Fault(Kind.PAUSE, (), at, seconds): 1,
        Fault(Kind.LOSS, some, at, seconds, rng.choice([0.02, 0.2, 0.6, 1])): 3,
        Fault(Kind.DELAY, some, at, seconds, _log_uniform(rng, 0.005, 1)): 2,
        Fault(rng.choice([Kind.VANISH, Kind.KILL]), (rng.randrange(1, clients),), at): 1,
    }
    return rng.choices(list(faults), list(faults.values()))[0]


def _log_uniform(rng, low, high):
    return low * (high / low) ** rng.random()


def _with_virtual_time(record):
    record.virtual_time = time.monotonic()
    return True


def main(first, end=None):
    handler = logging.StreamHandler() if end is None else logging.NullHandler()
    handler.addFilter(_with_virtual_time)
    logging.basicConfig(level=logging.INFO, format="%(virtual_time).3f %(message)s", handlers=[handler])
    seeds, failed = range(first, first + 1 if end is None else end), 0
    for seed in seeds:
        scenario = random_scenario(seed)
        with tempfile.TemporaryDirectory() as scratch:
            late = find_late_clients(scenario, Path(scratch))
        failed += bool(late)
        if late or end is None:
            print(f"seed {seed}: late clients: {late}" + (f"\n{scenario}" if end is None else ""), flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
