"""Keeps the last catalogue that a ticket was sent, so that the server need send only what has changed.

It is stored as msgpack: `[2, pages, digests]`, with the pages and their buckets' digests as on the wire.
Version 1 has no digests. Losing it costs only bytes.
"""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import Struct

from hushcast.content.digests import HASH_BYTES
from hushcast.content.safe_writes import write_private
from hushcast.errors import ProtocolError, describe
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, in_pages, read_page, write_pages
from hushcast.protocol.changes import BucketDigests, Fingerprints, bucket_count
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import pack, unpack
from hushcast.protocol.tickets import Ticket

log = logging.getLogger("hushcast")

VERSION = 2
_FEWEST_ENTRIES = 100  # a shorter catalogue takes about as many bytes as the TLS handshake
_NAME_CHARACTERS = 32


class _Stored(Struct, array_like=True):
    """The file."""

    version: int
    pages: list[Page]
    digests: bytes = b""


def is_storable(page: Page) -> bool:
    """Whether a page holds nothing but entries, and takes no more memory than their names may."""
    most_bytes = limits.NAME_BYTES * (len(page.hashes) // HASH_BYTES)
    return len(page.entries) <= most_bytes and not (page.kept or page.kept_ids)


class CatalogueCache:
    """Loads and saves the last catalogue of one ticket. Each ticket has a file, as scopes differ."""

    def __init__(self, home: Path, ticket: Ticket) -> None:
        digest = hashlib.sha256(b"catalogue" + ticket.pin + ticket.secret).hexdigest()
        self._path = home / f"{digest[:_NAME_CHARACTERS]}.catalogue"
        self._loaded: tuple[list[Entry], bytes] | None = None

    def load_ahead(self) -> list[Entry]:
        """The entries. The next `load` gives the very same ones, at no cost."""
        self._loaded = self.load()
        return self._loaded[0]

    def load(self) -> tuple[list[Entry], bytes]:
        """The entries, and what describes them in `Browse.cached`."""
        if loaded := self._loaded:
            self._loaded = None
            return loaded
        try:
            stored = unpack(_Stored, self._path.read_bytes(), "the cached catalogue")
            entries = [entry for page in stored.pages for entry in read_page(page)]
        except (OSError, ProtocolError):
            return [], b""
        if stored.version not in (1, VERSION) or not entries:
            return [], b""
        copy = Fingerprints(entries)
        return entries, stored.digests if copy.could_have(stored.digests) else copy.digests()

    def saving(self, entries: Sequence[Entry], pages: Sequence[Page] = ()) -> Iterator[None]:
        """Saves the entries in short steps, one for each item that is taken, so that the work can pause.

        `pages` are some that have brought these entries. If they hold all, they are not made again.
        """
        has_pages = sum(len(page.hashes) for page in pages) == HASH_BYTES * len(entries)
        pages = list(pages) if has_pages else []
        buckets = BucketDigests(bucket_count(len(entries)))
        for part in in_pages(entries):
            buckets.add(part)
            if not has_pages:
                pages += write_pages(part)
            yield
        try:
            if len(entries) >= _FEWEST_ENTRIES:
                write_private(self._path, pack((VERSION, pages, buckets.packed())), durable=False)
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            log.debug("the catalogue is not cached: %s", describe(error))
