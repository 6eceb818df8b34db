"""Updates a folder: browses the library, plans the changes, fetches what is lacking, and applies them.

A *full* update looks at all of the folder. A follower's updates are *quick* where they can be, and look only
at the names that have changed. Now and then it makes a full one, which puts right what others have changed.
"""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import AsyncIterator, Collection
from functools import partial

from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.choosing import Choice
from hushcast.client.connection import Connection
from hushcast.client.download import Download, locked_folder
from hushcast.client.listing import Listing
from hushcast.client.mirroring.baseline import Baseline
from hushcast.client.mirroring.guard import FolderGuard
from hushcast.client.mirroring.hook import OwedHook
from hushcast.client.mirroring.inspection import names_within
from hushcast.client.mirroring.mirror import Mirror
from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.mirroring.plan import Result
from hushcast.client.mirroring.preview import preview
from hushcast.client.mirroring.target import Target
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.results import StuckError
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.holdings import HashCaches, cache_path
from hushcast.client.sync_results import Change
from hushcast.concurrency import cancel_and_wait, closing_in_thread, in_thread
from hushcast.content.digests import BLAKE3, SHA256, Algorithm
from hushcast.protocol.messages import TreeNotes

# A follower makes a full update after so many seconds, or so many times what a look at the folder takes.
_CHECK_SECONDS, _CHECK_FACTOR = 60.0, 500


class Tally:
    """What has been done since the last complete update, over however many tries and connections."""

    def __init__(self) -> None:
        self.changes: dict[str, Change] = {}
        self.stats = TransferStats()
        self.reused_bytes = 0

    def note(self, changes: dict[str, Change]) -> None:
        """It may keep the dict, which saves memory after a first try that made very many changes."""
        if not self.changes:
            self.changes = changes
            return
        for change in changes.values():
            earlier = self.changes.get(change.name)
            if not (earlier and earlier.action == "created" and change.action == "updated"):
                self.changes[change.name] = change


class Updater:
    """Makes one update of a download's folder after another. `check_at` is when a full one is due."""

    def __init__(self, download: Download, options: MirrorOptions, hook: OwedHook | None) -> None:
        self._download = download
        self._options = options
        self._hook = hook
        self._baseline: Baseline | None = None  # if the last update has succeeded
        disks_record = cache_path(download.into, download.cache).with_suffix(".disks")
        self._guard = FolderGuard(download.into, download.names, disks_record)
        self.caches = HashCaches(download.into, download.cache)
        self.tally = Tally()
        self.check_at = math.inf

    async def preview(self, connection: Connection) -> Result:
        target = await self._choose(connection, self._catalogue_cache(), None)
        return await in_thread(
            partial(preview, self._download.into, self.caches, target, self._options, self._guard)
        )

    async def update(self, connection: Connection, *, will_follow: bool) -> Result:
        """The result's changes are only those of the last try; `tally` has all."""
        baseline, self._baseline = self._baseline, None
        if baseline and time.monotonic() < self.check_at:
            mirror, result = await self._try(connection, baseline)
            if mirror.is_quick and result.failures:  # perhaps because of names that it has not looked at
                mirror, result = await self._try(connection, None)
        else:
            self.check_at = time.monotonic() + _CHECK_SECONDS  # in case it raises
            mirror, result = await self._try(connection, None)
        if baseline and mirror.is_quick:
            result = result._replace(
                left_out=baseline.left_out, warnings=[*baseline.warnings, *result.warnings]
            )
        else:
            self.check_at = time.monotonic() + max(_CHECK_SECONDS, _CHECK_FACTOR * mirror.looking_seconds)
        if will_follow and not result.failures:
            self._baseline = await asyncio.to_thread(Baseline.after, mirror.plan, result, baseline)
        return result

    async def _try(self, connection: Connection, baseline: Baseline | None) -> tuple[Mirror, Result]:
        """With a baseline, the update is a quick one if it can be."""
        before_changing = self._hook.before_changing if self._hook else lambda names: None
        async with self._opened_folder(connection) as folder:
            mirror = Mirror(folder, self._options, self._guard, before_changing)
            job = DownloadJob(folder, self.caches, mirror)
            choose_files = partial(self._choose_files, mirror, baseline)
            try:
                async with closing_in_thread(mirror), closing_in_thread(job):
                    async with self._download.running_job(job, self.tally.stats, choose_files, connection):
                        result = await in_thread(partial(mirror.apply, job.failures()))
                    connection.confirm(intact=not result.failures)
                    await in_thread(lambda _: job.on_installed(mirror.installed_files()))
            finally:
                self.tally.note(mirror.changes)
                self.tally.reused_bytes += job.reused_bytes
                save = self.caches.save_if_worthwhile if mirror.is_quick else self.caches.close
                await in_thread(lambda _: save())
                if self._hook:
                    await asyncio.to_thread(self._hook.after_changing, mirror.changes)
        return mirror, result

    @contextlib.asynccontextmanager
    async def _opened_folder(self, connection: Connection) -> AsyncIterator[Folder]:
        async with contextlib.AsyncExitStack() as stack:
            try:
                await in_thread(lambda _: self._guard.check_disks())
                folder = await stack.enter_async_context(locked_folder(self._download.into))
            except StuckError:
                if connection.has_listing:  # or the server would tell a follower of the same change at once
                    await connection.browse_tree(self._catalogue_cache())
                raise
            yield folder

    async def _choose_files(
        self, mirror: Mirror, baseline: Baseline | None, connection: Connection
    ) -> Choice:
        """Make the mirror's plan, and say what that leaves for the download job."""
        algorithm = BLAKE3 if connection.features.blake3 else SHA256
        target = await self._choose_and_scan_ahead(mirror, baseline, connection, algorithm)
        hashes, others = await asyncio.to_thread(self.caches.of, algorithm), None
        if target.only is None and not mirror.scanned_ahead:
            await asyncio.to_thread(hashes.share_names, target.files)
        plan = await in_thread(partial(mirror.prepare, target))
        if baseline and mirror.is_quick:
            if baseline.is_as_left(target, plan.local):
                others = baseline.other_content(target, self._download.into, self.caches)
            else:
                target = await asyncio.to_thread(self._target, target.listing)
                plan = await in_thread(partial(mirror.prepare, target))
        if await asyncio.to_thread(mirror.has_all_files, hashes):
            return Choice((), ())
        return Choice(list(target.library.files.values()), plan.files, others)

    async def _choose_and_scan_ahead(
        self, mirror: Mirror, baseline: Baseline | None, connection: Connection, algorithm: Algorithm
    ) -> Target:
        """While the server scans its library for a new connection, the client can scan its folder."""
        cache = self._catalogue_cache()
        if connection.has_listing or not (cached := await asyncio.to_thread(cache.load_ahead)):
            return await self._choose(connection, cache, baseline)
        guess = Listing({entry.name: entry for entry in cached}, {}, TreeNotes())

        def scan_ahead(stop: threading.Event) -> None:
            self.caches.of(algorithm).share_names(guess.files)
            mirror.scan_ahead(self._target(guess), stop)

        scanning = asyncio.create_task(in_thread(scan_ahead))
        try:
            target = await self._choose(connection, cache, baseline)
            if target.has_server_excludes:  # the scan has not kept out of those names
                await cancel_and_wait([scanning])
                mirror.scanned_ahead = None
            else:
                await scanning
            return target
        finally:
            await cancel_and_wait([scanning])

    async def _choose(
        self, connection: Connection, cache: CatalogueCache, baseline: Baseline | None
    ) -> Target:
        """It waits for the chosen files that are not ready."""

        def choose(listing: Listing, announced: Collection[str] | None) -> Target:
            if baseline is None or announced is None:
                return self._target(listing)
            return self._target(listing, baseline.names_to_look_at(listing, announced))

        for wait in connection.browse_waits:
            listing = await connection.browse_tree(cache, wait)
            target = await asyncio.to_thread(choose, listing, connection.changed_names)
            if not target.named("unready"):
                break
        return target

    def _target(self, listing: Listing, only: Collection[str] | None = None) -> Target:
        download = self._download
        own_names = names_within(download.into, [download.cache, *self._options.own_paths])
        return Target(listing, download.names, self._options, own_names, only)

    def _catalogue_cache(self) -> CatalogueCache:
        return CatalogueCache(self._download.cache, self._download.ticket)
