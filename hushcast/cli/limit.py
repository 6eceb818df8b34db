"""`hushcast limit`."""

import json
from functools import partial
from pathlib import Path

import click

from hushcast import coding
from hushcast.cli.formats import problems
from hushcast.cli.support import options, solving, usage
from hushcast.coding import Plan
from hushcast.coding.schemes.choice import SCHEMES


@click.command(cls=usage.Command)
@click.argument("file", required=False, type=solving.FILE)
@options.k
@click.option(
    "--scheme",
    type=click.Choice(list(SCHEMES)),
    help="How to find P.  [default: best, or covering with --rank]",
)
@click.option("--keep-unused", is_flag=True, help="Send the whole P of universal or covering.")
@click.option("--rank", type=click.IntRange(min=1), metavar="T", help="Without FILE: the whole P for rank T.")
@solving.seconds("2 to 5, by size; 60 for exact")
@solving.seed
@solving.json_option
def limit(
    file: Path | None,
    k: int,
    scheme: str | None,
    keep_unused: bool,
    rank: int | None,
    seconds: float | None,
    seed: int,
    as_json: bool,
) -> None:
    """Find few rows A_k, such that each row of the matrix G in FILE is the sum of at most k of them.

    FILE holds rows of 0 and 1 as text, CSV or .npy, or JSON such as {"G": ["110", "011"]}, one a line;
    - is standard input. --json has the keys of `hushcast plan`, and with --rank also `scheme`.

    \b
    Example:
      printf '100\\n010\\n001\\n111\\n' | hushcast limit - --k 2
    """
    if file is not None and rank is None:
        solve = partial(
            coding.limit, k=k, scheme=scheme or "best", seconds=seconds, seed=seed, keep_unused=keep_unused
        )
        solving.solve_each(file, problems.parse_matrices, solve, as_json)
    elif file is None and rank is not None:
        _print_whole_P(rank, k, scheme or "covering", as_json)
    else:
        raise click.UsageError("give either FILE or --rank")


def _print_whole_P(T: int, k: int, scheme: str, as_json: bool) -> None:
    """Print the P that serves every non-zero vector of length T."""
    P = coding.universal_matrix(T, k, scheme)
    if as_json:
        rows = tuple(tuple(row.nonzero()[0].tolist()) for row in P)
        bound = coding.lower_bound(T, 2**T - 1, k)
        code = Plan(rows, reads=(), T=T, k=k, lower_bound=bound, messages=T)
        click.echo(json.dumps(code.as_dict() | {"scheme": scheme}))
    else:
        click.echo(_label(len(P), T, k, scheme), err=True)
        ascii_digits = P + ord("0")
        click.echo("\n".join(bytes(row).decode() for row in ascii_digits))


def _label(rows: int, T: int, k: int, scheme: str) -> str:
    label = f"P of the scheme {scheme}, for T = {T} and k = {k}: {rows:,} rows"
    if scheme == "universal":
        return f"{label}. This is the paper's Scheme-1."
    return f"{label}.\nThe paper's Scheme-1 (--scheme universal) has {coding.universal_rows(T, k):,}."
