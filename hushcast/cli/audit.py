"""`hushcast audit`."""

import itertools
import json
import random
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, get_args

import click
from rich.console import Console

from hushcast.cli.formats import problems
from hushcast.cli.support import help_sections, options
from hushcast.cli.support.audit_output import show_audit, show_channels, show_claim
from hushcast.cli.support.running import run
from hushcast.cli.support.scheme_option import scheme_option
from hushcast.lab import claim
from hushcast.lab.audit import Line, Variant, mean, measure, strongest
from hushcast.lab.channel_analysis import listen_to_channels
from hushcast.lab.experiment import MOST_CLIENTS, MOST_FILES, SMALLEST_FILE_BYTES, Experiment, Workload
from hushcast.lab.progress import tracked
from hushcast.lab.snooping import Kind, Opponent
from hushcast.protocol.messages import MODES, Mode
from hushcast.server.settings import CohortSize, Settings

_FILE = click.Path(path_type=Path, allow_dash=True)
# A call that sets no other option runs on the workload of the paper's claim.
_OPTIONS_OF_THE_CLAIM = {"ks", "modes", "scheme", "public", "trials", "seed", "as_json"}
_OPTIONS_FOR_CHANNELS = {"kind", "smallest", "spread", "pad", "strict_privacy", "trials", "seed", "as_json"}
_CHANNELS_SIZE = 5_000_000
_CHANNELS_SPREAD = 5
_CHANNELS_TRIALS = 20
_CHANNELS_MOST_BYTES = 10**9


@help_sections.command(
    {
        "Workload": "--clients --files --wants --has --size --spread --loss --code",
        "Opponent": "--opponent --strength --public --posterior",
        "Defences": "--cohort --alone --leave-early --decoys --pad --strict-privacy",
    }
)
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
@click.option(
    "--mode",
    "modes",
    multiple=True,
    type=click.Choice(MODES),
    help="Repeatable.  [default: all, or with a workload all but masked]",
)
@scheme_option
@options.code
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
    "--opponent",
    "kind",
    default="client",
    type=click.Choice([*get_args(Kind), "channels"]),
    help="Who is curious. `channels` is a listener that measures and times two clients' connections.",
)
@click.option(
    "--strength", default=3, type=click.IntRange(min=1), help="A coalition's clients, or a liar's wants."
)
@click.option("--public/--no-public", default=True, help="Whether the opponent has a copy of the library.")
@click.option("--posterior", is_flag=True, help="Add its posterior, on an instance of up to 4 clients.")
@options.decoys
@options.pad
@click.option("--strict-privacy", is_flag=True, help="As for `serve`; only with --opponent channels.")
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
    kind: Kind | Literal["channels"],
    strength: int,
    public: bool,
    posterior: bool,
    decoys: int,
    pad: bool,
    strict_privacy: bool,
    trials: int,
    seed: int,
    as_json: bool,
) -> None:
    """Measure what an opponent learns, and what that costs, in real rounds on this machine.

    By itself, it shows the paper's trade-off between k and the rows sent. Any flag other than --k, --mode,
    --scheme, --no-public, --trials, --seed and --json takes it to the instance in FILE, as for
    `hushcast plan`, or else to clients that are drawn at random.

    \b
    Examples:
      hushcast audit
      hushcast audit --opponent greedy --mode sealed --k 2 --clients 32
      hushcast audit --opponent channels --strict-privacy --trials 100
    """
    if kind == "channels":
        _listen_to_channels(smallest, spread, pad, strict_privacy, trials, seed, as_json)
        return
    if strict_privacy:
        raise click.UsageError(
            "--strict-privacy needs --opponent channels, since no rows are shared to audit"
        )
    opponent = Opponent(kind, strength, public)
    ks = sorted(set(ks))
    rng = random.Random(seed)
    seeds = [rng.getrandbits(32) for _ in range(trials)]
    shows_claim = options.given() <= _OPTIONS_OF_THE_CLAIM
    if shows_claim:
        scheme = scheme or "universal"
        modes = modes or MODES
        workloads = [claim.workload(each, claim.READS_K_ROWS) for each in seeds]
    else:
        modes = modes or [mode for mode in MODES if mode != "masked"]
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
            instance=problems.read_one(file, problems.parse_instances) if file else None,
            code=problems.read_one(code, problems.parse_matrices) if code else None,
        )
        workloads = [workload] * trials
    experiments = [Experiment(workload, ks, each) for workload, each in zip(workloads, seeds, strict=True)]
    if cohort is None:  # the paper's one code is for all clients
        cohort = "all" if scheme or code else Settings.cohort
    variants = [
        Variant(opponent, Settings(mode=mode, k=k, scheme=scheme, cohort=cohort, decoys=decoys, pad=pad))
        for mode in dict.fromkeys(modes)
        for k in ks
    ]
    if as_json:
        click.echo("\n".join(map(json.dumps, _measure_all(variants, experiments, posterior))))
    elif shows_claim:
        variants = _for_the_claims_table(variants)
        lines = _measure_all(variants, experiments, posterior)
        show_claim(lines, variants, trials, Console(highlight=False))
    else:
        show_audit(_measure_all(variants, experiments, posterior), opponent, trials, Console(highlight=False))


def _listen_to_channels(
    smallest: int, spread: float, pad: bool, strict_privacy: bool, trials: int, seed: int, as_json: bool
) -> None:
    """Its two files and its rounds have defaults of their own, with which a leak shows."""
    given = options.given()
    if not given <= _OPTIONS_FOR_CHANNELS:
        raise click.UsageError(
            "--opponent channels takes only --size, --spread, --pad, --strict-privacy, --trials, --seed "
            "and --json"
        )
    smallest = smallest if "smallest" in given else _CHANNELS_SIZE
    spread = spread if "spread" in given else _CHANNELS_SPREAD
    trials = trials if "trials" in given else _CHANNELS_TRIALS
    if not (spread > 1 and smallest * spread <= _CHANNELS_MOST_BYTES):
        raise click.UsageError("--spread must be over 1, and the larger file at most 1 GB")
    sizes = smallest, round(smallest * spread)
    flags = ["--pad"] * pad + ["--strict-privacy"] * strict_privacy
    rng = random.Random(seed)
    seeds = tracked([rng.getrandbits(32) for _ in range(trials)], "rounds", trials)
    hits = run(listen_to_channels(sizes, flags, seeds))
    if as_json:
        click.echo(
            json.dumps({"rounds": trials, "clues": {clue: each._asdict() for clue, each in hits.items()}})
        )
    else:
        show_channels(hits, sizes, trials, Console(highlight=False))


def _measure_all(
    variants: Sequence[Variant], experiments: Sequence[Experiment], posterior: bool
) -> list[Line]:
    """For each variant, the mean line of the opponent's strongest move."""
    jobs = [
        (variant, move, each)
        for variant in variants
        for move in variant.opponent.moves()
        for each in experiments
    ]
    rounds: dict[Variant, dict[Opponent, list[Line]]] = defaultdict(lambda: defaultdict(list))
    for variant, move, experiment in tracked(jobs, "rounds", len(jobs)):
        rounds[variant][move].append(run(measure(experiment, move, variant.server, posterior=posterior)))
    return [strongest([mean(each) for each in by_move.values()]) for by_move in rounds.values()]


def _for_the_claims_table(variants: Sequence[Variant]) -> list[Variant]:
    """A mode that ignores k gets one line. `clear` also meets the paper's opponent, without the library."""
    shown = []
    for _, group in itertools.groupby(variants, key=lambda variant: variant.server.mode):
        first, *others = group
        of_mode = [first, *others] if first.server.limits_reads else [first]
        if first.server.mode == "clear" and first.opponent.public:
            shown += [each._replace(opponent=Opponent(public=False)) for each in of_mode]
        shown += of_mode
    return shown
