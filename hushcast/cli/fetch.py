"""`hushcast ls` and `hushcast get`."""

import json
from typing import Any

import click

from hushcast.cli import client_options, getting, options
from hushcast.cli.client_io import read_ticket
from hushcast.cli.running import log_to_stderr, run, size
from hushcast.client import api
from hushcast.client.receiving.receiver import BUFFER_BYTES
from hushcast.errors import printable


@click.command()
@client_options.ticket_file
@client_options.server
@options.as_json
def ls(ticket_file: str | None, server: str | None, as_json: bool) -> None:
    """List the server's files.

    \b
    Example:
      hushcast ls --ticket-file lab-1.ticket
    """
    log_to_stderr()
    entries = run(api.ls(ticket=read_ticket(ticket_file), server=server))
    if as_json:
        files = [{key: value for key, value in entry._asdict().items() if key != "id"} for entry in entries]
        click.echo(json.dumps({"files": files}))
    else:
        click.echo(
            "".join(f"{size(entry.size):>9}  {printable(entry.name)}\n" for entry in entries), nl=False
        )


@click.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@client_options.into
@client_options.ticket_file
@client_options.server
@options.interface
@click.option("--overwrite", is_flag=True, help="Replace a different file of the same name.")
@click.option("--sync", is_flag=True, help="Flush each file to the disk before it gets its name.")
@client_options.alone
@client_options.retry
@click.option(
    "--receive-buffer",
    default=BUFFER_BYTES,
    type=click.IntRange(1 << 14, 1 << 30),
    metavar="BYTES",
    help="The socket buffer to ask the system for.",
)
@options.as_json
def get(**arguments: Any) -> None:
    """Fetch files, folders or globs. Run it again to resume.

    \b
    Example:
      hushcast get notes.pdf 'slides/*' --into course --ticket-file lab-1.ticket
    """
    getting.get(**arguments)
