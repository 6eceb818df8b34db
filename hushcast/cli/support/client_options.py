"""The options that `ls`, `get` and `sync` share."""

from functools import partial
from pathlib import Path

import click

ticket_file = click.option(
    "--ticket-file",
    type=click.Path(allow_dash=True),
    metavar="FILE",
    help="Read the ticket from here.  [default: the variable HUSHCAST_TICKET]",
)

server = click.option(
    "--server", metavar="HOST[:PORT]", help="Connect here, and not to the address in the ticket."
)
_into = partial(
    click.option,
    "--into",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Put the files here. What it holds already is not fetched again.",
)
into = _into(required=True)
optional_into = _into()
alone = click.option("--alone", is_flag=True, help="Share no row with any other client.")
leave_early = click.option(
    "--leave-early",
    is_flag=True,
    help="End before the round does. A listener can then tell what you fetched.",
)
retry = click.option(
    "--retry",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Keep trying to reach the server.  [default: 2 at first, 60 once it has answered]",
)
