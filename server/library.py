"""The files on offer. This is where the server turns names into content.

The folder is scanned whenever a client browses it or a watcher asks. Only new or changed files are hashed.
"""

import asyncio
import itertools
import logging
import os
import threading
import time
from pathlib import Path

from hushcast.concurrency import in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import ROOT, UNREADABLE, Node, scan
from hushcast.content.sources import Source
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, is_safe
from hushcast.server.history import History
from hushcast.server.snapshot import Snapshot

log = logging.getLogger("hushcast")

_SCAN_WAIT_SECONDS = 2.0  # that a client waits for a scan, before it gets the catalogue as it was
_LOGGED_SKIPS = 5

_ScanResult = asyncio.Future[OSError | InputError | None]


class Library:
    """Keeps a `snapshot` of the served folder, in which each distinct content has an id."""

    def __init__(self, root: Path, state: Path) -> None:
        self.root, self._state = root, state
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.snapshot = Snapshot()
        self.history = History()
        self.listing_seconds = 0.0  # of processor time that the last scan took, without hashing
        self._has_scanned = False
        self._cache = HashCache(state / "hashes")
        self._ids: dict[str, int] = {}  # by SHA-256
        self._unused_ids = itertools.count()
        self._files: dict[str, Source] = {}  # those in the snapshot
        self._skipped: dict[str, str] = {}  # likewise, those left out
        self._next_scan: _ScanResult | None = None
        self._scans_asked_for: asyncio.Queue[_ScanResult] = asyncio.Queue()

    async def run(self) -> None:
        """Scan whenever someone has asked since the last scan began. They share the result."""
        while True:
            result = await self._scans_asked_for.get()
            self._next_scan = None
            try:
                snapshot, changed = await in_thread(self._scan)
                if snapshot is not self.snapshot:
                    self.history.add(snapshot.number, changed)
                self.snapshot = snapshot
                self._has_scanned = True
                result.set_result(None)
            except (OSError, InputError) as error:
                result.set_result(error)

    async def rescan(self, *, fresh: bool) -> Snapshot:
        """The library as it is now. Without `fresh`, a large file that is being hashed holds nobody up."""
        if self._next_scan is None:
            self._next_scan = asyncio.get_running_loop().create_future()
            self._scans_asked_for.put_nowait(self._next_scan)
        result = self._next_scan
        await asyncio.wait([result], timeout=_SCAN_WAIT_SECONDS if self._has_scanned and not fresh else None)
        if result.done() and (error := result.result()):
            raise error
        return self.snapshot

    def _scan(self, stop: threading.Event) -> tuple[Snapshot, set[str]]:
        """The library as it is now, and the names that have changed."""
        started = time.thread_time()
        files, skipped, nodes = scan(self.root, stop, leave_out=self._state)
        if max(len(files), len(nodes)) > limits.FILES:
            raise InputError(f"the library holds over {limits.FILES:,} files or folders; serve a part of it")
        for name in [name for name in {*files, *nodes} - {ROOT} if not is_safe(os.fsencode(name))]:
            files.pop(name, None)
            nodes.pop(name, None)
            skipped[name] = "has a name that clients would refuse"
        is_unchanged = self._has_scanned and files == self._files and nodes == self.snapshot.nodes
        self.listing_seconds = time.thread_time() - started
        if is_unchanged:
            self._log_new_skips(skipped)
            return self.snapshot, set()
        hashes, changing = self._cache.hash_files(files, stop)
        if not stop.is_set():
            self._cache.forget_all_but(files)
            self._log_new_skips(skipped | changing)
        self._cache.save()
        self._files = {name: files[name] for name in sorted(hashes)}
        snapshot = self._number_contents(
            hashes, nodes | dict.fromkeys(files.keys() - hashes.keys(), UNREADABLE)
        )
        return snapshot, snapshot.names_changed_since(self.snapshot) if self._has_scanned else set()

    def _number_contents(self, hashes: dict[str, str], nodes: dict[str, Node]) -> Snapshot:
        """Content keeps its id for as long as it stays in the library, and no id is given twice."""
        ids: dict[str, int] = {}
        entries, sources = [], {}
        for name, source in self._files.items():
            sha256, stamp = hashes[name], source.stamp
            if sha256 not in ids:
                ids[sha256] = self._ids[sha256] if sha256 in self._ids else next(self._unused_ids)
            entries.append(Entry(ids[sha256], name, stamp.size, stamp.mtime_ns, stamp.executable, sha256))
            sources[ids[sha256]] = source
        self._ids = ids
        return Snapshot(self.snapshot.number + 1, entries, nodes, sources)

    def _log_new_skips(self, skipped: dict[str, str]) -> None:
        new = sorted(skipped.keys() - self._skipped.keys())
        self._skipped = skipped
        for name in new[:_LOGGED_SKIPS]:
            log.warning("not serving %s, which %s", printable(name), skipped[name])
        if len(new) > _LOGGED_SKIPS:
            log.warning("not serving %d more such names", len(new) - _LOGGED_SKIPS)
