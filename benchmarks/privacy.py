"""The figures of the privacy page: what each choice costs, and what a ticket learns from its own rows.

python tests/isolate.py python -m benchmarks.privacy [costs] [masks] [rows]

`costs` needs root, for a closed LAN of network namespaces.
"""

import asyncio
import random
import statistics
import sys
import tempfile
from itertools import product
from pathlib import Path

import hushcast
from benchmarks import lan
from benchmarks.sniffer import record_round
from benchmarks.trial import MB
from hushcast.client.connection import connect
from hushcast.coding import gf2
from hushcast.lab import claim
from hushcast.lab.channel_analysis import Hits
from hushcast.lab.snooping import Opponent, Scene, rules, watch_round
from hushcast.lab.workloads import make_library, numbered_names, random_needs, spread_sizes, stock
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.settings import Settings

PEOPLE = 16
CHOICES = {  # the server's flags, and whether all share a ticket name
    "One ticket": ([], True),
    "A ticket each": ([], False),
    "A ticket each, `--pad`": (["--pad"], False),
    "A ticket each, `--strict-privacy`": (["--strict-privacy"], False),
}
MASK_ROUNDS = 40
GUESSES, GUESSES_AT_ONCE = 300, 10
GUESSED_SIZES = {"small": 40_000, "large": 200_000, "own": 300_000}


def costs(top):
    """Each wants its own file, of 50 kB to 50 MB, and has each other with probability 0.5.

    Times count from the first datagram, and end when a client closes its connection.
    """
    rng = random.Random(0)
    sizes = spread_sizes(PEOPLE, 50_000, 1000, rng)
    library, needs = make_library(top / "library", sizes), random_needs(list(sizes), PEOPLE, 0.5, rng)
    unicast, padded = sum(sizes.values()), PEOPLE * max(sizes.values())
    print(f"Unicast sends {unicast / MB:.1f} MB, and {padded / MB:.1f} MB padded to the largest")
    print("| Choice | MB sent | Against unicast | Against padded | Mean seconds |\n|---|---|---|---|---|")
    for choice, (flags, shares_ticket) in CHOICES.items():
        with lan.build(PEOPLE) as network:
            commands = [["get", *each.wants] for each in needs]
            seen = record_round(
                network,
                library,
                commands,
                ["--rate", "100mbit", *flags],
                has=[each.has for each in needs],
                shares_ticket=shares_ticket,
            )
            sent = network.sent()
        seconds = (
            statistics.fmean(seen.of(host, "closes")[0].at for host in network.clients) - seen.data()[0].at
        )
        figures = f"{sent / MB:.1f} | {sent / unicast:.2f} | {sent / padded:.2f} | {seconds:.1f}"
        print(f"| {choice} | {figures} |", flush=True)


def masks(top):
    """The server plans each mode's code itself. One client is curious, and has a copy of the library."""
    library = make_library(top / "library", dict.fromkeys(numbered_names(claim.CLIENTS), 10_000))
    print(
        f"Means of {MASK_ROUNDS} rounds\n| Clients | Mode | Rows sent | Requests exposed |\n|---|---|---|---|"
    )
    for draw, (mode, k) in product(
        (_random_clients, _planted_clients), (("sealed", 1), ("sealed", 2), ("masked", 2))
    ):
        settings, rounds = Settings(mode=mode, k=k, cohort="all"), []
        for seed in range(MASK_ROUNDS):
            with tempfile.TemporaryDirectory(dir=top) as scratch:
                scene = Scene(library, draw(seed), Path(scratch))
                rounds.append(asyncio.run(watch_round(scene, Opponent(), settings, None, rules())))
        rows = statistics.fmean(each.report.T_k for each in rounds)
        exposed = statistics.fmean(each.score.requests_exposed / each.score.requests for each in rounds)
        print(f"| {draw.__doc__} | {mode}, k = {k} | {rows:.1f} | {exposed:.0%} |", flush=True)


def _random_clients(seed):
    """8, each with half of the others' files"""
    return random_needs(numbered_names(claim.CLIENTS)[:8], 8, 0.5, random.Random(seed))


def _planted_clients(seed):
    """24, for which a code of 6 rows exists"""
    return claim.workload(seed).draw(random.Random(seed))[1]


def rows(top):
    """Two clients want a small file and a large one. A ticket guesses which is wanted by the first."""
    library = make_library(top / "library", GUESSED_SIZES)

    async def play(settings):
        right = 0
        for first in range(0, GUESSES, GUESSES_AT_ONCE):
            seeds = range(first, first + GUESSES_AT_ONCE)
            right += sum(await asyncio.gather(*(guess_from_rows(library, settings, each) for each in seeds)))
        return Hits.of(right, GUESSES)

    for settings in ({"mode": "masked"}, {"strict_privacy": True}):
        share, low, high = asyncio.run(play(settings))
        print(f"{settings}: right in {share:.0%} of {GUESSES} rounds ({low:.0%} to {high:.0%})", flush=True)


async def guess_from_rows(library, settings, seed):
    """Whether the ticket is right. It claims both files, so as to be coded with the first client."""
    wants = random.Random(seed).sample(["small", "large"], 2)
    with tempfile.TemporaryDirectory(dir=library.parent) as top:
        state = Path(top, "state")
        options = {"listen": "127.0.0.1:0", "ttl": 0, "min_clients": 3, "rate": "50mbit"}
        async with hushcast.Server(library, state=state, **options, **settings) as server:
            curious, *others = (hushcast.invite(name, state=state, address=server.address) for name in "abc")
            folders = stock(library, Path(top, "one"), ["own"]), Path(top, "other")
            grant, *_ = await asyncio.gather(
                _grant_for(curious),
                *(
                    hushcast.get(name, into=folder, ticket=ticket)
                    for name, folder, ticket in zip(wants, folders, others, strict=True)
                ),
            )
    return wants[0] == _guess(grant)


def _guess(grant):
    """A row that is as long as a file names it. A strict grant varies only in where its slots lie."""
    if share := grant.share:
        slots = gf2.ones(int.from_bytes(share.slots, "little"))
        return "small" if statistics.fmean(slots) < 4 * len(share.slots) - 0.5 else "large"
    return "small" if GUESSED_SIZES["small"] in {row.length for row in grant.rows} else "large"


async def _grant_for(ticket):
    async with connect(parse_ticket(ticket)) as connection:
        entries = {entry.name: entry for entry in await connection.browse()}
        own = entries.pop("own")
        claims = to_bitmap([entry.id for entry in entries.values()])
        grant = await connection.request(Request((Want(own.id, 0, own.size),), claims, 1500))
        connection.confirm(intact=False)
    return grant


def main():
    parts = {part.__name__: part for part in (costs, masks, rows)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory(prefix="hushcast-") as top:
            parts[name](Path(top))


if __name__ == "__main__":
    main()
