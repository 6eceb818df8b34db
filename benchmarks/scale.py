"""How time and memory grow with file size, clients and library size.

python -m benchmarks.scale [SERIES]...

No more than 200 clients have been measured. Far beyond that, one server meets these limits: its number of
connections, its one core, the first catalogue, which goes to each client privately, and the reports, which
become so rare that the rate adapts slowly. Set `--rate` for such a fleet.
"""

import json
import os
import random
import sys
import tempfile
from pathlib import Path

import click

from benchmarks.processes import Crew
from benchmarks.tools import round_report, start_server, with_hushcast
from benchmarks.trial import MB, Launch, Site, Tool, Work, measure, prepare
from hushcast.lab.workloads import Needs, make_library, random_needs

_PROCESSES = 4
_PIECE_BYTES = 65_536


def _in_crowds(site: Site, crew: Crew) -> Launch:
    launch, ticket = start_server(site, crew)
    orders = [(str(folder), needs.wants) for folder, needs in zip(site.folders, site.work.needs, strict=True)]
    for first in range(_PROCESSES):
        command = site.lan.on(
            first + 1, sys.executable, "-m", "benchmarks.crowd", json.dumps(orders[first::_PROCESSES])
        )
        crew.start(command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / "cache"))
    return launch


def _show(work: Work, tool: Tool = with_hushcast) -> None:
    with prepare(work) as site:
        each, report = measure(site, tool, 600), round_report(site)
        print(
            f"| {work.title} | {each.seconds:.1f} | {each.wire_bytes / site.wanted_bytes:.3f} "
            f"| {report['private_clients']} | {each.server_cpu:.2f}, {each.client_cpu:.2f} "
            f"| {each.server_memory / MB:.0f}, {each.client_memory / MB:.0f} |",
            flush=True,
        )


def _sizes() -> None:
    for size in (20, 200, 2000):
        swap = [Needs(("a",), ("b",)), Needs(("b",), ("a",))]
        _show(Work(f"2 clients swap files of {size:,} MB", dict.fromkeys("ab", size * MB), swap))


def _clients() -> None:
    files = {f"file-{number}": MB // 2 for number in range(40)}
    for count in (20, 200):
        needs = random_needs(list(files), count, 0.5, random.Random(0))
        title = f"{count} clients each want 1 and have half of 40 files of 0.5 MB"
        _show(Work(title, files, needs, hosts=_PROCESSES), _in_crowds)


def _libraries() -> None:
    for count in (10_000, 100_000):
        files = {f"{number % 2}/{number % 1000}/{number}": 1000 + number % 2000 for number in range(count)}
        needs = [Needs((half,), tuple(name for name in files if name[0] != half)) for half in "01"]
        _show(Work(f"2 clients swap halves of {count:,} files of 2 kB", files, needs))


def _updates() -> None:
    for gigabytes in (1, 4):
        with tempfile.TemporaryDirectory(prefix="hushcast-") as top:
            older, library = (
                make_library(Path(top, name), {"image": gigabytes * 1000 * MB}) for name in "ab"
            )
            rng, pieces = random.Random(0), gigabytes * 1000 * MB // _PIECE_BYTES
            with open(library / "image", "r+b") as file:
                for piece in rng.sample(range(pieces), pieces // 100):
                    os.pwrite(file.fileno(), rng.randbytes(_PIECE_BYTES), piece * _PIECE_BYTES)
            title = f"1 client updates an image of {gigabytes} GB, of which 1% has changed"
            _show(Work(title, library, [Needs(("image",))], older=older))


SERIES = {"sizes": _sizes, "clients": _clients, "libraries": _libraries, "updates": _updates}


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice(list(SERIES)))
def main(chosen: tuple[str, ...]) -> None:
    """Run the chosen series, or all. `sizes` and `updates` need 16 GB of disk."""
    print(
        "| Work | Seconds | Wire / wanted | Fell back | CPU s: server, client | Memory MB: server, client |"
    )
    print("|---|---|---|---|---|---|")
    for name in chosen or SERIES:
        SERIES[name]()


if __name__ == "__main__":
    main()
