"""`hushcast explain`."""

import json
from collections.abc import Sequence
from pathlib import Path

import click

from hushcast.cli.formats import problems
from hushcast.cli.support import options, solving, usage
from hushcast.cli.support.explain_output import show_explanation
from hushcast.cli.support.running import run
from hushcast.coding.labels import find_client
from hushcast.coding.schemes.choice import SCHEMES
from hushcast.lab import explanation
from hushcast.lab.extras import needing_figures
from hushcast.protocol.messages import MODES, Mode


@click.command(cls=usage.Command)
@click.argument("file", metavar="[INSTANCE]", required=False, type=solving.FILE)
@options.k
@click.option("--scheme", default="best", type=click.Choice(list(SCHEMES)), help="How to find P.")
@options.code
@click.option(
    "--mode",
    "modes",
    default=MODES,
    multiple=True,
    type=click.Choice(MODES),
    help="Run only this mode. Repeatable.",
)
@click.option(
    "--curious",
    metavar="CLIENT",
    help="As the output labels it.  [default: the first, or 4 in the paper's example]",
)
@click.option(
    "--figure",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the matrices, as .png, .svg or .pdf.",
)
@options.as_json
def explain(
    file: Path | None,
    k: int,
    scheme: str,
    code: Path | None,
    modes: Sequence[Mode],
    curious: str | None,
    figure: Path | None,
    as_json: bool,
) -> None:
    """Show the paper at work on a small instance, in real rounds on this machine.

    INSTANCE is a file as for `hushcast plan`, or - for standard input. Without one, it is the paper's first
    example.

    --json has the matrices G, A, P and A_k, and as `reads` the rows of A_k that give each row of G. For each
    mode, `curious` has the messages that a client with the library proves `wanted` and `not_wanted`. Every
    index there counts from 0.

    \b
    Examples:
      hushcast explain --k 1
      echo '(1|2),(2|3),(3|1)' | hushcast explain - --k 1 --curious 2
    """
    if figure:
        with needing_figures("--figure"):
            from hushcast.lab import matrix_figure
        matrix_figure.check_format(figure)
    if file:
        instance = problems.read_one(file, problems.parse_instances)
        opponent = 0
    else:
        instance = explanation.FIRST_EXAMPLE
        opponent = explanation.CURIOUS_IN_FIRST_EXAMPLE
    if curious is not None:
        opponent = find_client(instance, curious)
    A = problems.read_one(code, problems.parse_matrices) if code else None
    told = run(explanation.explain(instance, k, scheme, A, opponent, modes))
    if as_json:
        click.echo(json.dumps(told.as_dict()))
    else:
        show_explanation(told)
    if figure:
        matrix_figure.save(told, figure)
