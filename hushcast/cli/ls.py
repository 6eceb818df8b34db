"""`hushcast ls`."""

import json

import click

from hushcast.cli.support import client_options, options, usage
from hushcast.cli.support.client_io import read_ticket
from hushcast.cli.support.running import log_to_stderr, run, size
from hushcast.client import api
from hushcast.errors import printable
from hushcast.protocol.tickets import parse_ticket


@click.command(cls=usage.Command)
@client_options.ticket_file
@client_options.server
@options.as_json
def ls(ticket_file: str | None, server: str | None, as_json: bool) -> None:
    """List the server's files.

    \b
    Example:
      hushcast ls --ticket-file ticket
    """
    log_to_stderr()
    entries = run(
        api.list_files(parse_ticket(read_ticket(ticket_file)).moved_to(server), with_sha256=as_json)
    )
    if as_json:
        files = [{key: value for key, value in entry._asdict().items() if key != "id"} for entry in entries]
        click.echo(json.dumps({"files": files}))
    else:
        click.echo(
            "".join(f"{size(entry.size):>9}  {printable(entry.name)}\n" for entry in entries), nl=False
        )
