"""`hushcast get`."""

import json
import logging
import os
import sys
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import click

from hushcast.cli.support import client_options, help_sections, options
from hushcast.cli.support.client_io import read_ticket
from hushcast.cli.support.client_progress import progress_bar
from hushcast.cli.support.running import counted, log_to_stderr, run, savings, size
from hushcast.client import api
from hushcast.client.receiving.receiver import BUFFER_BYTES
from hushcast.client.results import UNSENDABLE, Delivery, IncompleteError
from hushcast.errors import printable
from hushcast.protocol.catalogue import is_safe

log = logging.getLogger("hushcast")

_LISTED = 20  # more files than this are only counted


@help_sections.command(
    {"Network": "--server --interface --retry --receive-buffer", "Privacy": "--alone --leave-early"}
)
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
@client_options.optional_into
@click.option(
    "--output",
    type=click.Path(allow_dash=True, readable=False),
    metavar="FILE|DEVICE|-",
    help="Or put one file here. A block device is restored in place, and - is stdout.",
)
@client_options.ticket_file
@client_options.server
@options.interface
@click.option(
    "--overwrite",
    is_flag=True,
    help="Replace a different file of the same name, or what a device holds. Without it, that file fails.",
)
@click.option("--sync", is_flag=True, help="Has no effect: each file is flushed before it gets its name.")
@client_options.alone
@client_options.leave_early
@client_options.retry
@click.option(
    "--receive-buffer",
    default=BUFFER_BYTES,
    type=click.IntRange(1 << 14, 1 << 30),
    metavar="BYTES",
    help="The socket buffer to ask the system for.",
)
@options.as_json
def get(names: Sequence[str], ticket_file: str | None, as_json: bool, **choices: Any) -> None:
    """Fetch files, folders or globs. Run it again to resume.

    A NAME is tried as a file, then as a folder, and then as a glob, in which * also matches /. The name .
    is the whole library. Files keep their paths below --into, their times and their executable bit. Links
    and special files are left out, and nothing is deleted. For a faithful copy, use `sync`.

    \b
    Examples:
      hushcast get notes.pdf 'slides/*' --into course --ticket-file ticket
      hushcast get lab.img --output /dev/sdX --overwrite --ticket-file ticket
    """
    is_stdout_taken = _check_output(names, choices["into"], choices["output"], as_json)
    show = partial(_show, as_json=as_json, out=sys.stderr if is_stdout_taken else sys.stdout)
    log_to_stderr()
    ticket = read_ticket(ticket_file)
    try:
        with progress_bar() as on_progress:
            delivery = run(api.get(names, ticket=ticket, on_progress=on_progress, sha256=as_json, **choices))
    except IncompleteError as error:
        show(error.delivery)
        raise
    show(delivery)


def _check_output(names: Sequence[str], into: Path | None, output: str | None, as_json: bool) -> bool:
    """Returns whether the file goes to stdout."""
    if (into is None) == (output is None):
        raise click.UsageError("give either --into DIR or --output FILE|DEVICE|-")
    if output is None:
        return False
    if len(names) > 1:
        raise click.UsageError("--output takes one NAME; fetch several with --into")
    from hushcast.client.output import is_stdout  # only --output pays for this

    if as_json and is_stdout(output):
        raise click.UsageError("--json and the file cannot both go to stdout; leave out --json")
    return is_stdout(output)


def _show(delivery: Delivery, as_json: bool, out: TextIO) -> None:
    _warn_of(delivery.left_out)
    if as_json:
        print(json.dumps(delivery.as_dict()), flush=True)
        return
    files = delivery.files
    for file in files:
        if file.error or len(files) <= _LISTED:
            cause = f": {file.error}" if file.error and len(files) > 1 else ""
            print(printable(f"{file.status:<9} {size(file.size):>9}  {file.name}{cause}"), file=out)
    if len(files) != 1:
        counts = Counter(file.status for file in files)
        print(", ".join([counted(len(files), "file"), *(f"{n:,} {status}" for status, n in counts.items())]))
    sys.stdout.flush()
    if any(delivery.saved_bytes.values()):
        log.info("%s received; %s", size(delivery.received_bytes), savings(delivery.saved_bytes))
    elif len(files) > _LISTED:
        log.info("%s received", size(delivery.received_bytes))


def _warn_of(left_out: Sequence[str]) -> None:
    for name in left_out[:_LISTED]:
        reason = "which is a link or a special file" if is_safe(os.fsencode(name)) else UNSENDABLE
        log.warning("left out %s, %s", printable(name), reason)
    if len(left_out) > _LISTED:
        log.warning("left out %d more such names, which --json lists", len(left_out) - _LISTED)
