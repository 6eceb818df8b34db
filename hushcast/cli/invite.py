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
    help="Where the client finds the server. Write an IPv6 address as [2001:db8::1].  "
    "[default: where the running server listens, or else an address of this machine]",
)
@click.option(
    "--only",
    multiple=True,
    metavar="PATH",
    help="Limit it to this file or folder of the library, written as `ls` writes it. No globs. Repeatable.",
)
@click.option(
    "--expires",
    metavar="TIME",
    help="End it and its connections after this long: a number with s, m, h, d or w.  [default: never]",
)
def invite(name: str, state: Path, address: str | None, only: tuple[str, ...], expires: str | None) -> None:
    """Print a ticket that lets NAME fetch files.

    A ticket is a secret, and the server keeps no copy of it. A new file that it is redirected to gets the
    mode 0600. Inviting a name again adds another ticket. Clients that share a name have no privacy from
    each other.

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
