"""`hushcast plan`."""

from functools import partial
from pathlib import Path

import click

from hushcast import coding
from hushcast.cli.formats import problems
from hushcast.cli.support import options, solving, usage
from hushcast.cli.support.scheme_option import scheme_option


@click.command(cls=usage.Command)
@click.argument("file", type=solving.FILE)
@options.k
@scheme_option
@click.option(
    "--exact",
    is_flag=True,
    help="Go on until the code is proven shortest. That is quick for about 10 clients.",
)
@solving.seconds("0.5 to 5, by size; 60 with --exact")
@solving.seed
@solving.json_option
def plan(
    file: Path, k: int, scheme: str | None, exact: bool, seconds: float | None, seed: int, as_json: bool
) -> None:
    """Find a short code for the instance in FILE, in which each client reads at most k rows.

    FILE holds JSON, the (1|2,3) notation, a matrix with stars or an adjacency matrix; - is standard input.

    \b
    Keys of --json, in which every index counts from 0:
      T, T_k, k             The rank of G, the rows sent, and the limit on reads
      lower_bound, optimal  For scalar linear codes over GF(2)
      rows                  For each row, the messages in it
      reads                 For each want of each client, the rows to add up
      readers               With names or several wants: whose each read is
      message_names, client_names   Where the input has names

    \b
    Examples:
      echo '(1|2),(2|3),(3|1)' | hushcast plan - --k 2
      echo '{"messages": 2, "clients": [{"wants": 0, "has": [1]},
             {"wants": 1, "has": [0]}]}' | hushcast plan - --k 1
    """
    solve = partial(coding.plan, k=k, seconds=seconds, seed=seed, exact=exact, scheme=scheme)
    solving.solve_each(file, problems.parse_instances, solve, as_json)
