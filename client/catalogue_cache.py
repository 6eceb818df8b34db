"""Keeps the last catalogue that a ticket was sent, so that the server need send only what has changed.

It is stored as msgpack: `[version, pages]`, with the pages as on the wire. Losing it costs only bytes.
"""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from hushcast.content.safe_writes import write_private
from hushcast.errors import ProtocolError, describe
from hushcast.protocol.catalogue import Entry, read_page, write_pages
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import pack, unpack
from hushcast.protocol.tickets import Ticket

log = logging.getLogger("hushcast")

VERSION = 1
_FEWEST_ENTRIES = 100  # a shorter catalogue takes about as many bytes as the TLS handshake
_NAME_CHARACTERS = 32


class CatalogueCache:
    """Loads and saves the last catalogue of one ticket. Each ticket has a file, as scopes differ."""

    def __init__(self, home: Path, ticket: Ticket) -> None:
        digest = hashlib.sha256(b"catalogue" + ticket.pin + ticket.secret).hexdigest()
        self._path = home / f"{digest[:_NAME_CHARACTERS]}.catalogue"

    def load(self) -> list[Entry]:
        try:
            version, pages = unpack(tuple[int, list[Page]], self._path.read_bytes(), "the cached catalogue")
            return [entry for page in pages for entry in read_page(page)] if version == VERSION else []
        except (OSError, ProtocolError):
            return []

    def save(self, entries: Sequence[Entry]) -> None:
        try:
            if len(entries) >= _FEWEST_ENTRIES:
                write_private(self._path, pack((VERSION, write_pages(entries))), durable=False)
            else:
                self._path.unlink(missing_ok=True)
        except OSError as error:
            log.debug("the catalogue is not cached: %s", describe(error))
