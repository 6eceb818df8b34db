"""`hushcast reproduce`."""

from pathlib import Path

import click

from hushcast.cli.support import usage
from hushcast.errors import printable
from hushcast.lab.extras import needing_figures
from hushcast.lab.progress import tracked

_PAPER_TRIALS = 1000
_QUICK_TRIALS = 3


@click.command(cls=usage.Command)
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Write here.")
@click.option(
    "--trials",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help=f"Random instances for each point.  [default: the paper's {_PAPER_TRIALS}]",
)
@click.option("--quick", is_flag=True, help=f"Take {_QUICK_TRIALS} trials, to end in a few minutes.")
@click.option("--seed", default=0, metavar="N", help="Fixes the instances.")
@click.option("--jobs", type=click.IntRange(min=1), metavar="N", help="Processes.  [default: one a core]")
def reproduce(out: Path, trials: int | None, quick: bool, seed: int, jobs: int | None) -> None:
    """Draw the paper's figures, and our measurements of real rounds, as PNG and CSV.

    Each CSV has the columns series, x, y and note.

    \b
    Example:
      hushcast reproduce --quick --out figures
    """
    if quick and trials:
        raise click.UsageError("--quick sets the number of trials; give it or --trials, not both")
    with needing_figures("reproduce"):
        from joblib import parallel_config

        from hushcast.lab.reproduce import figures
    with parallel_config(n_jobs=jobs or -1):
        for path in figures(out, trials or (_QUICK_TRIALS if quick else _PAPER_TRIALS), seed, tracked):
            click.echo(printable(str(path)))
