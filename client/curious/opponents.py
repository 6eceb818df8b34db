"""The ways to be at a round: as one client or several, as a liar, or as a listener without a ticket.

`library` is always the opponent's copy of the library, or None.
"""

import contextlib
import threading
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from hushcast.client.connection import Connection, connect
from hushcast.client.curious.recording import Recording
from hushcast.client.curious.view import Participation, View
from hushcast.client.curious.wiretap import Wiretap
from hushcast.client.download import Download
from hushcast.client.receiving.receiver import Receiver
from hushcast.client.results import Delivery
from hushcast.client.selection import select
from hushcast.concurrency import in_thread, run_all
from hushcast.content.digests import BLAKE3
from hushcast.content.scanning import scan
from hushcast.content.sources import ChangedError, Source
from hushcast.errors import InputError
from hushcast.interfaces import USUAL_MTU, Interface
from hushcast.observer import Observer
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.layout import Layout, datagram_bytes
from hushcast.protocol.messages import Grant, Request, Want
from hushcast.protocol.sums import Bytes
from hushcast.protocol.tickets import Ticket

Shelf = dict[str, tuple[str, Source]]  # by digest: the first name of that content, and where it is


class _GrantKeeper(Observer):
    """Keeps a client's first grant, and starts the wiretap if it is given one."""

    def __init__(self, inner: Observer, wiretap: Wiretap | None) -> None:
        self._inner = inner
        self._wiretap = wiretap
        self.catalogue: Sequence[Entry] = ()
        self.grant: Grant | None = None

    def on_grant_received(self, catalogue: Sequence[Entry], grant: Grant) -> None:
        if self.grant is None:
            self.catalogue = catalogue
            self.grant = grant
            if self._wiretap:
                self._wiretap.start(Recording(grant.datagram_bytes, grant.round))
        self._inner.on_grant_received(catalogue, grant)

    def on_datagrams_received(self, datagrams: Bytes) -> Bytes:
        return self._inner.on_datagrams_received(datagrams)


async def attend(downloads: Sequence[Download], library: Path | None) -> tuple[View, list[Delivery]]:
    """Run honest downloads, and pool what they see. One is a curious client, and several a coalition."""
    public = await _shelf(library)
    async with connect(downloads[0].ticket) as connection:
        wiretap = open_wiretap(connection, downloads[0].interface)
    with contextlib.closing(wiretap):
        keepers = [
            _GrantKeeper(each.observer or Observer(), None if place else wiretap)
            for place, each in enumerate(downloads)
        ]
        watched = [replace(each, observer=keeper) for each, keeper in zip(downloads, keepers, strict=True)]
        deliveries = await run_all(*(each.run() for each in watched))
        grants = [keeper.grant for keeper in keepers if keeper.grant]
        if len(grants) < len(keepers) or len({grant.round for grant in grants}) > 1:
            raise InputError(
                "curious clients must each want a file that they lack, in one and the same round"
            )
        stream = await wiretap.hear_out(Layout(grants[0].datagram_bytes, grants[0].stream_bytes))
    catalogue = by_id(keepers[0].catalogue)
    participations = []
    for download, delivery, grant in zip(downloads, deliveries, grants, strict=True):
        own = await _shelf(download.into)
        asked = {file.name for file in delivery.files if file.status == "delivered"}
        wants = frozenset(entry.id for entry in keepers[0].catalogue if entry.name in asked and entry.size)
        participations.append(Participation(wants, frozenset(_files(catalogue, own)) - wants, grant))
        public |= own
    return View(catalogue, tuple(participations), stream, _files(catalogue, public)), deliveries


async def lie(ticket: Ticket, names: Sequence[str], library: Path | None) -> View:
    """Ask for some files and claim to have all others, to be put into many rows. It decodes nothing."""
    public = await _shelf(library)
    async with connect(ticket) as connection:
        entries = await connection.browse()
        catalogue = by_id(entries)
        wants = frozenset(entry.id for entry in select(entries, names) if entry.size)
        claims = frozenset(catalogue) - wants
        with contextlib.closing(open_wiretap(connection, None)) as wiretap:
            asked = tuple(Want(file, 0, catalogue[file].size) for file in sorted(wants))
            grant = await connection.request(Request(asked, to_bitmap(claims), USUAL_MTU))
            wiretap.start(Recording(grant.datagram_bytes, grant.round))
            # Its rows are now sent only if someone else reads them too, but the grant has told it those.
            connection.confirm(intact=False)
            stream = await wiretap.hear_out(Layout(grant.datagram_bytes, grant.stream_bytes))
    return View(catalogue, (Participation(wants, claims, grant),), stream, _files(catalogue, public))


async def overhear(
    group: str, port: int, interface: Interface, library: Path | None, during: Callable[[], Awaitable[object]]
) -> View:
    """Record the first round that is heard while `during` runs. The library stands in for a catalogue."""
    with contextlib.closing(Wiretap(Receiver(group, port, interface))) as wiretap:
        wiretap.start(Recording(datagram_bytes(interface.mtu(), ":" in group), None))
        await during()
        stream = wiretap.finish(None)
    public = await _shelf(library)
    catalogue = by_id(
        Entry(file, name, source.size, 0, False, digest)
        for file, (digest, (name, source)) in enumerate(public.items())
    )
    return View(catalogue, (), stream, _files(catalogue, public))


def _read_shelf(folder: Path, stop: threading.Event) -> Shelf:
    """What a folder holds, by content."""
    shelf: Shelf = {}
    for name, source in sorted(scan(folder, stop).files.items()):
        with contextlib.suppress(ChangedError):
            shelf.setdefault(source.digest(BLAKE3, stop), (name, source))
    return shelf


async def _shelf(folder: Path | None) -> Shelf:
    return await in_thread(partial(_read_shelf, folder)) if folder else {}


def open_wiretap(connection: Connection, interface: Interface | None) -> Wiretap:
    interface = interface or connection.interface()
    with contextlib.suppress(OSError):  # the download says why it fetches privately
        if interface:
            return Wiretap(Receiver(connection.welcome.group, connection.welcome.port, interface))
    return Wiretap(None)


def by_id(entries: Iterable[Entry]) -> dict[int, Entry]:
    """Files of the same content go by the first of their names."""
    return {e.id: e for e in sorted(entries, key=lambda entry: entry.name, reverse=True) if e.size}


def _files(catalogue: dict[int, Entry], shelf: Shelf) -> dict[int, Source]:
    """Where the catalogue's files are on a shelf, as far as it has them."""
    return {file: shelf[entry.digest][1] for file, entry in catalogue.items() if entry.digest in shelf}
