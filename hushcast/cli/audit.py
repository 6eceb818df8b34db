"""`hushcast audit`."""

import itertools
import json
import random
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import click
from rich import box
from rich.console import Console
from rich.table import Column, Table

from hushcast.cli import options, problems
from hushcast.cli.progress import tracked
from hushcast.cli.running import counted, run, size
from hushcast.coding.instance import Instance
from hushcast.errors import InputError
from hushcast.lab.audit import MOST_CLIENTS, MOST_FILES, Line, Workload, mean, measure, wire_bytes
from hushcast.lab.snooping import Kind, Opponent
from hushcast.protocol.messages import MODES, Mode
from hushcast.server.settings import Settings


@click.command()
@click.argument("file", required=False, type=click.Path(path_type=Path, allow_dash=True))
@click.option(
    "--clients", default=Workload.clients, type=click.IntRange(1, MOST_CLIENTS), help="Without FILE."
)
@click.option("--files", default=Workload.files, type=click.IntRange(1, MOST_FILES), help="Without FILE.")
@click.option("--has", default=Workload.has, help="How likely a client is to have a file.")
@click.option(
    "--size",
    "smallest",
    default=Workload.size,
    type=click.IntRange(32, 10**12),
    metavar="BYTES",
    help="The smallest file.",
)
@click.option("--spread", default=1.0, help="Files are up to this many times as large.")
@click.option("--k", "ks", default=(1, 2, 3), multiple=True, type=click.IntRange(min=1), help="Repeatable.")
@click.option("--mode", "modes", default=MODES, multiple=True, type=click.Choice(MODES), help="Repeatable.")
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
    has: float,
    smallest: int,
    spread: float,
    ks: Sequence[int],
    modes: Sequence[Mode],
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
      hushcast audit --opponent coalition --strength 4 --trials 5
    """
    instance = _instance(file) if file else None
    workload = Workload(
        clients=clients, files=files, has=has, size=smallest, spread=spread, instance=instance
    )
    opponent = Opponent(kind, strength, public)
    rng = random.Random(seed)
    seeds = [rng.getrandbits(32) for _ in range(trials)]
    jobs = list(itertools.product(dict.fromkeys(modes), sorted(set(ks)), seeds))
    rounds = [
        run(
            measure(
                workload,
                opponent,
                Settings(mode=mode, k=k, decoys=decoys, pad=pad),
                each,
                posterior=posterior,
            )
        )
        for mode, k, each in tracked(jobs, "rounds", len(jobs))
    ]
    lines = [mean(rounds[start : start + trials]) for start in range(0, len(rounds), trials)]
    if as_json:
        click.echo("\n".join(map(json.dumps, lines)))
    else:
        _show(lines, opponent, trials, Console(highlight=False))


def _instance(file: Path) -> Instance:
    instances = problems.read(file, problems.parse_instances)
    if len(instances) != 1:
        raise InputError(f"{file} holds {len(instances)} instances; audit one at a time, as with `head -1`")
    return instances[0][1]


def _show(lines: Sequence[Line], opponent: Opponent, trials: int, console: Console) -> None:
    who = f"coalition of {opponent.strength}" if opponent.kind == "coalition" else opponent.kind
    console.print(
        f"[bold]A curious {who}[/] with{'' if opponent.public else 'out'} the library, "
        f"{counted(trials, 'round')} a line"
    )
    headers = ("k", "T_k", "C", "C_k", "wire", "rows\nknown", "wants\nexposed", "preci-\nsion", "recall")
    columns = (Column(header, justify="right", no_wrap=True) for header in headers)
    table = Table(Column("mode", no_wrap=True), *columns, box=box.SIMPLE_HEAD, padding=0, pad_edge=False)
    for line in lines:
        score, formula = line["curious"], line["formula_bits"]
        table.add_row(
            line["mode"],
            str(line["k"]),
            f" {_count(line['T_k'])}",
            *(f" {size(count)}" for count in (formula["C"] / 8, formula["C_k"] / 8, wire_bytes(line))),
            _count(score["rows_recovered"]),
            _count(score["requests_exposed"]),
            _percent(score["precision"]),
            _percent(score["recall"]),
        )
    console.print(table)
    unicast, score = lines[0]["baseline_bytes"]["unicast"], lines[0]["curious"]
    console.print(
        f"The clients want {size(unicast)} in all, and the others {_count(score['requests'])} files."
    )
    console.print(f"A blind guess at those has a precision of {_percent(score['prior'])}.")
    for line in lines:
        if posterior := line.get("posterior"):
            chances = " ".join(f"{each:.2f}" for each in posterior["wanted"] or ()) or "not in its model"
            leak = f"{posterior['leakage_bits']:.2f} bits leak"
            console.print(f"{line['mode']}, k = {line['k']}: {leak}; chance of being wanted: {chances}")


def _count(average: float) -> str:
    return f"{round(average, 1):g}"


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"
