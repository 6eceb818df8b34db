"""`hushcast ls` and `hushcast get`."""

import codecs
import contextlib
import json
import logging
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from hushcast.cli import options
from hushcast.cli.running import counted, log_to_stderr, run, savings, size
from hushcast.client import api
from hushcast.client.receiving.receiver import BUFFER_BYTES
from hushcast.client.results import Delivery, IncompleteError
from hushcast.errors import InputError, printable

log = logging.getLogger("hushcast")

_LISTED = 20  # more files than this are only counted
_TICKET_FILE_BYTES = 4096

_ticket_file = click.option(
    "--ticket-file",
    type=click.Path(allow_dash=True),
    metavar="FILE",
    help="Read the ticket from here.  [default: the variable HUSHCAST_TICKET]",
)


@click.command()
@_ticket_file
@options.as_json
def ls(ticket_file: str | None, as_json: bool) -> None:
    """List the server's files.

    \b
    Example:
      hushcast ls --ticket-file lab-1.ticket
    """
    log_to_stderr()
    entries = run(api.ls(ticket=_read_ticket(ticket_file)))
    if as_json:
        files = [{key: value for key, value in entry._asdict().items() if key != "id"} for entry in entries]
        click.echo(json.dumps({"files": files}))
    else:
        click.echo(
            "".join(f"{size(entry.size):>9}  {printable(entry.name)}\n" for entry in entries), nl=False
        )


@click.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@click.option(
    "--into",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Put the files here. What it holds already is your side information.",
)
@_ticket_file
@options.interface
@click.option("--overwrite", is_flag=True, help="Replace a different file of the same name.")
@click.option("--sync", is_flag=True, help="Flush each file to the disk before it gets its name.")
@click.option("--alone", is_flag=True, help="Share no row with any other client.")
@click.option(
    "--retry",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Keep trying to reach the server.  [default: 2 at first, 60 once it has answered]",
)
@click.option(
    "--receive-buffer",
    default=BUFFER_BYTES,
    type=click.IntRange(1 << 14, 1 << 30),
    metavar="BYTES",
    help="The socket buffer to ask the system for.",
)
@options.as_json
def get(names: tuple[str, ...], ticket_file: str | None, as_json: bool, **choices: Any) -> None:
    """Fetch files, folders or globs. Run it again to resume.

    \b
    Example:
      hushcast get notes.pdf 'slides/*' --into course --ticket-file lab-1.ticket
    """
    log_to_stderr()
    ticket = _read_ticket(ticket_file)
    try:
        with _progress_bar() as on_progress:
            delivery = run(api.get(names, ticket=ticket, on_progress=on_progress, **choices))
    except IncompleteError as error:
        _show(error.delivery, as_json)
        raise
    _show(delivery, as_json)


def _read_ticket(path: str | None) -> str:
    if path is None:
        if ticket := os.environ.get("HUSHCAST_TICKET"):
            return ticket
        raise InputError("no ticket: set HUSHCAST_TICKET or pass --ticket-file; `hushcast invite` makes one")
    if "://" in path:
        raise InputError(
            "--ticket-file takes the name of a file; put the ticket in one, or in HUSHCAST_TICKET"
        )
    with click.open_file(path, "rb") as file:
        data: bytes = file.read(_TICKET_FILE_BYTES)
    # A ticket is ASCII, so this reads UTF-16 of either byte order too, as PowerShell writes it.
    for mark in (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"\0"):
        data = data.replace(mark, b"")
    return data.decode(errors="replace")


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """Show a bar on a terminal, and give the function that moves it."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("waiting for a round", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, description="receiving")


def _show(delivery: Delivery, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(delivery.as_dict()))
        return
    files = delivery.files
    for file in files:
        if file.error or len(files) <= _LISTED:
            click.echo(f"{file.status:<9} {size(file.size):>9}  {printable(file.name)}")
    if len(files) != 1:
        counts = Counter(file.status for file in files)
        click.echo(
            ", ".join([counted(len(files), "file"), *(f"{n:,} {status}" for status, n in counts.items())])
        )
    if any(delivery.saved_bytes.values()):
        log.info("%s received; %s", size(delivery.received_bytes), savings(delivery.saved_bytes))
