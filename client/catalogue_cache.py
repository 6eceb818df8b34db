"""Keeps the last catalogue that a ticket was sent, so that the server need send only what has changed.

It is stored as msgpack: `[2, pages, digests, buckets, checksum]`, with the pages and their buckets' digests
as on the wire. Older releases wrote only the first two or three fields, and read no more. Of such a file only
the pages are used, so that the server notices any damage. Losing the file costs only bytes.
"""

import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path

import msgspec
from blake3 import blake3

from hushcast.content.safe_writes import write_private
from hushcast.errors import ProtocolError, describe
from hushcast.protocol.catalogue import Entry, read_page, write_pages
from hushcast.protocol.changes import Copy
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import unpack
from hushcast.protocol.tickets import Ticket

log = logging.getLogger("hushcast")

VERSION = 2
_FEWEST_ENTRIES = 100  # a shorter catalogue takes about as many bytes as the TLS handshake
_MOST_STALE_SHARE = 0.001  # of the entries; a cache that lags by so much costs the next start few bytes
_NAME_CHARACTERS = 32
_CHECKSUM_BYTES = 32


class _Stored(msgspec.Struct, array_like=True):
    """The file. The checksum is of all bytes before it."""

    version: int
    pages: list[Page]
    digests: bytes = b""
    buckets: list[int] = []
    checksum: bytes = b""


class CatalogueCache:
    """Loads and saves the last catalogue of one ticket. Each ticket has a file, as scopes differ."""

    def __init__(self, home: Path, ticket: Ticket) -> None:
        digest = hashlib.sha256(b"catalogue" + ticket.pin + ticket.secret).hexdigest()
        self._path = home / f"{digest[:_NAME_CHARACTERS]}.catalogue"
        self._changes_until_stale = 0.0

    def load(self) -> Copy:
        self._changes_until_stale = 0
        try:
            data = self._path.read_bytes()
            stored = unpack(_Stored, data, "the cached catalogue")
            entries = [entry for page in stored.pages for entry in read_page(page)]
        except (OSError, ProtocolError):
            return Copy()
        if stored.version not in (1, VERSION) or not entries:
            return Copy()
        if not stored.checksum:
            return Copy.of(entries)
        if stored.checksum != blake3(memoryview(data)[:-_CHECKSUM_BYTES]).digest():
            return Copy()
        self._changes_until_stale = _MOST_STALE_SHARE * len(entries)
        return Copy(entries, stored.buckets, stored.digests)

    def is_stale_after(self, changes: int) -> bool:
        """Count the entries that have changed since the last call. Returns whether saving is worthwhile."""
        self._changes_until_stale -= changes
        return self._changes_until_stale < 0

    def save(self, entries: Iterable[Entry]) -> None:
        copy = Copy.of(entries)
        self._changes_until_stale = _MOST_STALE_SHARE * len(copy.entries)
        stored = _Stored(
            VERSION, write_pages(copy.entries), copy.digests, list(copy.buckets), bytes(_CHECKSUM_BYTES)
        )
        data = msgspec.msgpack.encode(stored)[:-_CHECKSUM_BYTES]
        try:
            if len(copy.entries) >= _FEWEST_ENTRIES:
                write_private(self._path, [data, blake3(data).digest()], durable=False)
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            log.debug("the catalogue is not cached: %s", describe(error))
