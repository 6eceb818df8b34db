"""`hushcast revoke`."""

from pathlib import Path

import click

from hushcast.cli.support import options, usage
from hushcast.cli.support.running import counted, log_to_stderr
from hushcast.server.access import tickets


@click.command(cls=usage.Command)
@click.argument("name")
@options.state
def revoke(name: str, state: Path) -> None:
    """End all tickets of NAME, and their open connections.

    \b
    Example:
      hushcast revoke guest
    """
    log_to_stderr()
    click.echo(f"revoked {counted(tickets.revoke(name, state=state), 'ticket')} of {name}")
