"""The files on offer. This is where the server turns names into content.

All of the folder is scanned for a client that has just connected. Otherwise a scan goes only where the
watcher has seen a change. Only new or changed files are hashed. A file that is still being written or hashed
holds no scan up: it is in the snapshot as `unready`.
"""

import asyncio
import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hushcast.concurrency import in_thread
from hushcast.content.digests import BLAKE3
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import UNREADABLE, UNREADY, Node
from hushcast.content.sources import ChangedError, Source
from hushcast.content.stamps import STAMP_BYTES
from hushcast.errors import InputError, printable
from hushcast.protocol.excludes import Excludes
from hushcast.server.library.content_ids import ContentIds
from hushcast.server.library.files import File
from hushcast.server.library.hashing import Hashing
from hushcast.server.library.history import History
from hushcast.server.library.looking import Findings, Hints, Looker
from hushcast.server.library.sha256s import Sha256s
from hushcast.server.library.snapshot import DIGEST_PREFIX, Difference, Snapshot
from hushcast.server.library.stray_tickets import stray_tickets

log = logging.getLogger("hushcast")

_LOGGED_SKIPS = 5


@dataclass
class PendingScan:
    """A scan that has been asked for. With no `hints`, it is of everything."""

    hints: Hints | None
    error: asyncio.Future[OSError | InputError | None]
    began_at: float = math.inf

    async def wait(self) -> None:
        if error := await asyncio.shield(self.error):
            raise error


class Library:
    """Keeps a `snapshot` of the served folder, in which each distinct content has an id."""

    def __init__(self, root: Path, state: Path, excludes: Excludes) -> None:
        self.root = root
        self.state = state
        self.excludes = excludes
        if root.resolve().is_relative_to(state.resolve()):
            raise InputError("the library would give away the state folder; keep the state somewhere else")
        self.snapshot = Snapshot(os.fspath(root))
        self.history = History()
        self.hashing = Hashing(HashCache(state / "hashes", BLAKE3))
        self.sha256s = Sha256s(state / "hashes")
        self.listing_seconds = 0.0  # of processor time that the last scan of everything took, without hashing
        self.ids = ContentIds()
        self._looker = Looker(root, state, excludes)
        self._skipped: dict[str, str] = {}  # the files that the snapshot leaves out
        self._corrected: set[str] = set()  # the files whose hashes are wrong in the snapshot
        self._last_scan_failed = False
        self._running_scan: PendingScan | None = None
        self._next_scan: PendingScan | None = None
        self._scans_asked_for: asyncio.Queue[PendingScan] = asyncio.Queue()

    async def run(self) -> None:
        """Scan whenever someone has asked since the last scan began. They share the result."""
        try:
            while True:
                pending = await self._scans_asked_for.get()
                pending.began_at = time.monotonic()
                self._running_scan, self._next_scan = pending, None
                try:
                    await self._scan(None if self._last_scan_failed else pending.hints)
                    pending.error.set_result(None)
                except (OSError, InputError) as error:
                    pending.error.set_result(error)
                except MemoryError:
                    pending.error.set_result(OSError("the server is out of memory"))
                self._running_scan = None
                self._last_scan_failed = pending.error.result() is not None
        finally:
            await self.hashing.close()
            await self.sha256s.close()

    def ask_for_scan(self, hints: Hints | None = None) -> PendingScan:
        """A scan that begins after this call."""
        if self._next_scan is None:
            self._next_scan = PendingScan(hints, asyncio.get_running_loop().create_future())
            self._scans_asked_for.put_nowait(self._next_scan)
        else:
            earlier = self._next_scan.hints
            self._next_scan.hints = None if earlier is None or hints is None else earlier.union(hints)
        return self._next_scan

    def whole_scan_since(self, moment: float) -> PendingScan | None:
        """The scan that is running, if it is of everything and began after this moment."""
        scan = self._running_scan
        return scan if scan and scan.hints is None and scan.began_at > moment else None

    async def rescan(
        self,
        hints: Hints | None = None,
        *,
        settled: bool = False,
        fresh: bool = False,
        begun: PendingScan | None = None,
    ) -> Snapshot:
        """The library as it is now, given that it has changed only where the `hints` say.

        With `settled`, files that were written a moment ago get the time to show that they are finished. With
        `fresh`, new files are waited for however long they take to hash. A scan may have `begun` already.
        """
        await (begun or self.ask_for_scan(hints)).wait()
        if settled and (seconds := self.hashing.seconds_until_quiet) > 0:
            await asyncio.sleep(seconds)
            await self.ask_for_scan(hints).wait()
        if fresh and self.snapshot.named("unready"):
            await self.hashing.wait_for_batches()
            await self.ask_for_scan(hints).wait()
        return self.snapshot

    def is_readable(self) -> bool:
        """Whether the folder is there, and its last scan succeeded. This touches the disk."""
        return not self._last_scan_failed and os.access(os.path.join(self.root, ""), os.R_OK | os.X_OK)

    def correct_hashes(self, contents: Collection[int], stop: threading.Event) -> list[Source]:
        """Hash these contents again, in a thread. Returns the files that differ; the next scan has those.

        A file that is written through `mmap` may keep its stamp, and so its cached hash.
        """
        snapshot, corrected = self.snapshot, []
        for source in (snapshot.source_of(name) for each in contents for name in snapshot.names.of(each)):
            differs = [_correct(cache, source, stop) for cache in (self.hashing.cache, *self.sha256s.caches)]
            if any(differs):
                log.warning("%s has changed though its times have not", printable(source.name))
                self._corrected.add(source.name)
                corrected.append(source)
        return corrected

    async def has_digest(self, visible: Snapshot, digest: str | None) -> bool:
        """Whether a part of the library is still what had this digest, which may be from version 0.2.0."""
        if digest and not digest.startswith(DIGEST_PREFIX):
            return digest == await (await self.sha256s.view_of(visible)).older_digest()
        return digest == await visible.digest()

    async def _scan(self, hints: Hints | None) -> None:
        corrected = self._corrected.copy()
        findings = await in_thread(partial(self._look, hints if self.snapshot.number else None, corrected))
        files = findings.found.files
        unreadable = await self.hashing.hash_briefly(
            await asyncio.to_thread(self.hashing.choose_batch, files)
        )
        self._log_new_skips(findings.found.skipped | unreadable, findings.is_whole)
        snapshot, changed = await asyncio.to_thread(self._take_snapshot, findings, unreadable, corrected)
        if snapshot is not self.snapshot:
            self.history.add(snapshot.number, changed)
        self.snapshot = snapshot
        self._corrected -= corrected

    def _look(self, hints: Hints | None, corrected: Collection[str], stop: threading.Event) -> Findings:
        started = time.thread_time()
        findings = self._looker.look(self.snapshot, hints, corrected, stop)
        if findings.is_whole:
            self.listing_seconds = time.thread_time() - started
        return findings

    def _take_snapshot(
        self, findings: Findings, unreadable: Collection[str], corrected: Collection[str]
    ) -> tuple[Snapshot, set[str]]:
        """The library with the hashes that are known by now, and the names that clients see changed."""
        self._tidy_cache(findings)
        earlier, difference = self.snapshot, self._difference(findings, unreadable)
        if not corrected and difference == ({}, {}, earlier.excluded, earlier.unsendable):
            return earlier, set()
        later = earlier.changed(difference, earlier.number + 1)
        _warn_of_tickets(later, difference.files)
        if not earlier.number:
            return later, set()
        replaced = [earlier.files[name] for name in difference.files if name in earlier.files]
        self.ids.retire(
            {file.content_hash for file in replaced if file.id not in later.names}, earlier.number
        )
        return later, {
            *difference.nodes,
            *(name for name in difference.files if _differs(name, earlier, later)),
        }

    def _difference(self, findings: Findings, unreadable: Collection[str]) -> Difference:
        """It empties the findings' files, whose memory the snapshot can then use."""
        earlier, found = self.snapshot, findings.found
        nodes: dict[str, Node | None] = dict.fromkeys(findings.gone) | found.nodes
        files: dict[str, File | None] = {name: None for name in nodes if name in earlier.files}
        records = {}
        for name in sorted(found.files):  # ids that follow the names make the catalogue shorter
            if record := self.hashing.cache.record_of(name, found.files.pop(name).stamp):
                records[name] = record
                if name in earlier.nodes:
                    nodes.setdefault(name, None)
            else:
                nodes[name] = UNREADABLE if name in unreadable else UNREADY
                if name in earlier.files:
                    files[name] = None
        ids = self.ids.assign((record[STAMP_BYTES:] for record in records.values()), earlier.number)
        files.update(zip(records, map(File, ids, records.values()), strict=True))
        nodes = {name: node for name, node in nodes.items() if node != earlier.nodes.get(name)}
        return Difference(files, nodes, findings.excluded, findings.unsendable)

    def _tidy_cache(self, findings: Findings) -> None:
        cache, found = self.hashing.cache, findings.found
        if not self.snapshot.number:
            cache.forget_all_but(found.files)
        for name in (*findings.gone, *found.nodes):
            if name not in found.files:
                cache.forget(name)
        if findings.is_whole:
            cache.save()
        else:
            cache.save_if_worthwhile()

    def _log_new_skips(self, skipped: dict[str, str], is_whole: bool) -> None:
        new = sorted(name for name in skipped if name not in self._skipped)
        if is_whole:
            self._skipped = {}
        self._skipped |= skipped
        for name in new[:_LOGGED_SKIPS]:
            log.warning("not serving %s, which %s", printable(name), skipped[name])
        if len(new) > _LOGGED_SKIPS:
            log.warning("not serving %d more such names", len(new) - _LOGGED_SKIPS)


def _warn_of_tickets(snapshot: Snapshot, files: Mapping[str, File | None]) -> None:
    if found := stray_tickets(snapshot, files):
        log.warning(
            "the library holds a ticket that clients can fetch and use, in %s%s; move or exclude it",
            ", ".join(map(printable, found[:_LOGGED_SKIPS])),
            " and others" if len(found) > _LOGGED_SKIPS else "",
        )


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
    before, after = earlier.files.get(name), later.files.get(name)
    return not (before and after and before.as_entry(name, BLAKE3) == after.as_entry(name, BLAKE3))
