"""The files on offer. This is where the server turns names into content.

The folder is scanned again whenever a client browses it, and only new or changed files are hashed.
"""

import asyncio
import itertools
import logging
import os
import threading
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hushcast.concurrency import in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import scan
from hushcast.content.sources import Source
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, is_safe, write_pages
from hushcast.protocol.changes import Fingerprints
from hushcast.protocol.messages import Page
from hushcast.server.scopes import Scope

log = logging.getLogger("hushcast")

_SCAN_WAIT_SECONDS = 2.0  # that a client waits for a scan, before it gets the catalogue as it was
_LOGGED_SKIPS = 5

_ScanResult = asyncio.Future[OSError | InputError | None]


@dataclass(frozen=True)
class Snapshot:
    """The library as one scan found it."""

    entries: list[Entry] = field(default_factory=list)
    sources: dict[int, Source] = field(default_factory=dict)  # by content id
    pages: list[Page] = field(default_factory=list)  # the entries, ready to send
    _parts: dict[Scope, "Snapshot"] = field(default_factory=dict)

    @cached_property
    def sizes(self) -> dict[int, int]:
        return {content: source.stamp.size for content, source in self.sources.items()}

    @cached_property
    def contents(self) -> frozenset[int]:
        return frozenset(self.sources)

    @cached_property
    def _fingerprints(self) -> Fingerprints:
        return Fingerprints(self.entries)

    async def pages_for(self, cached: bytes) -> list[Page]:
        """The pages for a client that has described its cached copy, or has none."""
        if not cached:
            return self.pages
        return await asyncio.to_thread(lambda: self._fingerprints.pages_for(cached))

    async def within(self, scope: Scope | None) -> "Snapshot":
        """The part of the library that a ticket with this scope sees. To it, nothing else exists."""
        if scope is None:
            return self
        if scope not in self._parts:
            self._parts[scope] = await asyncio.to_thread(self._select, scope)
        return self._parts[scope]

    def _select(self, scope: Scope) -> "Snapshot":
        entries = [entry for entry in self.entries if entry.name in scope]
        return Snapshot(
            entries, {entry.id: self.sources[entry.id] for entry in entries}, write_pages(entries)
        )


class Library:
    """Keeps a `snapshot` of the served folder, in which each distinct content has an id."""

    def __init__(self, root: Path, state: Path) -> None:
        self._root, self._state = root, state
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.snapshot = Snapshot()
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
                self.snapshot = await in_thread(self._scan)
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

    def _scan(self, stop: threading.Event) -> Snapshot:
        files, skipped = scan(self._root, stop, leave_out=self._state)
        if len(files) > limits.FILES:
            raise InputError(f"the library holds over {limits.FILES:,} files; serve a part of it")
        for name in [name for name in files if not is_safe(os.fsencode(name))]:
            del files[name]
            skipped[name] = "has a name that clients would refuse"
        if self._has_scanned and files == self._files:
            self._log_new_skips(skipped)
            return self.snapshot
        hashes, changing = self._cache.hash_files(files, stop)
        if not stop.is_set():
            self._cache.forget_all_but(files)
            self._log_new_skips(skipped | changing)
        self._cache.save()
        self._files = {name: files[name] for name in sorted(hashes)}
        return self._number_contents(hashes)

    def _number_contents(self, hashes: dict[str, str]) -> Snapshot:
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
        return Snapshot(entries, sources, write_pages(entries))

    def _log_new_skips(self, skipped: dict[str, str]) -> None:
        new = sorted(skipped.keys() - self._skipped.keys())
        self._skipped = skipped
        for name in new[:_LOGGED_SKIPS]:
            log.warning("not serving %s, which %s", printable(name), skipped[name])
        if len(new) > _LOGGED_SKIPS:
            log.warning("not serving %d more such names", len(new) - _LOGGED_SKIPS)
