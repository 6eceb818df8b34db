"""`hushcast invite`."""

import os
import stat
import sys
from pathlib import Path

import click

from hushcast.cli.support import options
from hushcast.server.access import tickets


@click.command()
@click.argument("name")
@options.state
@click.option("--address", required=True, metavar="HOST:PORT", help="Where the client finds the server.")
@click.option(
    "--only",
    multiple=True,
    metavar="PATH",
    help="Limit it to this file or folder of the library. Repeatable.",
)
@click.option(
    "--expires", metavar="TIME", help="End it after this long, such as 12h or 30d.  [default: never]"
)
def invite(name: str, state: Path, address: str, only: tuple[str, ...], expires: str | None) -> None:
    """Print a ticket that lets NAME fetch files.

    \b
    Example:
      hushcast invite lab-1 --state state --address 192.0.2.7:7477 > lab-1.ticket
    """
    ticket = tickets.invite(name, state=state, address=address, only=only or None, expires=expires)
    _hide_redirected_output()
    click.echo(ticket)
    if sys.stderr.isatty():
        advice = "Pass it on privately. With it in HUSHCAST_TICKET, run: hushcast get NAME --into DIR"
        click.echo(advice, err=True)


def _hide_redirected_output() -> None:
    """`hushcast invite ... > ticket` makes a file with a secret in it."""
    try:
        status = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(status.st_mode) and not status.st_size:
            os.fchmod(sys.stdout.fileno(), 0o600)
    except OSError:
        pass
