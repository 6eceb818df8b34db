"""`make bench`: hushcast beside its peers, on several links, and with followers."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import click

from benchmarks import fleet, joining, links, masks, pair, peers, tools, trees
from benchmarks.updates import UPDATES


def _run_module(name: str) -> None:
    """In a process of its own, since it has arguments of its own and may change the process's limits."""
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)


OTHER_PARTS = {
    "trees": trees.main,
    "links": links.main,
    "tcp": links.beside_tcp,
    "followers": fleet.push,
    "joining": joining.main,
    "masks": masks.main,
    **{name: partial(_run_module, name) for name in ("large_image", "disks", "flushing", "scale", "abuse")},
}
PARTS = ["pair", *peers.workloads(), *UPDATES, *OTHER_PARTS]


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice(PARTS))
@click.option("--tool", "names", multiple=True, type=click.Choice(list(peers.TOOLS)), help="Run only these.")
@click.option("--runs", default=3, show_default=True, type=click.IntRange(min=1))
def main(chosen: tuple[str, ...], names: tuple[str, ...], runs: int) -> None:
    """Print medians for the chosen parts, or for all."""
    missing = [package for command, package in tools.PACKAGES.items() if not shutil.which(command)]
    if missing and names != ("hushcast",):
        raise click.ClickException(f"the peers are missing; run: apt-get install {' '.join(missing)}")
    for part in chosen or PARTS:
        print(f"\n## {part}\n", flush=True)
        if part == "pair":
            pair.main(names, runs)
        elif part in OTHER_PARTS:
            OTHER_PARTS[part]()
        else:
            with tempfile.TemporaryDirectory(prefix="hushcast-") as folder:
                work = UPDATES[part](Path(folder)) if part in UPDATES else peers.workloads()[part]
                peers.compare(work, list(names or peers.tools_for(work)), runs)


main()
