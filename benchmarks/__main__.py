"""`make bench`: prints the table of the performance page, and each run on standard error as it ends."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click

from benchmarks import table, tools
from benchmarks.comparison import FAILURES, compare
from benchmarks.jobs import JOBS

# Modules that guard what the table does not show. Each has a docstring that says what it measures.
GUARDS = ("abuse", "bulk", "fleet", "joining", "links", "masks", "pair", "pipes", "scale", "trees")


def print_table(names: Sequence[str], runs: int) -> None:
    """What fails is named after the table, since a missing rival would flatter hushcast."""
    if missing := [package for command, package in tools.PACKAGES.items() if not shutil.which(command)]:
        raise click.ClickException(f"programs are missing; run: apt-get install {' '.join(missing)}")
    tempfile.tempdir = os.environ.get("TMPDIR", "/dev/shm")  # in memory, so that the disk plays no part
    rows, failures = [], []
    for name in names:
        title, set_up = JOBS[name]
        print(f"{name}: {title}", file=sys.stderr)
        try:
            with tempfile.TemporaryDirectory(prefix="hushcast-") as top, set_up(Path(top)) as trials:
                row, failed_rivals = compare(title, trials, runs)
        except FAILURES as error:
            failures.append(f"{name} has no row: {error}")
        else:
            rows.append(row)
            failures += [f"{name} has no result from {rival}" for rival in failed_rivals]
    print(table.write(rows), flush=True)
    if failures:
        raise click.ClickException("\n".join(failures))


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice([*JOBS, *GUARDS]))
@click.option("--runs", default=3, show_default=True, type=click.IntRange(min=1), help="For each job.")
def main(chosen: tuple[str, ...], runs: int) -> None:
    """Run every job of the table, or else the chosen jobs and other benchmarks."""
    if jobs := [name for name in chosen or JOBS if name in JOBS]:
        print_table(jobs, runs)
    for name in chosen:
        if name in GUARDS and subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            raise click.ClickException(f"{name} failed")


main()
