"""The price of hiding requests from a listener, and what the routes that stay open give away.

python tests/isolate.py python -m benchmarks.side_channels [price] [lengths] [speed] [private] [caches]

It needs root, for a closed LAN of network namespaces.
"""

import asyncio
import itertools
import os
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hushcast
from benchmarks import lan
from benchmarks.sniffer import record_round
from benchmarks.trial import MB
from hushcast.client.connection import BrowseWait, connect
from hushcast.client.curious.traffic import Traffic
from hushcast.client.curious.traffic_inference import estimate, subset_chances, without_block_tags
from hushcast.client.curious.view import Rules
from hushcast.lab.workloads import make_library, spread_sizes
from hushcast.protocol.messages import Fetch, Piece, Request, Want
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.defences import padded
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings

CLIENTS, FILES = 8, 24
SIZES = spread_sizes(FILES, 2 * MB, 15, random.Random(0))
WANTS = random.Random(0).sample(list(SIZES), CLIENTS)
RUNS, GUESSES, DRAWS = 3, 60, 300
_TLS_RECORD_OVERHEAD = 22


def price(top):
    """Times count from the first datagram, and end when a client closes its connection."""
    library = make_library(top / "library", SIZES)
    print(f"{CLIENTS} clients want {sum(SIZES[name] for name in WANTS) / MB:.1f} MB at 100 Mbit/s")
    print("| Loss | Flags | MB sent | Mean client, s | Last client, s |\n|---|---|---|---|---|")
    for loss, (get, serve) in itertools.product(
        (0, 0.02), [(["--leave-early"], []), ([], []), ([], ["--pad"])]
    ):
        with lan.build(CLIENTS) as network:
            network.lose(loss)
            runs = []
            for _ in range(RUNS):
                before = network.sent()
                commands = [["get", name, *get] for name in WANTS]
                seen = record_round(network, library, commands, ["--rate", "100mbit", *serve])
                ends = [seen.of(host, "closes")[0].at - seen.data()[0].at for host in network.clients]
                runs.append(((network.sent() - before) / MB, statistics.fmean(ends), max(ends)))
        figures = " | ".join(f"{statistics.median(column):.2f}" for column in zip(*runs, strict=True))
        print(f"| {loss:.0%} | {' '.join(get + serve) or 'none'} | {figures} |", flush=True)


def lengths(_):
    """Plans rounds without sending them. The ticket is client 0, and guesses the likeliest files."""
    print(f"Right guesses at 15 files, among {FILES}, as the mean of {DRAWS} rounds")
    for pad in (False, True):
        rng, rows = random.Random(0), []
        planner, rules = Planner(Settings(pad=pad), rng), Rules(0, padded if pad else int, is_rotated=pad)
        for _ in range(DRAWS):
            sizes = list(spread_sizes(FILES, 2 * MB, 15, rng).values())
            own, *others = wanted = rng.sample(range(FILES), 16)
            requests = [Request((Want(file, 0, sizes[file]),), b"", 1500) for file in wanted]
            cohorts, budget = (
                [[each] for each in rng.sample(range(16), 16)],
                Budget(0, lambda: 0, lambda: False),
            )
            broadcast = planner.plan(requests, dict(enumerate(sizes)), 1472, budget, cohorts, is_mixed=True)
            layout, start = broadcast.layout, broadcast.grant(0, 15, direct=False).rows[0].position
            heard = layout._replace(
                stream_bytes=-(-layout.stream_bytes // layout.symbol_bytes) * layout.symbol_bytes
            )
            position = without_block_tags(start, layout)
            chances = {
                "length and position": estimate(
                    Traffic(layout, [0], (start, start)), sizes, own, 16, rules
                ).from_lengths,
                "position": subset_chances(
                    np.array([rules.padded(each) + 16 for each in sizes]), position, position, None
                ),
                "length to a datagram": estimate(Traffic(heard, [0]), sizes, own, 16, rules).from_lengths,
            }
            right = {
                clue: len(
                    set(others).intersection(
                        [file for file in np.argsort(-each, kind="stable") if file != own][:15]
                    )
                )
                for clue, each in chances.items()
            }
            rows.append(right | {"bytes": layout.stream_bytes / sum(sizes[file] for file in wanted)})
        means = {key: round(statistics.fmean(row[key] for row in rows), 3) for key in rows[0]}
        print("--pad" if pad else "default", means, f"by chance {15 * 15 / 23:.1f}", flush=True)


def speed(top):
    """One client wants 5 MB and another 25 MB. Each clue is read both ways, and the better one counts."""
    library, rng = make_library(top / "library", {"small": 5 * MB, "large": 25 * MB}), random.Random(0)
    print(f"Of {GUESSES} rounds, those in which a clue tells which of two clients has the larger file")
    for command, rate in (("get", "100mbit"), ("get", "2gbit"), ("sync", "100mbit")):
        is_higher = []
        with lan.build(2) as network:
            for _ in range(GUESSES):
                names = rng.sample(["small", "large"], 2)
                seen = record_round(network, library, [[command, name] for name in names], ["--rate", rate])
                small, large = (_clues(seen, 1 + names.index(name)) for name in ("small", "large"))
                is_higher.append(
                    {clue: (large[clue] > small[clue]) - (large[clue] < small[clue]) for clue in large}
                )
        right = {clue: (GUESSES + abs(sum(each[clue] for each in is_higher))) / 2 for clue in is_higher[0]}
        print(command, rate, right, flush=True)


def _clues(seen, host):
    data = seen.data()
    reports = [each.at for each in seen.of(host, "sends") if data[0].at < each.at < data[-1].at]
    gaps = [later - earlier for earlier, later in itertools.pairwise(reports)]
    return {
        "reports": len(reports),
        "their mean gap": statistics.fmean(gaps),
        "its spread": statistics.pstdev(gaps),
        "time of leaving": seen.left_at(host),
        "from leaving to closing": seen.of(host, "closes")[0].at - seen.left_at(host),
    }


def private(top):
    """The listener takes the file whose size is nearest to what a client was sent."""
    library = make_library(top / "library", SIZES)
    for flags, length_of in (([], int), (["--pad"], padded)):
        with lan.build(CLIENTS) as network:
            seen = record_round(network, library, [["get", name, "--alone"] for name in WANTS], flags)
        named = 0
        for host, wanted in zip(network.clients, WANTS, strict=True):
            sent = sum(each.detail - _TLS_RECORD_OVERHEAD for each in seen.of(host, "is sent"))
            named += wanted == min(SIZES, key=lambda name, sent=sent: abs(length_of(SIZES[name]) - sent))
        print(f"--alone {' '.join(flags)}: the listener names {named} of {CLIENTS} files", flush=True)


def caches(top):
    asyncio.run(_time_caches(top))


async def _time_caches(top):
    """One ticket name uses half of the files. Another times each file, and suspects the quicker half."""
    for title, size, use, is_cold in (
        ("Chunk lists, 5 MB", 5 * MB, _compare, False),
        ("Chunk lists, 20 MB", 20 * MB, _compare, False),
        ("The page cache", 2 * MB, _fetch_first_block, True),
    ):
        with tempfile.TemporaryDirectory(dir=top) as folder:
            library, state = Path(folder, "library"), Path(folder, "state")
            make_library(library, {str(number): size for number in range(40)})
            async with hushcast.Server(
                library, state=state, listen="127.0.0.1:0", ttl=0, max_wait=0
            ) as server:
                victim, curious = (
                    parse_ticket(hushcast.invite(name, state=state, address=server.address)) for name in "ab"
                )
                async with connect(victim) as connection:
                    entries = (await connection.browse_files(None, BrowseWait.HASHES)).files.values()
                used = random.Random(0).sample(entries, 20)
                if is_cold:
                    _drop_from_page_cache(library)
                for entry in used:
                    await _timed(use, victim, entry)
                seconds = {entry: await _timed(use, curious, entry) for entry in entries}
        quicker = sorted(seconds, key=seconds.get)[: len(used)]
        print(
            f"{title}: {len(set(quicker) & set(used))} of {len(used)} guesses are right; by chance 10",
            flush=True,
        )


async def _timed(use, ticket, entry):
    async with connect(ticket) as connection:
        await connection.browse()
        started = time.monotonic()
        await use(connection, entry)
        return time.monotonic() - started


async def _compare(connection, entry):
    await connection.compare([entry])


async def _fetch_first_block(connection, entry):
    await connection.request(Request((Want(entry.id, 0, MB),), b"", 1500, alone=True))
    connection.channel.post(Fetch.of_blocks([0]))
    await connection.channel.expect(Piece)
    connection.confirm(intact=False)


def _drop_from_page_cache(library):
    """As for a library that is larger than the server's memory."""
    os.sync()
    for path in library.iterdir():
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main():
    parts = {part.__name__: part for part in (price, lengths, speed, private, caches)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory(prefix="hushcast-", dir="/var/tmp") as top:
            parts[name](Path(top))


if __name__ == "__main__":
    main()
