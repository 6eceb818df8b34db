"""The one way into a folder, for `get` and `sync`: browse, plan, fetch what is lacking, and apply."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from functools import partial

from hushcast import stages
from hushcast.client import legacy
from hushcast.client.arguments import Arguments
from hushcast.client.baseline import Baseline, OtherContent
from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.connection import Connection
from hushcast.client.fetching import Fetcher
from hushcast.client.listing import Listing
from hushcast.client.planning.guard import FolderGuard, check_rights
from hushcast.client.planning.holdings import HashCaches
from hushcast.client.planning.inspection import names_within
from hushcast.client.planning.plan import Result
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.target import Target
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.folder import locked_folder
from hushcast.client.storage.folder_update import FolderUpdate
from hushcast.concurrency import call_in_thread, closing_in_thread, in_thread, run_both
from hushcast.content.digests import BLAKE3, SHA256
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import DISK_FOLDER, ROOT
from hushcast.protocol import limits

_INSTALL_POLL_SECONDS = 0.1
_INSTALL_PAUSE_FACTOR = 4  # so that flushing a few files at a time takes a small part of the disk's time


class Updater:
    """Updates one folder under one policy, once or again and again."""

    def __init__(self, arguments: Arguments, policy: Policy) -> None:
        self._arguments = arguments
        self._policy = policy
        self._patterns = arguments.names or ([ROOT] if policy.is_mirror else [])
        self._planning = asyncio.Lock()  # keeps `keep_installing` apart from the other work on a plan
        self.catalogue_cache = CatalogueCache(arguments.cache, arguments.ticket)
        self.caches = HashCaches(arguments.into, arguments.cache)
        self.guard = FolderGuard(arguments.into, arguments.names, arguments.cache)

    @contextlib.asynccontextmanager
    async def locked(
        self, before_changing: Callable[[Collection[str]], None] | None = None
    ) -> AsyncIterator[FolderUpdate]:
        """An update of the folder, which no other process may write to meanwhile."""
        async with locked_folder(self._arguments.into) as folder:
            job = DownloadJob(folder, self._arguments.cache)
            async with closing_in_thread(FolderUpdate(folder, job, self.guard, before_changing)) as update:
                yield update

    async def choose(self, connection: Connection, baseline: Baseline | None = None) -> Target:
        """Browse, and say what the folder should hold. It waits for the chosen files that are not ready."""

        def choose(listing: Listing, announced: Collection[str] | None) -> Target:
            if baseline is None or announced is None:
                return self._target(listing)
            return self._target(listing, baseline.names_to_look_at(listing, announced))

        browse = connection.browse_tree if self._policy.is_mirror else connection.browse_files
        for wait in connection.browse_waits:
            listing = await browse(self.catalogue_cache, wait)
            target = await call_in_thread(choose, listing, connection.changed_names)
            if not (
                target.named("unready") or (target.unmatched and legacy.hides_unready(connection.features))
            ):
                break
        return target

    def hash_cache(self, connection: Connection) -> HashCache:
        """It may touch the disk."""
        return self.caches.of(BLAKE3 if connection.features.blake3 else SHA256)

    @contextlib.asynccontextmanager
    async def fetching(
        self,
        update: FolderUpdate,
        connection: Connection,
        stats: TransferStats,
        choose: Callable[[], Awaitable[Target]],
        baseline: Baseline | None = None,
    ) -> AsyncIterator[Fetcher]:
        """Plan and fetch, and then again for what has changed meanwhile or was forged.

        The `with` block is entered once the job is done. Its end waits until the client has left the group.
        """
        if self._arguments.alone:
            connection.refuse_if_strict("--alone", "a listener would see how much this client is sent")
            legacy.require_alone(connection.features)
        if self._arguments.leave_early:
            connection.refuse_if_strict("--leave-early", "a listener would see where this client's files end")
        fetcher = Fetcher(self._arguments, connection, stats)
        async with fetcher.listening:
            for _ in range(1 + limits.RETRIES):
                await fetcher.listening.aclose()
                async with self._planning:
                    others = await self._plan(update, connection, await choose(), baseline)
                if connection.features.strict_privacy:  # asking again would show whose file has changed
                    await fetcher.fetch_strictly(update.job, update.plan.target)
                    break
                await fetcher.fetch(update.job, update.plan.target, others)
                if not update.job.pending:
                    break
            if fetcher.has_taken_several_rounds:  # installing may take longer than an older server waits
                await fetcher.listening.aclose()
                connection.confirm(intact=not update.failures())
            yield fetcher

    async def keep_installing(self, update: FolderUpdate) -> None:
        """Give the files their names as they arrive, and not all at the end."""
        pause = 0.0
        while True:
            await asyncio.sleep(_INSTALL_POLL_SECONDS + pause)
            async with self._planning:
                started = time.monotonic()
                await call_in_thread(update.install)
                pause = _INSTALL_PAUSE_FACTOR * (time.monotonic() - started)

    async def apply(self, update: FolderUpdate, *, may_be_unflushed: bool) -> Result:
        async with self._planning:
            return await in_thread(partial(update.apply, may_be_unflushed))

    async def _plan(
        self, update: FolderUpdate, connection: Connection, target: Target, baseline: Baseline | None
    ) -> OtherContent | None:
        """Make the plan, and compare the folder's older versions with the library's files, chunk by chunk.

        For a quick update, it returns the content that the plan has not looked at.
        """
        job, cache = update.job, await call_in_thread(self.hash_cache, connection)
        if not connection.features.strict_privacy:  # where its question would show that it has any
            await _take_up_older_partials(job, connection, target)
        for will_compare in (connection.features.chunks, False):
            plan = await in_thread(partial(update.prepare, target, cache, will_compare))
            if baseline and target.only is not None and not baseline.is_as_left(target, plan.local):
                target = await call_in_thread(self._target, target.listing)
                await in_thread(partial(update.prepare, target, cache, will_compare))
            await in_thread(update.begin)
            if not (connection.features.chunks and job.bases.targets):
                break
            stages.announce(f"comparing older versions of {len(job.bases.targets):,} files")
            lists = await run_both(
                connection.compare(job.bases.targets), in_thread(job.bases.cut_into_chunks)
            )
            await call_in_thread(job.reuse_chunks, lists)
            if not job.bases.may_be_up_to_date:
                break
        await call_in_thread(job.check_room)
        if baseline and target.only is not None:
            return baseline.other_content(target, self._arguments.into, cache)
        return None

    def _target(self, listing: Listing, only: Collection[str] | None = None) -> Target:
        own_names: Collection[str] = ()
        if self._policy.is_mirror:
            own_paths = [self._arguments.cache, *self._policy.own_paths]
            own_names = {*names_within(self._arguments.into, own_paths), DISK_FOLDER}
        target = Target(listing, self._patterns, self._policy, own_names, only)
        if self._policy.archive:
            check_rights(target)
        return target


async def _take_up_older_partials(job: DownloadJob, connection: Connection, target: Target) -> None:
    """Partials that are named by SHA-256 get the names that this server's catalogue gives their content."""
    if connection.features.blake3 and (
        older := legacy.sha256_partials(await call_in_thread(job.staging.names))
    ):
        catalogue = list(target.library.files.values())
        by_id = await connection.sha256s(catalogue)
        entries = {by_id[entry.id]: entry for entry in catalogue if by_id.get(entry.id) in older}
        await call_in_thread(job.rename_partials, entries)
