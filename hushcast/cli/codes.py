"""`hushcast plan` and `hushcast limit`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from hushcast import coding
from hushcast.cli import options, problems
from hushcast.coding import Plan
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
@click.option("--exact", is_flag=True, help="Go on until the code is proven shortest.")
@_seconds("0.5 to 5, by size; 60 with --exact")
@_seed
@_as_json
def plan(file: Path, as_json: bool, **choices: Any) -> None:
    """Find a short code for the instance in FILE, in which each client reads at most k rows.

    FILE holds JSON, or one instance a line; - is standard input.

    \b
    Example:
      echo '{"messages": 2, "clients": [{"wants": 0, "has": [1]},
             {"wants": 1, "has": [0]}]}' | hushcast plan - --k 1
    """
    _solve(file, problems.parse_instances, lambda instance: coding.plan(instance, **choices), as_json)


@click.command()
@click.argument("file", required=False, type=_FILE)
@options.k
@click.option("--scheme", type=click.Choice(list(SCHEMES)), help="[default: best, or covering with --rank]")
@click.option("--keep-unused", is_flag=True, help="Send the whole P of universal or covering.")
@click.option("--rank", type=click.IntRange(min=1), metavar="T", help="Without FILE: the whole P for rank T.")
@_seconds("2 to 5, by size; 60 for exact")
@_seed
@_as_json
def limit(file: Path | None, rank: int | None, scheme: str | None, as_json: bool, **choices: Any) -> None:
    """Find few rows A_k, such that each row of the matrix G in FILE is the sum of at most k of them.

    FILE holds rows of 0 and 1 as text, CSV or .npy, or JSON such as {"G": ["110", "011"]}, one a line;
    - is standard input.

    \b
    Example:
      printf '100\\n010\\n001\\n111\\n' | hushcast limit - --k 2
    """
    if file is not None and rank is None:
        _solve(
            file,
            problems.parse_matrices,
            lambda G: coding.limit(G, scheme=scheme or "best", **choices),
            as_json,
        )
    elif file is None and rank is not None:
        _whole(rank, choices["k"], scheme or "covering", as_json)
    else:
        raise click.UsageError("give either FILE or --rank")


def _solve(
    file: Path, parse: Callable[[bytes], problems.Numbered[_T]], solve: Callable[[_T], Plan], as_json: bool
) -> None:
    given = problems.read(file, parse)
    total = 0
    for line, problem in given:
        try:
            code = solve(problem)
        except InputError as error:
            raise InputError(f"{file}: line {line}: {error}") from None
        total += code.T_k
        if as_json:
            click.echo(json.dumps(code.as_dict()))
        else:
            click.echo(f"line {line}: {_summary(code)}" if len(given) > 1 else _details(code))
    if len(given) > 1 and not as_json:
        click.echo(f"{total:,} rows in all; --json lists them")


def _whole(T: int, k: int, scheme: str, as_json: bool) -> None:
    P = coding.universal_matrix(T, k, scheme)
    if as_json:
        rows = tuple(tuple(row.nonzero()[0].tolist()) for row in P)
        click.echo(json.dumps(Plan(rows, (), T, k, coding.lower_bound(T, (1 << T) - 1, k), T).as_dict()))
    else:
        click.echo(b"\n".join(map(bytes, P + ord("0"))).decode())


def _summary(code: Plan) -> str:
    verdict = "optimal" if code.optimal else f"lower bound {code.lower_bound:,}"
    return f"T_k = {code.T_k:,} at k = {code.k} (T = {code.T:,}), {verdict}"


def _details(code: Plan) -> str:
    lines = [_summary(code), ""]
    lines += [f"  y{index} = {_sum('b', row)}" for index, row in enumerate(code.rows)]
    lines += ["", *(f"  client {index} reads {_sum('y', read)}" for index, read in enumerate(code.reads))]
    return "\n".join(lines).rstrip()


def _sum(letter: str, indices: tuple[int, ...]) -> str:
    return " + ".join(f"{letter}{index}" for index in indices) or "nothing"
