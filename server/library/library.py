"""The files on offer. This is where the server turns names into content.

The folder is scanned whenever a client browses it or a watcher asks. Only new or changed files are hashed. A
file that is still being written or hashed holds no scan up: it is in the snapshot as `unready`.
"""

import asyncio
import logging
import os
import threading
import time
from pathlib import Path

from hushcast.concurrency import in_thread
from hushcast.content.scanning import ROOT, UNREADABLE, UNREADY, Node, Scan, scan
from hushcast.content.sources import Source
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, is_safe
from hushcast.server.library.content_ids import ContentIds
from hushcast.server.library.hashing import Hashing
from hushcast.server.library.history import History
from hushcast.server.library.snapshot import Snapshot

log = logging.getLogger("hushcast")

_LOGGED_SKIPS = 5

_ScanResult = asyncio.Future[OSError | InputError | None]


class Library:
    """Keeps a `snapshot` of the served folder, in which each distinct content has an id."""

    def __init__(self, root: Path, state: Path) -> None:
        self.root = root
        self._state = state
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.snapshot = Snapshot()
        self.history = History()
        self.hashing = Hashing(state / "hashes")
        self.listing_seconds = 0.0  # of processor time that the last scan took, without hashing
        self.ids = ContentIds()
        self._files: dict[str, Source] = {}  # those in the snapshot
        self._skipped: dict[str, str] = {}  # likewise, those left out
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
        finally:
            await self.hashing.close()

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

    async def _await_scan(self) -> None:
        if self._next_scan is None:
            self._next_scan = asyncio.get_running_loop().create_future()
            self._scans_asked_for.put_nowait(self._next_scan)
        if error := await asyncio.shield(self._next_scan):
            raise error

    async def _scan(self) -> None:
        found = await in_thread(self._list)
        if found is None:
            return
        batch = await asyncio.to_thread(self.hashing.choose_batch, found.files)
        unreadable = await self.hashing.start_batch(batch)
        snapshot, changed = await asyncio.to_thread(self._take_snapshot, found, unreadable)
        if snapshot is not self.snapshot:
            self.history.add(snapshot.number, changed)
        self.snapshot = snapshot

    def _list(self, stop: threading.Event) -> Scan | None:
        """What the folder holds that can be served, or None if the snapshot still says so."""
        started = time.thread_time()
        found = files, skipped, nodes = scan(self.root, stop, leave_out=self._state)
        if max(len(files), len(nodes)) > limits.FILES:
            raise InputError(f"the library holds over {limits.FILES:,} files or folders; serve a part of it")
        for name in [name for name in {*files, *nodes} - {ROOT} if not is_safe(os.fsencode(name))]:
            files.pop(name, None)
            nodes.pop(name, None)
            skipped[name] = "has a name that clients would refuse"
        for name in [name for name, source in files.items() if source.stamp.size > limits.ROUND_BYTES]:
            del files[name]
            nodes[name], skipped[name] = UNREADABLE, f"is over {limits.ROUND_BYTES >> 40} TiB"
        is_unchanged = files == self._files and nodes == self.snapshot.nodes
        self.listing_seconds = time.thread_time() - started
        if is_unchanged:
            self._log_new_skips(skipped)
        return None if is_unchanged else found

    def _take_snapshot(self, found: Scan, unreadable: dict[str, str]) -> tuple[Snapshot, set[str]]:
        """The library with the hashes that are known by now, and the names that have changed."""
        cache, earlier = self.hashing.cache, self.snapshot
        hashes = cache.hashes_of(found.files)
        cache.forget_all_but(found.files)
        cache.save()
        self._log_new_skips(found.skipped | unreadable)
        files = {name: found.files[name] for name in sorted(hashes)}
        nodes = found.nodes | {
            name: UNREADABLE if name in unreadable else UNREADY for name in found.files.keys() - hashes.keys()
        }
        if files == self._files and nodes == earlier.nodes:
            return earlier, set()
        self._files = files
        snapshot = self._number_contents(hashes, nodes)
        return snapshot, snapshot.names_changed_since(earlier) if earlier.number else set()

    def _number_contents(self, hashes: dict[str, str], nodes: dict[str, Node]) -> Snapshot:
        ids = self.ids.assign([hashes[name] for name in self._files], self.snapshot.number)
        entries, sources = [], {}
        for name, source in self._files.items():
            sha256, stamp = hashes[name], source.stamp
            entries.append(Entry(ids[sha256], name, stamp.size, stamp.mtime_ns, stamp.executable, sha256))
            sources[ids[sha256]] = source
        return Snapshot(self.snapshot.number + 1, entries, nodes, sources)

    def _log_new_skips(self, skipped: dict[str, str]) -> None:
        new = sorted(skipped.keys() - self._skipped.keys())
        self._skipped = skipped
        for name in new[:_LOGGED_SKIPS]:
            log.warning("not serving %s, which %s", printable(name), skipped[name])
        if len(new) > _LOGGED_SKIPS:
            log.warning("not serving %d more such names", len(new) - _LOGGED_SKIPS)
