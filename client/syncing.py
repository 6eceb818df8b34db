"""One run of `sync`: an update of the folder, or one after another for as long as it follows."""

import asyncio
import hashlib
import logging
import math
import os
import socket
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial
from typing import NoReturn

from hushcast.client import legacy
from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.connection import Connection, State
from hushcast.client.download import Download, locked_folder
from hushcast.client.mirroring.hook import OwedHook, RunHook
from hushcast.client.mirroring.inspection import names_within
from hushcast.client.mirroring.mirror import Mirror
from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.mirroring.plan import Result
from hushcast.client.mirroring.preview import preview
from hushcast.client.mirroring.switches import WAITS
from hushcast.client.mirroring.target import Target
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import StuckError
from hushcast.client.selection import tidy_pattern
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.holdings import cache_path
from hushcast.client.sync_results import Change, SyncError, Update
from hushcast.concurrency import closing_in_thread, in_thread
from hushcast.content.scanning import ROOT
from hushcast.errors import HushcastError, InputError, ProtocolError, RefusedError, printable
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.messages import Enrol

log = logging.getLogger("hushcast")

_PAUSE_SECONDS = 5.0  # before a follower connects again after a fault
_ID_BYTES, _HOST_CHARACTERS = 8, 255
_SHOWN_WARNINGS = 20

OnUpdate = Callable[[Update], object]


class Syncer:
    """Keeps the folder of a download like what its names choose of the library."""

    def __init__(self, download: Download, options: MirrorOptions, hook: RunHook | None = None) -> None:
        self._download = download
        self._options = options
        self._selection_id = _selection_id(download.names, options.excludes)
        record = cache_path(download.into, download.cache).with_suffix(f".{self._selection_id.hex()}.owed")
        self._hook = OwedHook(record, hook) if hook else None
        self._warnings: Collection[str] = ()  # of the last update, so that a follower gives each once
        self._stuck_on = Cause.OTHER  # why the last update failed, if it did
        self._start_counting()

    async def once(self, *, dry_run: bool) -> Update:
        """It leaves the hook to `run_hook`."""
        work = self._preview if dry_run else self._update
        return await with_connection(self._download.ticket, self._download.retry, work)

    async def run_hook(self) -> None:
        """Run the hook if it is owed, for this run's changes or an earlier one's. It may raise."""
        if self._hook:
            await self._hook.run_if_owed()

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
        connection.channel.post(self._enrolment(connection))
        try:
            while True:
                update_cause = await self._try_update(connection, on_update)
                hook_cause = await self._try_hook()
                await connection.wait_for_change(hook_cause or update_cause)
        except RefusedError as error:  # if the ticket is the cause, the next connection is refused too
            log.error("%s; connecting again", printable(str(error)))

    async def _try_update(self, connection: Connection, on_update: OnUpdate) -> Cause | None:
        """Returns why the update has failed, if it has."""
        try:
            update = await self._update(connection)
        except (InputError, SyncError) as error:
            log.error("the update failed, and will be tried again: %s", printable(str(error)))
            if connection.state is State.GRANTED:
                connection.confirm(intact=False)
            if isinstance(error, SyncError):
                return self._stuck_on
            return error.cause if isinstance(error, StuckError) else Cause.OTHER
        if isinstance(result := on_update(update), Awaitable):
            await result
        return None

    async def _try_hook(self) -> Cause | None:
        try:
            await self.run_hook()
        except HushcastError as error:
            log.error("%s", printable(str(error)))
            return Cause.HOOK_FAILED
        return None

    async def _update(self, connection: Connection) -> Update:
        legacy.require_sync(connection.features)
        if self._hook:
            await self._hook.begin()
        before_changing = self._hook.before_changing if self._hook else lambda names: None
        async with locked_folder(self._download.into) as folder:
            mirror = Mirror(folder, self._options, before_changing)
            job = DownloadJob(folder, self._download.cache, mirror)
            try:
                async with closing_in_thread(mirror), closing_in_thread(job):
                    result = await self._fetch_and_apply(connection, mirror, job)
            finally:
                self._note(mirror.changes.values())
                self._reused_bytes += job.reused_bytes
                if self._hook:
                    await asyncio.to_thread(self._hook.after_changing, mirror.changes)
        failed = {name: result.changes[name] for name in result.failures}
        update = self._as_update(result._replace(changes=self._changes | failed))
        self._start_counting()
        return update

    async def _fetch_and_apply(self, connection: Connection, mirror: Mirror, job: DownloadJob) -> Result:
        async def choose_files(connection: Connection) -> tuple[list[Entry], list[Entry]]:
            target = await self._choose(connection)
            plan = await in_thread(partial(mirror.prepare, target))
            return list(target.library.files.values()), plan.files

        async with self._download.running_job(job, self._stats, choose_files, connection):
            result = await in_thread(partial(mirror.apply, job.outcomes()))
        connection.confirm(intact=not result.failures)
        await asyncio.to_thread(job.on_installed, mirror.installed_files())
        return result

    async def _preview(self, connection: Connection) -> Update:
        legacy.require_sync(connection.features)
        download, target = self._download, await self._choose(connection)
        result = await in_thread(partial(preview, download.into, download.cache, target, self._options))
        return self._as_update(result)

    async def _choose(self, connection: Connection) -> Target:
        """It waits for the chosen files that are not ready."""
        download = self._download
        cache = CatalogueCache(download.cache, download.ticket)
        own_names = names_within(download.into, [download.cache, *self._options.own_paths])
        for wait in connection.browse_waits:
            listing = await connection.browse_tree(cache, wait)
            target = await asyncio.to_thread(Target, listing, download.names, self._options, own_names)
            if not target.named("unready"):
                break
        return target

    def _start_counting(self) -> None:
        """These hold what has been done since the last complete update, over however many connections."""
        self._changes: dict[str, Change] = {}
        self._stats = TransferStats()
        self._reused_bytes = 0

    def _note(self, changes: Iterable[Change]) -> None:
        for change in changes:
            earlier = self._changes.get(change.name)
            if not (earlier and earlier.action == "created" and change.action == "updated"):
                self._changes[change.name] = change

    def _as_update(self, result: Result) -> Update:
        """Raises `SyncError` if anything has failed."""
        self._warn(result.warnings)
        stats = self._stats
        update = Update(
            changes=tuple(change for _, change in sorted(result.changes.items())),
            received_bytes=stats.received_bytes,
            saved_bytes=stats.saved_bytes(self._reused_bytes),
            fallback=stats.fallback,
            left_out=result.left_out,
        )
        if result.failures:
            # A name that only waits for others is not the one to put right.
            first = min(result.failures, key=lambda name: (result.failures[name] is WAITS, name))
            self._stuck_on = result.failures[first].cause
            raise SyncError(update, first)
        return update

    def _warn(self, warnings: Collection[str]) -> None:
        new = [each for each in warnings if each not in self._warnings]
        self._warnings = set(warnings)
        for warning in new[:_SHOWN_WARNINGS]:
            log.warning("%s", printable(warning))
        if len(new) > _SHOWN_WARNINGS:
            log.warning(
                "%d more warnings are not shown; --json lists all that is left out",
                len(new) - _SHOWN_WARNINGS,
            )

    def _enrolment(self, connection: Connection) -> Enrol:
        """Clones have the same ticket, host name and folder, but each has its own network card."""
        interface, host = connection.interface(), printable(socket.gethostname())[:_HOST_CHARACTERS]
        card = interface.hardware_address() if interface else b""
        folder = os.fsencode(self._download.into.resolve())
        machine = hashlib.sha256((card if any(card) else host.encode()) + folder).digest()
        return Enrol(machine[:_ID_BYTES], host, part=self._selection_id)


def _selection_id(names: Iterable[str], excludes: Excludes) -> bytes:
    """Tells apart the mirrors in one folder, however their arguments are spelt."""
    selection = sorted({tidy_pattern(name) for name in names} or {ROOT}), excludes.patterns_for(None)
    return hashlib.sha256(ascii(selection).encode()).digest()[:_ID_BYTES]
