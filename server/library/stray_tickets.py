"""Finds tickets that lie in the library, where every client that may see them could take them."""

import contextlib
import heapq
from collections.abc import Mapping

from hushcast.content.sources import ChangedError
from hushcast.protocol.tickets import holds_ticket
from hushcast.server.library.files import File
from hushcast.server.library.snapshot import Snapshot

_SIZES = range(140, 4096)  # of a file with a ticket, and perhaps some comments
_MOST_FILES = 200  # that one scan reads for this


def stray_tickets(snapshot: Snapshot, files: Mapping[str, File | None]) -> list[str]:
    """Those of these files that hold a ticket. Of very many small files, it reads only the likeliest."""
    small = (name for name, file in files.items() if file and file.size in _SIZES)
    likeliest = heapq.nsmallest(_MOST_FILES, small, key=_unlikeliness)
    found = []
    for source in map(snapshot.source_of, likeliest):
        data = bytearray(source.size)
        with contextlib.suppress(ChangedError):
            source.read(0, memoryview(data))
            if holds_ticket(bytes(data)):
                found.append(source.name)
    return found


def _unlikeliness(name: str) -> tuple[bool, int]:
    return "ticket" not in name.lower(), name.count("/")
