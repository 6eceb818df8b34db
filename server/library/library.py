"""The files on offer. This is where the server turns names into content.

The library has one index, its `snapshot`. An update scans the names that have changed, hashes the new files,
and makes the next snapshot. A file that is still being written or hashed holds no update up: it is in the
snapshot as `unready`.
"""

import asyncio
import contextlib
import heapq
import itertools
import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path

from hushcast.concurrency import in_thread, run_all, shielded
from hushcast.content.digests import BLAKE3
from hushcast.content.hashes import HashCache
from hushcast.content.metadata import require_support
from hushcast.content.scanning import ROOT, UNREADABLE, UNREADY
from hushcast.content.sources import ChangedError, Source
from hushcast.content.stamps import STAMP_BYTES
from hushcast.errors import InputError, printable
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.tickets import holds_ticket
from hushcast.server.library.chunk_lists import ChunkLists
from hushcast.server.library.content_ids import ContentIds
from hushcast.server.library.entries import File
from hushcast.server.library.hashing import Hashing
from hushcast.server.library.scan_diff import ScanDiff
from hushcast.server.library.scanner import LibraryScanner
from hushcast.server.library.sha256s import Sha256s
from hushcast.server.library.snapshot import Difference, Snapshot

log = logging.getLogger("hushcast")

_FLUSH_SECONDS = 1.0  # at least, between two flushes
_LOGGED_NAMES = 5
_TICKET_SIZES = range(140, 4096)  # of a file with a ticket, and perhaps some comments
_MOST_READ_FOR_TICKETS = 200  # files, in one update
_MOST_HISTORY_NAMES = 200_000  # in all; a client that is further behind is sent everything


class History:
    """Tells which names differ between two recent snapshots, so that a follower is sent only those."""

    def __init__(self) -> None:
        self._steps: deque[tuple[int, Collection[str]]] = deque()
        self._names = 0

    def add(self, number: int, changed: Collection[str]) -> None:
        self._steps.append((number, changed))
        self._names += 1 + len(changed)
        while self._names > _MOST_HISTORY_NAMES:
            self._names -= 1 + len(self._steps.popleft()[1])

    def changed_between(self, earlier: int, later: int) -> set[str] | None:
        """The names that differ between two snapshots, and perhaps more; None if that is forgotten."""
        steps = [changed for number, changed in self._steps if earlier < number <= later]
        return set[str]().union(*steps) if len(steps) == later - earlier else None


class Library:
    """Keeps a `snapshot` of the served folder, in which each distinct content has an id."""

    def __init__(self, root: Path, state: Path, excludes: Excludes, *, archive: bool = False) -> None:
        if archive:
            require_support()
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.root = root
        self.state = state
        self.excludes = excludes
        self.is_archive = archive
        self.snapshot = Snapshot(os.fspath(root))
        self.history = History()
        self.ids = ContentIds()
        self.scanner = LibraryScanner(root, state, excludes, archive)
        self.chunk_lists = ChunkLists(state / "chunks")
        self.has_failed = False  # at its last update
        self.news = asyncio.Event()  # is set when there is a new snapshot, or the hashes for one
        self._unflushed = asyncio.Event()
        self._flushing = asyncio.Lock()
        self.sha256s = Sha256s(state / "hashes", root, self._unflushed.set)
        self._suspects: set[str] = set()  # the files whose hashes may be wrong in the snapshot
        self._next_update: asyncio.Future[OSError | InputError | None] | None = None
        self._updates: asyncio.Queue[asyncio.Future[OSError | InputError | None]] = asyncio.Queue()
        self._is_requested = False  # a client waits for the next update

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

    async def update(self, *, everything: bool = False, in_background: bool = False) -> Snapshot:
        """The library as it is now. Scanning `everything` also finds the changes that cause no event.

        Raises `OSError` or `InputError` if the library cannot be scanned.
        """
        if everything:
            self.scanner.events.note([ROOT])
        self._is_requested |= not in_background
        if self._next_update is None:
            self._next_update = asyncio.get_running_loop().create_future()
            self._updates.put_nowait(self._next_update)
        if error := await shielded(self._next_update):
            raise error
        return self.snapshot

    async def wait_for_writers(self) -> None:
        """After an update, wait until the files that were being written are at rest, or changed again."""
        if (seconds := self.hashing.seconds_until_quiet) > 0:
            await asyncio.sleep(seconds)
            await self.update()

    async def wait_for_hashes(self, seconds: float | None = None) -> None:
        """After an update, wait for the files that are being hashed."""
        if self.hashing.batches:
            await asyncio.wait(self.hashing.batches, timeout=seconds)
        if self.snapshot.named("unready"):
            await self.update()

    async def check_everything(self) -> None:
        """Make sure that the snapshot has all changes, and only hashes of bytes that are on the disk."""
        await self.update(everything=True)
        await self.wait_for_writers()
        await self.wait_for_hashes()
        while await self._flush_and_save():
            await asyncio.sleep(_FLUSH_SECONDS)
            await self.update()
            await self.wait_for_hashes()

    def is_readable(self) -> bool:
        """Whether the folder is there, and its last scan succeeded. This touches the disk."""
        return not self.has_failed and os.access(os.path.join(self.root, ""), os.R_OK | os.X_OK)

    def correct_hashes(self, contents: Collection[int], stop: threading.Event) -> bool:
        """Hash these contents again, in a thread. Returns whether any differs; the next update has those.

        A file that is written through `mmap` may keep its stamp, and so its cached hash.
        """
        snapshot = self.snapshot
        is_wrong = False
        for source in (snapshot.source_of(name) for each in contents for name in snapshot.names.of(each)):
            differs = [_correct(cache, source, stop) for cache in self._caches()]
            if any(differs):
                log.warning("%s has changed though its times have not", printable(source.name))
                self.chunk_lists.forget(source)
                self._suspects.add(source.name)
                is_wrong = True
        return is_wrong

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
            self.news.set()
        return bool(self._suspects)

    async def _update(self) -> None:
        suspects = self._suspects.copy()
        is_requested = self._is_requested
        self._is_requested = False
        diff, batch = await in_thread(partial(self._scan, suspects, is_requested))
        await self.hashing.hash_briefly(batch)
        unreadable = self.hashing.unreadable
        self.hashing.unreadable = {}
        snapshot, changed = await asyncio.to_thread(self._take_snapshot, diff, unreadable)
        self._suspects -= suspects
        if snapshot is not self.snapshot:
            self.history.add(snapshot.number, changed)
            self.snapshot = snapshot
            self.news.set()

    def _scan(
        self, suspects: set[str], is_requested: bool, stop: threading.Event
    ) -> tuple[ScanDiff, dict[str, Source]]:
        """Returns also the files to hash."""
        snapshot = self.snapshot
        names = {ROOT} if self.has_failed else set(snapshot.named("unready"))
        if is_requested:
            names |= snapshot.named("unreadable") | self.scanner.events.take_excluded()
        diff = self.scanner.scan(snapshot, names, stop)
        for name in filter(snapshot.files.__contains__, suspects):
            diff.files.setdefault(name, snapshot.source_of(name))
        batch = self.hashing.choose_batch(diff.files)
        for source in batch.values():  # a list of such a file may be of bytes that never reached the disk
            self.chunk_lists.forget(source, with_older=False)
        return diff, batch

    def _take_snapshot(self, diff: ScanDiff, unreadable: Mapping[Source, str]) -> tuple[Snapshot, set[str]]:
        """The library with the hashes that are known by now, and the names that clients see changed."""
        earlier = self.snapshot
        if not earlier.number:
            self.hashing.cache.forget_all_but(diff.files)
        difference = self._difference(diff, unreadable)
        skipped = diff.skipped | {source.name: cause for source, cause in unreadable.items()}
        _log_skips(skipped, difference.nodes.keys() | (difference.unsendable - earlier.unsendable))
        if difference == ({}, {}, earlier.excluded, earlier.unsendable):
            return earlier, set()
        later = earlier.changed(difference, earlier.number + 1)
        if tickets := list(_stray_tickets(later, difference.files)):
            log.warning(
                "the library holds a ticket that clients can fetch and use, in %s%s; move or exclude it",
                ", ".join(map(printable, tickets[:_LOGGED_NAMES])),
                " and others" if len(tickets) > _LOGGED_NAMES else "",
            )
        if not earlier.number:
            return later, set()
        replaced = [earlier.files[name] for name in difference.files if name in earlier.files]
        gone = {file.content_hash for file in replaced if file.id not in later.names}
        self.ids.retire(gone, earlier.number)
        changed = (name for name in difference.files if _differs(name, earlier, later))
        return later, {*difference.nodes, *changed}

    def _difference(self, diff: ScanDiff, unreadable: Collection[Source]) -> Difference:
        """It empties the diff's files, whose memory the snapshot can then use."""
        earlier = self.snapshot
        cache = self.hashing.cache
        files: dict[str, File | None] = {}
        records = {}
        for name in sorted(diff.files):  # ids that follow the names make the catalogue shorter
            source = diff.files.pop(name)
            if source and (record := cache.record_of(name, source.stamp)):
                records[name] = record
                continue
            if name in earlier.files:
                files[name] = None
            if source:
                diff.nodes[name] = UNREADABLE if source in unreadable else UNREADY
            else:
                cache.forget(name)
        ids = self.ids.assign((record[STAMP_BYTES:] for record in records.values()), earlier.number)
        files.update(zip(records, map(File, ids, records.values()), strict=True))
        nodes = {name: node for name, node in diff.nodes.items() if node != earlier.nodes.get(name)}
        return Difference(files, nodes, frozenset(diff.excluded), frozenset(diff.unsendable))

    def _on_hashed(self) -> None:
        self._unflushed.set()
        self.news.set()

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


def _stray_tickets(snapshot: Snapshot, files: Mapping[str, File | None]) -> Iterator[str]:
    """Those of these files that hold a ticket. Of very many small files, it reads only the likeliest."""
    small = (name for name, file in files.items() if file and file.size in _TICKET_SIZES)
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


def _differs(name: str, earlier: Snapshot, later: Snapshot) -> bool:
    """Whether a file's entry has changed, and not only its stamp."""
    before = earlier.files.get(name)
    after = later.files.get(name)
    return not (before and after and before.as_entry(name, BLAKE3) == after.as_entry(name, BLAKE3))
