"""`hushcast audit`."""

import itertools
import json
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar, get_args

import click
from rich.console import Console

from hushcast.cli.formats import problems
from hushcast.cli.support import options
from hushcast.cli.support.audit_output import show_audit
from hushcast.cli.support.progress import tracked
from hushcast.cli.support.running import run
from hushcast.cli.support.scheme_option import scheme_option
from hushcast.errors import InputError
from hushcast.lab.audit import Line, mean, measure, strongest
from hushcast.lab.experiment import MOST_CLIENTS, MOST_FILES, SMALLEST_FILE_BYTES, Experiment, Workload
from hushcast.lab.snooping import Kind, Opponent
from hushcast.protocol.messages import MODES, Mode
from hushcast.server.settings import CohortSize, Settings

_T = TypeVar("_T")
_FILE = click.Path(path_type=Path, allow_dash=True)


@click.command()
@click.argument("file", required=False, type=_FILE)
@click.option(
    "--clients", default=Workload.clients, type=click.IntRange(1, MOST_CLIENTS), help="Without FILE."
)
@click.option("--files", default=Workload.files, type=click.IntRange(1, MOST_FILES), help="Without FILE.")
@click.option(
    "--wants",
    default=Workload.wants,
    type=click.IntRange(1, MOST_FILES),
    help="Files that each client wants.",
)
@click.option("--has", default=Workload.has, help="How likely a client is to have a file.")
@click.option(
    "--size",
    "smallest",
    default=Workload.size,
    type=click.IntRange(SMALLEST_FILE_BYTES, 10**12),
    metavar="BYTES",
    help="The smallest file.",
)
@click.option("--spread", default=1.0, help="Files are up to this many times as large.")
@options.loss
@click.option("--k", "ks", default=(1, 2, 3), multiple=True, type=click.IntRange(min=1), help="Repeatable.")
@click.option("--mode", "modes", default=MODES, multiple=True, type=click.Choice(MODES), help="Repeatable.")
@scheme_option
@click.option(
    "--code", type=_FILE, metavar="FILE", help="Your own A for the instance, as a matrix for `limit`."
)
@click.option(
    "--cohort",
    type=options.cohort_size,
    metavar="N|all",
    help=f"As for `serve`.  [default: {Settings.cohort}, or all with --scheme or --code]",
)
@click.option(
    "--alone",
    default=0,
    type=click.IntRange(min=0),
    metavar="N",
    help="The last N clients use `get --alone`.",
)
@click.option("--leave-early", is_flag=True, help="All clients use `get --leave-early`.")
@click.option(
    "--opponent", "kind", default="client", type=click.Choice(get_args(Kind)), help="Who is curious."
)
@click.option(
    "--strength", default=3, type=click.IntRange(min=1), help="A coalition's clients, or a liar's wants."
)
@click.option("--public/--no-public", default=True, help="Whether the opponent has a copy of the library.")
@click.option("--posterior", is_flag=True, help="Add its posterior, on an instance of up to 4 clients.")
@options.decoys
@options.pad
@click.option("--trials", default=1, type=click.IntRange(1, 10_000), help="Rounds to average for each line.")
@click.option("--seed", default=0, metavar="N", help="Fixes who wants and has what.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each mode and k.")
def audit(
    file: Path | None,
    clients: int,
    files: int,
    wants: int,
    has: float,
    smallest: int,
    spread: float,
    loss: float,
    ks: Sequence[int],
    modes: Sequence[Mode],
    scheme: str | None,
    code: Path | None,
    cohort: CohortSize | None,
    alone: int,
    leave_early: bool,
    kind: Kind,
    strength: int,
    public: bool,
    posterior: bool,
    decoys: int,
    pad: bool,
    trials: int,
    seed: int,
    as_json: bool,
) -> None:
    """Measure what an opponent learns, and what that costs, in real rounds on this machine.

    The clients are those of the instance in FILE, as for `hushcast plan`, or else drawn at random.

    \b
    Example:
      hushcast audit --opponent greedy --mode sealed --k 2 --clients 32 --files 64
    """
    workload = Workload(
        clients=clients,
        files=files,
        wants=wants,
        has=has,
        size=smallest,
        spread=spread,
        loss=loss,
        alone=alone,
        leave_early=leave_early,
        instance=_only_problem(file, problems.parse_instances) if file else None,
        code=_only_problem(code, problems.parse_matrices) if code else None,
    )
    opponent, ks, rng = Opponent(kind, strength, public), sorted(set(ks)), random.Random(seed)
    experiments = [Experiment(workload, ks, rng.getrandbits(32)) for _ in range(trials)]
    if cohort is None:  # the paper's one code is for all clients
        cohort = "all" if scheme or code else Settings.cohort
    variants = [
        Settings(mode=mode, k=k, scheme=scheme, cohort=cohort, decoys=decoys, pad=pad)
        for mode in dict.fromkeys(modes)
        for k in ks
    ]
    jobs = list(itertools.product(variants, opponent.moves(), experiments))
    rounds: dict[Settings, dict[Opponent, list[Line]]] = defaultdict(lambda: defaultdict(list))
    for settings, move, experiment in tracked(jobs, "rounds", len(jobs)):
        rounds[settings][move].append(run(measure(experiment, move, settings, posterior=posterior)))
    lines = [strongest([mean(each) for each in by_move.values()]) for by_move in rounds.values()]
    if as_json:
        click.echo("\n".join(map(json.dumps, lines)))
    else:
        show_audit(lines, opponent, trials, Console(highlight=False))


def _only_problem(file: Path, parse: Callable[[bytes], problems.Numbered[_T]]) -> _T:
    found = problems.read(file, parse)
    if len(found) != 1:
        raise InputError(f"{file} holds {len(found)} problems; audit one at a time, as with `head -1`")
    return found[0][1]
