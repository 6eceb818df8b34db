"""The server's planner on rounds of many wants: its payload, time and memory. Nothing is sent.

python -m benchmarks.bulk [--seed N] [ROUND]...
"""

import itertools
import random
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import click

from hushcast.coding.bulk.bound import lower_bound
from hushcast.lab.workloads import Needs, catch_up_needs, mixed_sizes, numbered_names, shuffle_needs
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import Request, Want
from hushcast.server.planning.budget import budget_for
from hushcast.server.planning.demands import distinct_bytes, find_demands
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.stretches import payload_bytes
from hushcast.server.settings import Settings


def catch_up(rng, clients, files, missed):
    sizes = mixed_sizes(files, 30_000, rng)
    return sizes, catch_up_needs(list(sizes), clients, missed, rng)


def shuffle(rng, clients, shards, epochs_kept):
    names = numbered_names(shards)
    return dict.fromkeys(names, 50_000), shuffle_needs(names, clients, epochs_kept, rng)


def placed(rng, clients, copies):
    """Maddah-Ali and Niesen's placement: a title has a piece for each set of `copies` clients to keep."""
    pieces = list(itertools.product(range(clients), itertools.combinations(range(clients), copies)))
    rng.shuffle(pieces)
    held = [[piece for piece in pieces if client in piece[1]] for client in range(clients)]
    return _one_title_each(pieces, 40_000, held)


def scattered(rng, clients, pieces_per_title, share):
    """Each client keeps a random share of all pieces."""
    pieces = list(itertools.product(range(clients), range(pieces_per_title)))
    held = [rng.sample(pieces, int(share * len(pieces))) for _ in range(clients)]
    return _one_title_each(pieces, 20_000, held)


def _one_title_each(pieces, size, held_by_client):
    """A piece is a pair that starts with its title. Client i wants the rest of title i."""
    needs = [
        Needs(tuple({piece for piece in pieces if piece[0] == client} - set(held)), tuple(held))
        for client, held in enumerate(held_by_client)
    ]
    return dict.fromkeys(pieces, size), needs


ROUNDS = {
    "catch-up-16": (catch_up, 16, 2000, 0.1),
    "catch-up-32": (catch_up, 32, 2000, 0.1),
    "catch-up-200": (catch_up, 200, 20_000, 0.02),
    "catch-up-200-twice": (catch_up, 200, 40_000, 0.02),
    "half-missed-16": (catch_up, 16, 2000, 0.5),
    "shuffle-8": (shuffle, 8, 4000, 3),
    "shuffle-16": (shuffle, 16, 4000, 4),
    "placed-16": (placed, 16, 4),
    "scattered-16": (scattered, 16, 500, 0.25),
}


def measure(name, seed):
    """A line of the table. The clients share a ticket, so they are one cohort."""
    make, *arguments = ROUNDS[name]
    sizes, needs = make(random.Random(seed), *arguments)
    ids = {file: content for content, file in enumerate(sizes)}
    requests = [
        Request(
            tuple(Want(ids[file], 0, sizes[file]) for file in each.wants),
            to_bitmap([ids[file] for file in each.has]),
            1500,
        )
        for each in needs
    ]
    started = time.monotonic()
    budget = budget_for(requests, None, time.monotonic, lambda: False)
    plan = Planner(Settings(), random.Random(seed)).plan(
        requests, dict(enumerate(sizes.values())), 1472, budget
    )
    seconds, megabytes = time.monotonic() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    payload, wanted = payload_bytes(plan.stretches), distinct_bytes(requests)
    bound = lower_bound([demand.as_message() for demand in find_demands(requests)])
    return (
        f"| {name} | {sum(len(each.wants) for each in needs):,} | {payload / wanted:.3f} "
        f"| {bound / wanted:.3f} | {payload / bound:.2f} | {seconds:.2f} | {megabytes:.0f} |"
    )


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice(list(ROUNDS)))
@click.option("--seed", default=0)
def main(chosen, seed):
    print("| Round | Wants | Payload / uncoded | Bound / uncoded | Payload / bound | Seconds | Peak MB |")
    print("|---|---|---|---|---|---|---|")
    for name in chosen or ROUNDS:
        with ProcessPoolExecutor(1) as fresh_process:  # so that each has its own peak
            print(fresh_process.submit(measure, name, seed).result(), flush=True)


if __name__ == "__main__":
    main()
