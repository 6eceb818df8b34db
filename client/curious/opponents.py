"""The ways to be at a round: as one client or several, as a liar, or as a listener without a ticket.

`library` is always her copy of the public library, or None.
"""

import asyncio
import contextlib
import dataclasses
import threading
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

from hushcast.client.connection import Connection, connect
from hushcast.client.curious.recording import Recording
from hushcast.client.curious.view import Seat, View
from hushcast.client.curious.wiretap import Wiretap
from hushcast.client.download import Download
from hushcast.client.holdings import bitmap
from hushcast.client.order import Delivery
from hushcast.client.receiver import Receiver
from hushcast.client.selection import select
from hushcast.client.transfer import Tap
from hushcast.errors import InputError
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.folders import ChangedError, Source, in_thread, scan
from hushcast.protocol.interfaces import Interface, interface_of
from hushcast.protocol.layout import Layout, datagram_bytes
from hushcast.protocol.messages import Confirm, Grant, Leave, Request, Want
from hushcast.protocol.tickets import Ticket

Shelf = dict[str, tuple[str, Source]]  # by SHA-256: the first name of that content, and where it is


class _Watch(Tap):
    """Keeps a client's first grant, and starts the wiretap if it is given one."""

    def __init__(self, inner: Tap, wiretap: Wiretap | None) -> None:
        self._inner, self._wiretap = inner, wiretap
        self.catalogue: list[Entry] = []
        self.grant: Grant | None = None

    def granted(self, catalogue: list[Entry], grant: Grant) -> None:
        if self.grant is None:
            self.catalogue, self.grant = catalogue, grant
            if self._wiretap:
                self._wiretap.start(Recording(grant.datagram_bytes, grant.round))
        self._inner.granted(catalogue, grant)

    def filter(self, datagrams: Bytes) -> Bytes:
        return self._inner.filter(datagrams)


async def attend(downloads: Sequence[Download], library: Path | None) -> tuple[View, list[Delivery]]:
    """Run honest downloads, and pool what they see. One is a curious client, and several a coalition."""
    public = await _shelf(library)
    async with connect(downloads[0].ticket) as connection:
        wiretap = _wiretap(connection, downloads[0].interface)
    with contextlib.closing(wiretap):
        watches = [_Watch(each.tap, None if place else wiretap) for place, each in enumerate(downloads)]
        watched = [dataclasses.replace(each, tap=tap) for each, tap in zip(downloads, watches, strict=True)]
        deliveries = await asyncio.gather(*(each.run() for each in watched))
        grants = [watch.grant for watch in watches if watch.grant]
        if len(grants) < len(watches) or len({grant.round for grant in grants}) > 1:
            raise InputError(
                "curious clients must each want a file that they lack, in one and the same round"
            )
        layout = Layout(grants[0].datagram_bytes, grants[0].stream_bytes)
        await wiretap.hear_out(layout)
        stream = wiretap.finish(layout)
    catalogue, seats = _by_id(watches[0].catalogue), []
    for download, delivery, grant in zip(downloads, deliveries, grants, strict=True):
        own = await _shelf(download.into)
        asked = {file.sha256 for file in delivery.files if file.status == "delivered"}
        wants = frozenset(file for file, entry in catalogue.items() if entry.sha256 in asked)
        seats.append(Seat(wants, frozenset(_files(catalogue, own)) - wants, grant))
        public |= own
    return View(catalogue, tuple(seats), stream, _files(catalogue, public)), deliveries


async def lie(ticket: Ticket, names: Sequence[str], library: Path | None) -> View:
    """Ask for some files and claim to have all others, to be put into many rows. She decodes nothing."""
    public = await _shelf(library)
    async with connect(ticket) as connection:
        entries, channel = await connection.catalogue(), connection.channel
        catalogue = _by_id(entries)
        wants = frozenset(entry.id for entry in select(entries, names) if entry.size)
        claims = frozenset(catalogue) - wants
        with contextlib.closing(_wiretap(connection, None)) as wiretap:
            asked = tuple(Want(file, 0, catalogue[file].size) for file in sorted(wants))
            channel.post(Request(asked, bitmap(list(claims)), 1500))
            grant = await channel.expect(Grant)
            wiretap.start(Recording(grant.datagram_bytes, grant.round))
            # Her rows are sent only if someone else reads them too, but her grant has told her those.
            channel.post(Leave())
            channel.post(Confirm(intact=False))
            layout = Layout(grant.datagram_bytes, grant.stream_bytes)
            await wiretap.hear_out(layout)
            stream = wiretap.finish(layout)
    return View(catalogue, (Seat(wants, claims, grant),), stream, _files(catalogue, public))


async def overhear(
    group: str, port: int, interface: Interface, library: Path | None, during: Callable[[], Awaitable[object]]
) -> View:
    """Record the first round that is heard while `during` runs. Her library stands in for a catalogue."""
    with contextlib.closing(Wiretap(Receiver(group, port, interface))) as wiretap:
        wiretap.start(Recording(datagram_bytes(interface.mtu(), ":" in group), None))
        await during()
        stream = wiretap.finish(None)
    public = await _shelf(library)
    catalogue = _by_id(
        Entry(file, name, source.stamp.size, 0, False, sha256)
        for file, (sha256, (name, source)) in enumerate(public.items())
    )
    return View(catalogue, (), stream, _files(catalogue, public))


def _read_shelf(folder: Path, stop: threading.Event) -> Shelf:
    """What a folder holds, by content."""
    shelf: Shelf = {}
    for name, source in sorted(scan(folder, stop).files.items()):
        with contextlib.suppress(ChangedError):
            shelf.setdefault(source.sha256(stop), (name, source))
    return shelf


async def _shelf(folder: Path | None) -> Shelf:
    return await in_thread(partial(_read_shelf, folder)) if folder else {}


def _wiretap(connection: Connection, interface: Interface | None) -> Wiretap:
    interface = interface or interface_of(connection.channel.local_address)
    with contextlib.suppress(OSError):  # her download says why it fetches privately
        if interface:
            return Wiretap(Receiver(connection.welcome.group, connection.welcome.port, interface))
    return Wiretap(None)


def _by_id(entries: Iterable[Entry]) -> dict[int, Entry]:
    """Files of the same content go by the first of their names."""
    return {e.id: e for e in sorted(entries, key=lambda entry: entry.name, reverse=True) if e.size}


def _files(catalogue: dict[int, Entry], shelf: Shelf) -> dict[int, Source]:
    return {file: shelf[entry.sha256][1] for file, entry in catalogue.items() if entry.sha256 in shelf}
