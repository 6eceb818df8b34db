"""The files on offer. The folder is scanned again whenever a client browses it."""

import asyncio
import logging
import os
import threading
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, is_safe, write_pages
from hushcast.protocol.folders import HashCache, Source, in_thread, scan
from hushcast.protocol.messages import Page

log = logging.getLogger("hushcast")

_PATIENCE = 2.0  # seconds that a client waits for a scan, before she gets the catalogue as it was


@dataclass(frozen=True)
class Snapshot:
    entries: list[Entry] = field(default_factory=list)
    sources: dict[int, Source] = field(default_factory=dict)  # by id
    pages: list[Page] = field(default_factory=list)  # empty until the first scan has ended

    @cached_property
    def sizes(self) -> dict[int, int]:
        return {file: source.stamp.size for file, source in self.sources.items()}


class Library:
    def __init__(self, root: Path, state: Path) -> None:
        self._root, self._state = root, state
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self._cache = HashCache(state / "hashes")
        self._ids: dict[str, int] = {}  # by SHA-256
        self._next_id = 0
        self._files: dict[str, Source] = {}
        self._skipped: dict[str, str] = {}
        self._asked = asyncio.Event()
        self._next_scan: asyncio.Future[OSError | InputError | None] | None = None
        self.snapshot = Snapshot()

    async def run(self) -> None:
        """Scan whenever someone has asked since the last scan began. They share the result."""
        while await self._asked.wait():
            self._asked.clear()
            done, self._next_scan = self._next_scan, None
            assert done
            try:
                self.snapshot = await in_thread(self._scan)
                done.set_result(None)
            except (OSError, InputError) as error:
                done.set_result(error)

    async def current(self, *, fresh: bool) -> Snapshot:
        """Without `fresh`, a large new file that is still being hashed holds nobody up."""
        done = self._next_scan = self._next_scan or asyncio.get_running_loop().create_future()
        self._asked.set()
        await asyncio.wait([done], timeout=_PATIENCE if self.snapshot.pages and not fresh else None)
        if done.done() and (error := done.result()):
            raise error
        return self.snapshot

    def _scan(self, stop: threading.Event) -> Snapshot:
        files, skipped = scan(self._root, stop, leave_out=self._state)
        if len(files) > limits.FILES:
            raise InputError(f"the library holds over {limits.FILES:,} files; serve a part of it")
        for name in [name for name in files if not is_safe(os.fsencode(name))]:
            del files[name]
            skipped[name] = "has a name that clients would refuse"
        if self.snapshot.pages and files == self._files:
            self._warn(skipped)
            return self.snapshot
        hashes = self._cache.hashes(files, stop, skipped)
        if not stop.is_set():
            self._cache.forget_all_but(files)
            self._warn(skipped)
        self._cache.save()
        self._files = {name: files[name] for name in sorted(hashes)}
        ids: dict[str, int] = {}
        entries, sources = [], {}
        for name, source in self._files.items():
            sha256, stamp = hashes[name], source.stamp
            if sha256 not in ids:
                ids[sha256] = self._ids.get(sha256, self._next_id)
                self._next_id = max(self._next_id, ids[sha256] + 1)
            entries.append(Entry(ids[sha256], name, stamp.size, stamp.mtime_ns, stamp.executable, sha256))
            sources[ids[sha256]] = source
        self._ids = ids
        return Snapshot(entries, sources, write_pages(entries))

    def _warn(self, skipped: dict[str, str]) -> None:
        new = sorted(skipped.keys() - self._skipped.keys())
        self._skipped = skipped
        for name in new[:5]:
            log.warning("not serving %s, which %s", printable(name), skipped[name])
        if len(new) > 5:
            log.warning("not serving %d more such names", len(new) - 5)
