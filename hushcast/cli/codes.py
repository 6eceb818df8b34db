"""`hushcast plan` and `hushcast limit`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import click

from hushcast import coding
from hushcast.cli import options, plan_output, problems
from hushcast.cli.scheme_option import scheme_option
from hushcast.coding import Instance, Plan
from hushcast.coding.schemes.choice import SCHEMES
from hushcast.errors import InputError

_T = TypeVar("_T")

_FILE = click.Path(path_type=Path, allow_dash=True)
_seed = click.option("--seed", default=0, type=click.IntRange(min=0), metavar="N", help="Fixes the search.")
_as_json = click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each problem.")


def _seconds(default: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    text = f"The time limit for each problem.  [default: {default}]"
    return click.option("--seconds", type=click.FloatRange(min=0), metavar="S", help=text)


@click.command()
@click.argument("file", type=_FILE)
@options.k
@scheme_option
@click.option("--exact", is_flag=True, help="Go on until the code is proven shortest.")
@_seconds("0.5 to 5, by size; 60 with --exact")
@_seed
@_as_json
def plan(
    file: Path, k: int, scheme: str | None, exact: bool, seconds: float | None, seed: int, as_json: bool
) -> None:
    """Find a short code for the instance in FILE, in which each client reads at most k rows.

    FILE holds JSON, the (1|2,3) notation, a matrix with stars or an adjacency matrix; - is standard input.

    \b
    Examples:
      echo '(1|2),(2|3),(3|1)' | hushcast plan - --k 2
      echo '{"messages": 2, "clients": [{"wants": 0, "has": [1]},
             {"wants": 1, "has": [0]}]}' | hushcast plan - --k 1
    """
    solve = partial(coding.plan, k=k, seconds=seconds, seed=seed, exact=exact, scheme=scheme)
    _solve_each(file, problems.parse_instances, solve, as_json)


@click.command()
@click.argument("file", required=False, type=_FILE)
@options.k
@click.option("--scheme", type=click.Choice(list(SCHEMES)), help="[default: best, or covering with --rank]")
@click.option("--keep-unused", is_flag=True, help="Send the whole P of universal or covering.")
@click.option("--rank", type=click.IntRange(min=1), metavar="T", help="Without FILE: the whole P for rank T.")
@_seconds("2 to 5, by size; 60 for exact")
@_seed
@_as_json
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
    - is standard input.

    \b
    Example:
      printf '100\\n010\\n001\\n111\\n' | hushcast limit - --k 2
    """
    if file is not None and rank is None:
        solve = partial(
            coding.limit, k=k, scheme=scheme or "best", seconds=seconds, seed=seed, keep_unused=keep_unused
        )
        _solve_each(file, problems.parse_matrices, solve, as_json)
    elif file is None and rank is not None:
        _print_whole_P(rank, k, scheme or "covering", as_json)
    else:
        raise click.UsageError("give either FILE or --rank")


def _solve_each(
    file: Path, parse: Callable[[bytes], problems.Numbered[_T]], solve: Callable[[_T], Plan], as_json: bool
) -> None:
    """Solve the problems in a file. Print one in full, or several with a line each."""
    given = problems.read(file, parse)
    several = len(given) > 1
    total_rows = 0
    for line, problem in given:
        try:
            code = solve(problem)
        except InputError as error:
            raise InputError(f"{file}: line {line}: {error}") from None
        total_rows += code.T_k
        instance = problem if isinstance(problem, Instance) else None
        if as_json:
            click.echo(plan_output.as_json(code, instance))
        elif several:
            click.echo(f"line {line}: {plan_output.summary(code)}")
        else:
            click.echo(plan_output.details(code, instance))
    if several and not as_json:
        click.echo(f"{total_rows:,} rows in all; --json lists them")


def _print_whole_P(T: int, k: int, scheme: str, as_json: bool) -> None:
    """Print the P that serves every non-zero vector of length T."""
    P = coding.universal_matrix(T, k, scheme)
    if as_json:
        rows = tuple(tuple(row.nonzero()[0].tolist()) for row in P)
        bound = coding.lower_bound(T, 2**T - 1, k)
        code = Plan(rows, reads=(), T=T, k=k, lower_bound=bound, messages=T)
        click.echo(plan_output.as_json(code, instance=None))
    else:
        ascii_digits = P + ord("0")
        click.echo("\n".join(bytes(row).decode() for row in ascii_digits))
