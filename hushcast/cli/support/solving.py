"""What `plan` and `limit` share: their options, and solving each problem of a file."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from hushcast.cli.formats import problems
from hushcast.cli.support import plan_output
from hushcast.coding import Instance, Plan
from hushcast.errors import InputError

_T = TypeVar("_T")

FILE = click.Path(path_type=Path, allow_dash=True)
seed = click.option("--seed", default=0, type=click.IntRange(min=0), metavar="N", help="Fixes the search.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each problem.")


def seconds(default: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    text = f"The time limit for each problem; 0 gives a quick greedy code.  [default: {default}]"
    return click.option("--seconds", type=click.FloatRange(min=0), metavar="S", help=text)


def solve_each(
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
            click.echo(f"line {line}: {code.summary()}")
        else:
            click.echo(plan_output.details(code, instance))
    if several and not as_json:
        click.echo(f"{total_rows:,} rows in all; --json lists them")
