"""The options that `ls`, `get` and `sync` share."""

from functools import partial
from pathlib import Path

import click

ticket_file = click.option(
    "--ticket-file",
    type=click.Path(allow_dash=True),
    metavar="FILE",
    help="Read the ticket from this file, or with - from stdin. The file may have # comments, and may be one "
    "of environment variables.  [default: the variable HUSHCAST_TICKET]",
)

server = click.option(
    "--server",
    metavar="HOST[:PORT]",
    help="Connect here, and not to the address in the ticket. Write an IPv6 address as [2001:db8::1].",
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
alone = click.option(
    "--alone",
    is_flag=True,
    help="Fetch over TCP, without waiting for a round. Nothing is shared with other clients, but whoever "
    "watches the connection sees how much you fetch.",
)
leave_early = click.option(
    "--leave-early",
    is_flag=True,
    help="End once your files are in place, even if the round goes on. A listener can then tell what you "
    "fetched.",
)
retry = click.option(
    "--retry",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Keep trying to reach the server for this long.  "
    "[default: 2 at first, 60 once it has answered, and no limit while it is full]",
)
