"""The files on offer. This is where the server turns names into content.

The folder is scanned whenever a client browses it or a watcher asks. Only new or changed files are hashed. A
file that is still being written or hashed holds no scan up: it is in the snapshot as `unready`.
"""

import asyncio
import contextlib
import logging
import os
import posixpath
import stat
import threading
import time
from collections.abc import Collection
from pathlib import Path

from hushcast.concurrency import in_thread
from hushcast.content.digests import BLAKE3, SHA256, algorithm_of
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import ROOT, STAGING, UNREADABLE, UNREADY, Scan, scan
from hushcast.content.sources import ChangedError, Source
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, is_safe
from hushcast.protocol.excludes import Excludes
from hushcast.server.library.content_ids import ContentIds
from hushcast.server.library.hashing import Hashing
from hushcast.server.library.history import History
from hushcast.server.library.sha256s import Sha256s
from hushcast.server.library.snapshot import Snapshot

log = logging.getLogger("hushcast")

_LOGGED_SKIPS = 5

_ScanResult = asyncio.Future[OSError | InputError | None]


class Library:
    """Keeps a `snapshot` of the served folder, in which each distinct content has an id."""

    def __init__(self, root: Path, state: Path, excludes: Excludes) -> None:
        self.root = root
        self._state = state
        self.excludes = excludes
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.snapshot = Snapshot()
        self.history = History()
        self.hashing = Hashing(HashCache(state / "hashes", BLAKE3))
        self.sha256s = Sha256s(state / "hashes")
        self.listing_seconds = 0.0  # of processor time that the last scan took, without hashing
        self.ids = ContentIds()
        self._skipped: dict[str, str] = {}  # the files that the snapshot leaves out
        self._has_corrected_hashes = False  # since the last snapshot
        self._last_scan_failed = False
        self._next_scan: _ScanResult | None = None
        self._scans_asked_for: asyncio.Queue[_ScanResult] = asyncio.Queue()

    async def run(self) -> None:
        """Scan whenever someone has asked since the last scan began. They share the result."""
        try:
            while True:
                result = await self._scans_asked_for.get()
                self._next_scan = None
                try:
                    await self._scan()
                    result.set_result(None)
                except (OSError, InputError) as error:
                    result.set_result(error)
                except MemoryError:
                    result.set_result(OSError("the server is out of memory"))
                self._last_scan_failed = result.result() is not None
        finally:
            await self.hashing.close()
            await self.sha256s.close()

    async def rescan(self, *, settled: bool = False, fresh: bool = False) -> Snapshot:
        """The library as it is now.

        With `settled`, files that were written a moment ago get the time to show that they are finished. With
        `fresh`, new files are waited for however long they take to hash.
        """
        await self._await_scan()
        if settled and (seconds := self.hashing.seconds_until_quiet) > 0:
            await asyncio.sleep(seconds)
            await self._await_scan()
        if fresh and self.snapshot.unready:
            await self.hashing.wait_for_batches()
            await self._await_scan()
        return self.snapshot

    def is_readable(self) -> bool:
        """Whether the folder is there, and its last scan succeeded. This touches the disk."""
        return not self._last_scan_failed and os.access(os.path.join(self.root, ""), os.R_OK | os.X_OK)

    def correct_hashes(self, contents: Collection[int], stop: threading.Event) -> list[Source]:
        """Hash these contents again, in a thread. Returns the files that differ; the next scan has those.

        A file that is written through `mmap` may keep its stamp, and so its cached hash.
        """
        snapshot, corrected = self.snapshot, []
        for source in (snapshot.files[entry.name] for entry in snapshot.entries if entry.id in contents):
            differs = [_correct(cache, source, stop) for cache in (self.hashing.cache, *self.sha256s.caches)]
            if any(differs):
                log.warning("%s has changed though its times have not", printable(source.name))
                self._has_corrected_hashes = True
                corrected.append(source)
        return corrected

    async def has_digest(self, visible: Snapshot, digest: str | None) -> bool:
        """Whether a part of the library is still what had this digest. Version 0.2.0 stored SHA-256."""
        if digest and algorithm_of(digest) is SHA256:
            visible = await self.sha256s.view_of(visible)
        return digest == await visible.digest()

    async def _await_scan(self) -> None:
        if self._next_scan is None:
            self._next_scan = asyncio.get_running_loop().create_future()
            self._scans_asked_for.put_nowait(self._next_scan)
        if error := await asyncio.shield(self._next_scan):
            raise error

    async def _scan(self) -> None:
        has_corrected_hashes = self._has_corrected_hashes
        found, unsendable = await in_thread(self._list)
        if not has_corrected_hashes and await asyncio.to_thread(self._is_current, found, unsendable):
            self._log_new_skips(found.skipped)
            return
        batch = await asyncio.to_thread(self.hashing.choose_batch, found.files)
        unreadable = await self.hashing.hash_briefly(batch)
        snapshot, changed = await asyncio.to_thread(self._take_snapshot, found, unsendable, unreadable)
        if snapshot is not self.snapshot:
            self.history.add(snapshot.number, changed)
        self.snapshot = snapshot

    def _list(self, stop: threading.Event) -> tuple[Scan, frozenset[str]]:
        """What the folder holds that can be served, and the names that clients would refuse."""
        started, state, state_names = time.thread_time(), self._state.stat(), set()

        def is_excluded(name: str, status: os.stat_result) -> bool:
            if os.path.samestat(status, state):
                state_names.add(name)
            return name in state_names or self.excludes.matches(name, stat.S_ISDIR(status.st_mode))

        found = files, skipped, nodes, excluded = scan(self.root, stop, is_excluded)
        if max(len(files), len(nodes) + len(excluded)) > limits.FILES:
            raise InputError(f"the library holds over {limits.FILES:,} files or folders; serve a part of it")
        excluded -= {*state_names, STAGING}  # these are hushcast's own
        unsafe = {name for name in {*files, *nodes, *excluded} - {ROOT} if not is_safe(os.fsencode(name))}
        for name in unsafe:
            files.pop(name, None)
            nodes.pop(name, None)
            excluded.discard(name)
        unsendable = frozenset(name for name in unsafe if posixpath.dirname(name) not in unsafe)
        skipped |= dict.fromkeys(unsendable, "has a name that clients would refuse")
        for name in [name for name, source in files.items() if source.stamp.size > limits.ROUND_BYTES]:
            del files[name]
            nodes[name], skipped[name] = UNREADABLE, f"is over {limits.ROUND_BYTES >> 40} TiB"
        self.listing_seconds = time.thread_time() - started
        return found, unsendable

    def _is_current(self, found: Scan, unsendable: frozenset[str]) -> bool:
        """Whether the snapshot has just these files and names."""
        snapshot = self.snapshot
        ours = snapshot.files, snapshot.nodes, snapshot.excluded, snapshot.unsendable
        return ours == (found.files, found.nodes, frozenset(found.excluded), unsendable)

    def _take_snapshot(
        self, found: Scan, unsendable: frozenset[str], unreadable: dict[str, str]
    ) -> tuple[Snapshot, set[str]]:
        """The library with the hashes that are known by now, and the names that have changed."""
        cache, earlier = self.hashing.cache, self.snapshot
        has_corrected_hashes, self._has_corrected_hashes = self._has_corrected_hashes, False
        hashes = cache.hashes_of(found.files)
        cache.forget_all_but(found.files)
        cache.save()
        self._log_new_skips(found.skipped | unreadable)
        files = {name: found.files[name] for name in sorted(hashes)}
        nodes = found.nodes | {
            name: UNREADABLE if name in unreadable else UNREADY for name in found.files.keys() - hashes.keys()
        }
        if not has_corrected_hashes and self._is_current(
            found._replace(files=files, nodes=nodes), unsendable
        ):
            return earlier, set()
        entries, sources = self._number_contents(files, hashes)
        snapshot = Snapshot(
            earlier.number + 1, entries, nodes, sources, frozenset(found.excluded), unsendable, files
        )
        return snapshot, snapshot.names_changed_since(earlier) if earlier.number else set()

    def _number_contents(
        self, files: dict[str, Source], hashes: dict[str, str]
    ) -> tuple[list[Entry], dict[int, Source]]:
        ids = self.ids.assign([hashes[name] for name in files], self.snapshot.number)
        entries, sources = [], {}
        for name, source in files.items():
            digest, stamp = hashes[name], source.stamp
            entries.append(Entry(ids[digest], name, stamp.size, stamp.mtime_ns, stamp.executable, digest))
            sources[ids[digest]] = source
        return entries, sources

    def _log_new_skips(self, skipped: dict[str, str]) -> None:
        new = sorted(skipped.keys() - self._skipped.keys())
        self._skipped = skipped
        for name in new[:_LOGGED_SKIPS]:
            log.warning("not serving %s, which %s", printable(name), skipped[name])
        if len(new) > _LOGGED_SKIPS:
            log.warning("not serving %d more such names", len(new) - _LOGGED_SKIPS)


def _correct(cache: HashCache, source: Source, stop: threading.Event) -> bool:
    """Hash a file again, if the cache has its digest. Returns whether that was wrong."""
    if cached := cache.hash_of(source.name, source.stamp):
        with contextlib.suppress(ChangedError):  # which a scan notices by itself
            if (digest := source.digest(cache.algorithm, stop)) != cached:
                cache.remember(source.name, source.stamp, digest)
                return True
    return False
