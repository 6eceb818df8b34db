"""What `ls`, `get` and `sync` read and show alike: the ticket, and the progress bar."""

import codecs
import contextlib
import os
import sys
from collections.abc import Callable, Iterator

from hushcast.errors import InputError

_TICKET_FILE_BYTES = 1 << 16


def read_ticket(path: str | None) -> str:
    if path is None:
        if ticket := os.environ.get("HUSHCAST_TICKET"):
            return ticket
        raise InputError("no ticket: set HUSHCAST_TICKET or pass --ticket-file; `hushcast invite` makes one")
    if "://" in path:
        raise InputError(
            "--ticket-file takes the name of a file; put the ticket in one, or in HUSHCAST_TICKET"
        )
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        data = file.read(_TICKET_FILE_BYTES)
    # A ticket is ASCII, so this reads UTF-16 of either byte order too, as PowerShell writes it.
    for mark in (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"\0"):
        data = data.replace(mark, b"")
    return data.decode(errors="replace")


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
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
