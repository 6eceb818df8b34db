"""The files on offer. This is where the server turns names into content.

An update scans the names that have changed, hashes the new files, and makes the next snapshot in the
library's `index`. A file that is still being written or hashed holds no update up: it is in the snapshot as
`unready`.

All views share the updates. So an update does not even wait briefly for hashes while a view with a scope is
waiting for it. Each view then waits for its own files, and asks for another update.
"""

import asyncio
import contextlib
import heapq
import itertools
import logging
import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path

from hushcast.concurrency import cancel_and_wait, in_thread, run_all, shielded
from hushcast.content.digests import BLAKE3
from hushcast.content.hashes import HashCache
from hushcast.content.metadata import require_support
from hushcast.content.scanning import ROOT, UNREADABLE, UNREADY
from hushcast.content.sources import ChangedError, Source
from hushcast.content.stamps import size_of
from hushcast.errors import InputError, printable
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.tickets import holds_ticket
from hushcast.server.access.tickets import TicketScopes
from hushcast.server.library.chunk_lists import ChunkLists
from hushcast.server.library.hashing import Batch, Hashing, wait_briefly
from hushcast.server.library.index import Index
from hushcast.server.library.scan_diff import ScanDiff
from hushcast.server.library.scanner import LibraryScanner, names_to_scan
from hushcast.server.library.sha256s import Sha256s
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.library.views import Changes, View

log = logging.getLogger("hushcast")

_FLUSH_SECONDS = 1.0  # at least, between two flushes
_LOGGED_NAMES = 5
_TICKET_SIZES = range(140, 4096)  # of a file with a ticket, and perhaps some comments
_MOST_READ_FOR_TICKETS = 200  # files, in one update
_LOGGED_FILES = 10_000  # hashing so many takes long enough to be explained


class Library:
    """Keeps the `index` of the served folder up to date."""

    def __init__(self, root: Path, state: Path, excludes: Excludes, *, archive: bool = False) -> None:
        if archive:
            require_support()
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.root = root
        self.state = state
        self.excludes = excludes
        self.is_archive = archive
        self.index = Index(os.fspath(root))
        self.scanner = LibraryScanner(root, state, excludes, archive)
        self.chunk_lists = ChunkLists(state / "chunks")
        self.has_failed = False  # at its last update
        self.scanned = asyncio.Event()  # is set after each scan
        self._ticket_scopes = TicketScopes(state)
        self._unflushed = asyncio.Event()
        self._flushing = asyncio.Lock()
        self.sha256s = Sha256s(state / "hashes", root, self.index, self._unflushed.set)
        self._suspects: set[str] = set()  # the files whose hashes may be wrong in the snapshot
        self._next_update: asyncio.Future[OSError | InputError | None] | None = None
        self._updates: asyncio.Queue[asyncio.Future[OSError | InputError | None]] = asyncio.Queue()
        self._is_requested = False  # a client waits for the next update
        self._waiting_scopes = 0  # calls of `update` for a view with a scope
        self._hurry = asyncio.Event()  # is set while there are any
        self._was_hurried = False  # the last update

    @property
    def snapshot(self) -> Snapshot:
        """Of the whole library."""
        return self.index.whole.snapshot

    @cached_property
    def hashing(self) -> Hashing:
        """Its first use, by the first scan, reads the cache from the disk."""
        return Hashing(HashCache(self.state / "hashes", BLAKE3, flush_below=self.root), self._on_hashed)

    async def run(self) -> None:
        try:
            await run_all(self._keep_updating(), self._keep_flushing())
        finally:
            await self.hashing.close()
            await self.sha256s.close()
            await self.chunk_lists.close()
            await in_thread(lambda _: self._flush(HashCache.save))
            await in_thread(lambda _: self.scanner.events.close())

    async def update(
        self, view: View | None = None, *, everything: bool = False, in_background: bool = False
    ) -> Snapshot:
        """A view as it is now, or else all. Scanning `everything` also finds changes that cause no event.

        Raises `OSError` or `InputError` if the library cannot be scanned.
        """
        view = view or self.index.whole
        if everything:
            self.scanner.events.note(names_to_scan(view.scope.paths) if view.scope else [ROOT])
        self._is_requested |= not in_background
        await self._share_next_update(view)
        if self._was_hurried and (unready := self.index.whole.unready):
            own = await asyncio.to_thread(lambda: frozenset(filter(view.has, unready)))
            if own:
                await wait_briefly(self.hashing.awaited(own, view.scope))
                await self._share_next_update(view)
        await self.index.catch_up(view)
        return view.snapshot

    def is_hashing(self, view: View) -> bool:
        return any(batch.has_any(view.unready) for batch in self.hashing.batches)

    async def wait_for_writers(self, view: View) -> None:
        """After an update, wait until the view's files that were being written are at rest, or changed."""
        if (seconds := self.hashing.seconds_until_quiet(view.has)) > 0:
            await asyncio.sleep(seconds)
            await self.update(view)

    async def wait_for_hashes(self, view: View, seconds: float | None = None) -> None:
        """After an update, wait for the view's files that are being hashed."""
        if batches := self.hashing.awaited(view.unready, view.scope):
            await asyncio.wait([batch.task for batch in batches], timeout=seconds)
        if view.unready:
            await self.update(view)

    async def check_everything(self) -> None:
        """Make sure that the snapshot has all changes, and only hashes of bytes that are on the disk."""
        whole = self.index.whole
        await self.update(everything=True)
        await self.wait_for_writers(whole)
        await self.wait_for_hashes(whole)
        while await self._flush_and_save():
            await asyncio.sleep(_FLUSH_SECONDS)
            await self.update()
            await self.wait_for_hashes(whole)
        for view in self.index.views:
            await self.index.catch_up(view)

    def is_readable(self) -> bool:
        """Whether the folder is there, and its last scan succeeded. This touches the disk."""
        return not self.has_failed and os.access(os.path.join(self.root, ""), os.R_OK | os.X_OK)

    def correct_hashes(self, snapshot: Snapshot, contents: Collection[int], stop: threading.Event) -> bool:
        """Hash these contents again, in a thread. Returns whether any differs; the next update has those.

        A file that is written through `mmap` may keep its stamp, and so its cached hash.
        """
        is_wrong = False
        for source in (snapshot.source_of(name) for each in contents for name in snapshot.names.of(each)):
            differs = [_correct(cache, source, stop) for cache in self._caches()]
            if any(differs):
                log.warning("%s has changed though its times have not", printable(source.name))
                self.chunk_lists.forget(source)
                self._suspects.add(source.name)
                is_wrong = True
        return is_wrong

    async def _share_next_update(self, view: View) -> None:
        if self._next_update is None:
            self._next_update = asyncio.get_running_loop().create_future()
            self._updates.put_nowait(self._next_update)
        with self._hurrying() if view.scope else contextlib.nullcontext():
            if error := await shielded(self._next_update):
                raise error

    @contextlib.contextmanager
    def _hurrying(self) -> Iterator[None]:
        self._waiting_scopes += 1
        self._hurry.set()
        try:
            yield
        finally:
            self._waiting_scopes -= 1
            if not self._waiting_scopes:
                self._hurry.clear()

    async def _keep_updating(self) -> None:
        """All who have asked since the last update began share the next."""
        while True:
            outcome = await self._updates.get()
            self._next_update = None
            try:
                await self._update()
                outcome.set_result(None)
            except (OSError, InputError) as error:
                outcome.set_result(error)
            except MemoryError:
                outcome.set_result(OSError("the server is out of memory"))
            self.has_failed = outcome.result() is not None

    async def _keep_flushing(self) -> None:
        while True:
            await self._unflushed.wait()
            await self._flush_and_save()
            await asyncio.sleep(_FLUSH_SECONDS)

    async def _flush_and_save(self) -> bool:
        """Returns whether some hashes are suspect. After a failed flush, the disk may hold other bytes."""

        def flush(_: threading.Event) -> None:
            self._suspects.update(self._flush(HashCache.save_if_worthwhile))

        async with self._flushing:
            self._unflushed.clear()
            await in_thread(flush)
        if self._suspects:
            self.index.whole.news.set()
        return bool(self._suspects)

    async def _update(self) -> None:
        suspects = self._suspects.copy()
        is_requested = self._is_requested
        self._is_requested = False
        borders = self.index.borders
        self.index.set_scopes(await asyncio.to_thread(self._ticket_scopes.read))
        diff = await self._scan_and_hash(suspects, is_requested)
        was_hurried = self._hurry.is_set()
        unreadable = self.hashing.unreadable
        self.hashing.unreadable = {}
        changes = await asyncio.to_thread(self._changes, diff, unreadable)
        if any(changes):
            await self.index.change(changes)
        self._suspects -= suspects
        await self._warn_of_giveaways(changes, has_new_borders=borders != self.index.borders)
        self._was_hurried = was_hurried

    async def _scan_and_hash(self, suspects: set[str], is_requested: bool) -> ScanDiff:
        diff, unhashed = await in_thread(partial(self._scan, suspects, is_requested))
        self.scanned.set()
        if len(unhashed) >= _LOGGED_FILES:
            log.info("hashing %s new files of the library", f"{len(unhashed):,}")
        if batches := await self.hashing.start(unhashed, self.index.borders):
            await self._wait_unless_hurried(batches)
        return diff

    async def _warn_of_giveaways(self, changes: Changes, *, has_new_borders: bool) -> None:
        """Of tickets in the library, and of private names in its patterns."""
        borders = self.index.borders
        if changes.records:
            await asyncio.to_thread(_warn_of_tickets, self.snapshot, changes.records)
        if borders.paths and (changes.excluded or has_new_borders):
            await asyncio.to_thread(self.excludes.warn_of_names_told, self.snapshot.excluded, borders)

    async def _wait_unless_hurried(self, batches: Collection[Batch]) -> None:
        waits = [asyncio.create_task(wait_briefly(batches)), asyncio.create_task(self._hurry.wait())]
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            errors = await cancel_and_wait(waits)
        if errors:
            raise errors[0]

    def _scan(
        self, suspects: set[str], is_requested: bool, stop: threading.Event
    ) -> tuple[ScanDiff, dict[str, Source]]:
        """Returns also the files to hash."""
        snapshot = self.snapshot
        names = {ROOT} if self.has_failed else set(snapshot.named("unready"))
        if is_requested:
            names |= snapshot.named("unreadable") | self.scanner.events.take_excluded()
        diff = self.scanner.scan(snapshot, names, self.index.borders, stop)
        for name in filter(snapshot.files.__contains__, suspects):
            diff.files.setdefault(name, snapshot.source_of(name))
        batch = self.hashing.choose_batch(diff.files)
        for source in batch.values():  # a list of such a file may be of bytes that never reached the disk
            self.chunk_lists.forget(source, with_older=False)
        return diff, batch

    def _changes(self, diff: ScanDiff, unreadable: Mapping[Source, str]) -> Changes:
        """With the hashes that are known by now. It empties the diff's files, to free their memory."""
        earlier = self.snapshot
        cache = self.hashing.cache
        if not earlier.number:
            cache.forget_all_but(diff.files)
        records = {}
        lost_files = set()
        for name in sorted(diff.files):  # ids that follow the names make the catalogue shorter
            source = diff.files.pop(name)
            if source and (record := cache.record_of(name, source.stamp)):
                records[name] = record
                continue
            if name in earlier.files:
                lost_files.add(name)
            if source:
                diff.nodes[name] = UNREADABLE if source in unreadable else UNREADY
            else:
                cache.forget(name)
        nodes = {name: node for name, node in diff.nodes.items() if node != earlier.nodes.get(name)}
        skipped = diff.skipped | {source.name: cause for source, cause in unreadable.items()}
        _log_skips(skipped, nodes.keys() | (diff.unsendable - earlier.unsendable))
        return Changes(
            records, lost_files, nodes, earlier.excluded ^ diff.excluded, earlier.unsendable ^ diff.unsendable
        )

    def _on_hashed(self, batch: Batch) -> None:
        self._unflushed.set()
        for view in self.index.views:
            if view.scope is None or batch.has_any(view.unready):
                view.news.set()

    def _caches(self) -> list[HashCache]:
        return [self.hashing.cache, *self.sha256s.caches]

    def _flush(self, save: Callable[[HashCache], list[str]]) -> list[str]:
        """The system reports a failed write only once, so every cache must hear of it."""
        failed = []
        for step, cache in itertools.product((HashCache.flush, save), self._caches()):
            for name in step(cache):
                failed.append(name)
                for each in self._caches():
                    each.forget(name)
        return failed


def _log_skips(skipped: Mapping[str, str], changed: Collection[str]) -> None:
    new = sorted(name for name in skipped if name.removesuffix("/") in changed)
    for name in new[:_LOGGED_NAMES]:
        log.warning("not serving %s, which %s", printable(name), skipped[name])
    if len(new) > _LOGGED_NAMES:
        log.warning("not serving %d more such names", len(new) - _LOGGED_NAMES)


def _warn_of_tickets(snapshot: Snapshot, records: Mapping[str, bytes]) -> None:
    if tickets := list(_stray_tickets(snapshot, records)):
        log.warning(
            "the library holds a ticket that clients can fetch and use, in %s%s; move or exclude it",
            ", ".join(map(printable, tickets[:_LOGGED_NAMES])),
            " and others" if len(tickets) > _LOGGED_NAMES else "",
        )


def _stray_tickets(snapshot: Snapshot, records: Mapping[str, bytes]) -> Iterator[str]:
    """Those of these files that hold a ticket. Of very many small files, it reads only the likeliest."""
    small = (name for name, record in records.items() if size_of(record) in _TICKET_SIZES)
    for name in heapq.nsmallest(_MOST_READ_FOR_TICKETS, small, key=_unlikeliness):
        source = snapshot.source_of(name)
        data = bytearray(source.size)
        with contextlib.suppress(ChangedError):
            source.read(0, memoryview(data))
            if holds_ticket(bytes(data)):
                yield name


def _unlikeliness(name: str) -> tuple[bool, int]:
    return "ticket" not in name.lower(), name.count("/")


def _correct(cache: HashCache, source: Source, stop: threading.Event) -> bool:
    """Hash a file again, if the cache has its digest. Returns whether that was wrong."""
    if cached := cache.hash_of(source.name, source.stamp):
        with contextlib.suppress(ChangedError):  # which a scan notices by itself
            if (digest := source.digest(cache.algorithm, stop)) != cached:
                cache.remember(source.name, source.stamp, digest)
                return True
    return False
