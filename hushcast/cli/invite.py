"""`hushcast invite`."""

import os
import stat
import sys
from pathlib import Path

import click

from hushcast.cli.support import options, usage
from hushcast.cli.support.running import log_to_stderr
from hushcast.server.access import tickets
from hushcast.server.own_address import address_for_ticket


@click.command(cls=usage.Command)
@click.argument("name")
@options.state
@click.option(
    "--address",
    metavar="HOST[:PORT]",
    help="Where the client finds the server.  [default: the server's own address]",
)
@click.option(
    "--only",
    multiple=True,
    metavar="PATH",
    help="Limit it to this file or folder of the library. Repeatable.",
)
@click.option(
    "--expires", metavar="TIME", help="End it after this long, such as 12h or 30d.  [default: never]"
)
def invite(name: str, state: Path, address: str | None, only: tuple[str, ...], expires: str | None) -> None:
    """Print a ticket that lets NAME fetch files.

    \b
    Examples:
      hushcast invite lab > ticket
      hushcast invite guest --only slides --expires 30d > guest.ticket
    """
    log_to_stderr()
    found = address_for_ticket(state, address)
    ticket = tickets.invite(name, state=state, address=found, only=only or None, expires=expires)
    _hide_redirected_output()
    click.echo(ticket)
    if address is None or sys.stderr.isatty():
        click.echo(
            f"The ticket is for {found}. Copy it privately to the client, and run there:\n"
            "  hushcast sync --into DIR --ticket-file FILE",
            err=True,
        )


def _hide_redirected_output() -> None:
    """`hushcast invite ... > ticket` makes a file with a secret in it."""
    try:
        status = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(status.st_mode) and not status.st_size:
            os.fchmod(sys.stdout.fileno(), 0o600)
    except OSError:
        pass
