"""One run of `sync`: an update of the folder, or one after another for as long as it follows."""

import asyncio
import contextlib
import hashlib
import logging
import math
import os
import posixpath
import socket
import threading
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from hushcast.client import legacy
from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.connection import Connection, State
from hushcast.client.download import Download, locked_folder
from hushcast.client.listing import Listing
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.reconnecting import with_connection
from hushcast.client.selection import Name, select
from hushcast.client.storage.differences import Target
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.holdings import cache_for, survey
from hushcast.client.storage.mirror import Mirror, plan_changes
from hushcast.client.storage.shortfall import is_in_place
from hushcast.client.sync_results import Change, SyncError, Update
from hushcast.concurrency import in_thread
from hushcast.content.scanning import ROOT, Scan, scan
from hushcast.errors import InputError, ProtocolError, RefusedError, printable
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Enrol

log = logging.getLogger("hushcast")

_PAUSE_SECONDS = 5.0  # before a follower connects again after a fault
_MACHINE_ID_BYTES, _HOST_CHARACTERS = 8, 255

OnUpdate = Callable[[Update], object]


class Syncer:
    """Keeps the folder of a download like what its names choose of the library."""

    def __init__(self, download: Download, *, delete: bool) -> None:
        self._download = download
        self._delete = delete
        # What has been done since the last complete update, over however many connections.
        self._changes: dict[str, Change] = {}
        self._stats = TransferStats()
        self._reused_bytes = 0

    async def once(self, *, dry_run: bool) -> Update:
        work = self._preview if dry_run else self._update
        return await with_connection(self._download.ticket, self._download.retry, work)

    async def follow(self, on_update: OnUpdate) -> NoReturn:
        """Ends only if the server will not let the client in, or `on_update` raises."""
        while True:
            try:
                await with_connection(self._download.ticket, math.inf, partial(self._follow_on, on_update))
            except ProtocolError as error:
                log.error("%s; connecting again", printable(str(error)))
            await asyncio.sleep(_PAUSE_SECONDS)

    async def _follow_on(self, on_update: OnUpdate, connection: Connection) -> None:
        legacy.require_sync(connection.features)
        connection.channel.post(_enrolment(connection, self._download.into))
        try:
            while True:
                intact = await self._try_update(connection, on_update)
                await connection.wait_for_change(intact=intact)
        except RefusedError as error:  # if the ticket is the cause, the next connection is refused too
            log.error("%s; connecting again", printable(str(error)))

    async def _try_update(self, connection: Connection, on_update: OnUpdate) -> bool:
        try:
            update = await self._update(connection)
        except (InputError, SyncError) as error:
            log.error("the update failed, and will be tried again: %s", printable(str(error)))
            if connection.state is State.GRANTED:
                connection.confirm(intact=False)
            return False
        if isinstance(result := on_update(update), Awaitable):
            await result
        return True

    async def _update(self, connection: Connection) -> Update:
        download = self._download
        legacy.require_sync(connection.features)
        async with locked_folder(download.into) as folder:
            mirror = Mirror(folder, self._changes, delete=self._delete)

            async def choose_files(connection: Connection) -> tuple[list[Entry], list[Entry]]:
                listing, target = await self._choose(connection)
                await in_thread(partial(mirror.prepare, target))
                return list(listing.files.values()), list(target.files.values())

            with contextlib.closing(DownloadJob(folder, download.cache, mirror)) as job:
                try:
                    await download.run_job(job, self._stats, choose_files, connection)
                finally:
                    self._reused_bytes += job.reused_bytes
            failures = await in_thread(partial(mirror.complete, job.outcomes()))
        update = self._as_update([*self._changes.values(), *failures])
        self._changes = {}
        self._stats = TransferStats()
        self._reused_bytes = 0
        return update

    async def _preview(self, connection: Connection) -> Update:
        legacy.require_sync(connection.features)
        _, target = await self._choose(connection)
        return self._as_update(await in_thread(partial(self._find_changes, target)))

    def _find_changes(self, target: Target, stop: threading.Event) -> list[Change]:
        into, chosen = self._download.into, list(target.files.values())
        local, hashes = Scan({}, {}, {}), {}
        if into.exists():
            local = scan(into, stop)
            hashes = survey(into, chosen, cache_for(into, self._download.cache), stop, suspects=()).hashes
        differences, extras = plan_changes(target, local, self._delete)
        outdated = {
            each.name: Change(each.name, "file", "updated")
            for each in chosen
            if not is_in_place(each, hashes)
        }
        return [*(outdated | differences).values(), *extras]

    async def _choose(self, connection: Connection) -> tuple[Listing, Target]:
        """It waits for the chosen files that are not ready."""
        cache = CatalogueCache(self._download.cache, self._download.ticket)
        for wait in connection.browse_waits:
            listing = await connection.browse_tree(cache, wait)
            target = await asyncio.to_thread(_target, listing, self._download.names)
            if not target.named("unready"):
                break
        return listing, target

    def _as_update(self, changes: Sequence[Change]) -> Update:
        """Raises `SyncError` if any has failed."""
        stats = self._stats
        ordered = tuple(sorted(changes, key=lambda change: change.name))
        update = Update(ordered, stats.received_bytes, stats.saved_bytes(self._reused_bytes), stats.fallback)
        if any(change.error for change in changes):
            raise SyncError(update)
        return update


def _target(listing: Listing, names: Sequence[str]) -> Target:
    known = {*listing.files, *listing.nodes}
    if not names or any(name and posixpath.normpath(name) == ROOT for name in names):
        return Target(listing.files, listing.nodes, known)
    # The top folder is left out, since a glob such as `.*` must not choose it, and all below it for deletion.
    chosen = [each.name for each in select([Name(name) for name in known - {ROOT}], names)]
    files = {name: listing.files[name] for name in chosen if name in listing.files}
    return Target(files, {name: listing.nodes[name] for name in chosen if name in listing.nodes}, known)


def _enrolment(connection: Connection, into: Path) -> Enrol:
    """Clones have the same ticket, host name and folder, but each has its own network card."""
    interface, host = connection.interface(), printable(socket.gethostname())[:_HOST_CHARACTERS]
    card = interface.hardware_address() if interface else b""
    machine = hashlib.sha256((card if any(card) else host.encode()) + os.fsencode(into.resolve())).digest()
    return Enrol(machine[:_MACHINE_ID_BYTES], host)
