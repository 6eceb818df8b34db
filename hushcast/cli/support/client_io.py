"""Reads the ticket for `ls`, `get` and `sync`."""

import codecs
import contextlib
import os
import sys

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
