"""Keeps track of a download's basis files: the older versions from which new files reuse chunks."""

import contextlib
import threading
from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from hushcast.client.planning.plan import Plan
from hushcast.client.planning.versions import LEAST_BYTES, find_older_versions
from hushcast.content.sources import LARGEST_CHUNKED_BYTES, ChangedError, Source
from hushcast.content.stamps import Stamp
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry

if TYPE_CHECKING:  # these need numpy, which is loaded only once there is an older version
    from hushcast.client.storage.reused_spans import ReusedSpans
    from hushcast.content.chunk_cache import ChunkCache
    from hushcast.content.chunks import Keys

_MOST_TARGETS = limits.WANTS  # whose chunk lists one message can ask for
MOST_GAPS = limits.WANTS // 2  # that reused spans may leave in all files together


class BasisFiles:
    """Finds a basis file for each lacking file, the target, and works out which chunks the two share.

    Content goes by its digest. It touches the disk, so call it in a thread, and in only one at a time.
    """

    def __init__(self, cache_home: Path) -> None:
        self._cache_home = cache_home
        self._bases: dict[Entry, Source | None] = {}
        self._basis_keys: dict[Entry, Keys] = {}
        self._distrusted: set[str] = set()
        self.reused: dict[str, ReusedSpans] = {}
        self.may_be_up_to_date = False  # some basis file was not shown to differ from its target

    @cached_property
    def _cache(self) -> "ChunkCache":
        from hushcast.content.chunk_cache import ChunkCache

        return ChunkCache(self._cache_home / "chunks")

    @property
    def targets(self) -> list[Entry]:
        """A file for each content that seems to have an older version."""
        return list(self._bases)

    def find(self, lacking: Sequence[Entry], plan: Plan, deleted: Collection[str]) -> None:
        """Start anew, with the files of the plan's folder that have not been `deleted`."""
        files, older = plan.local.scan.files, {}
        if files and any(entry.size >= LEAST_BYTES for entry in lacking):
            stamps = {name: source.stamp for name, source in files.items() if name not in deleted}
            older = find_older_versions(lacking, stamps, plan.current_files())
        one_for_each = {entry.digest: entry for entry in lacking if entry.name in older}
        one_for_each = dict(islice(one_for_each.items(), _MOST_TARGETS))
        self._bases = {
            entry: files[older[entry.name]]
            for digest, entry in one_for_each.items()
            if digest not in self._distrusted
            and max(entry.size, files[older[entry.name]].size) <= LARGEST_CHUNKED_BYTES
        }
        self._basis_keys = {}
        self.reused = {}

    def look_for_zeros(self, lacking: Sequence[Entry]) -> None:
        """Make these files targets even with no basis file. Their chunk lists show how much is zeros."""
        covered = {entry.digest for entry in self._bases} | self._distrusted
        for entry in lacking:
            if len(self._bases) >= _MOST_TARGETS:
                break
            if entry.digest not in covered and LEAST_BYTES <= entry.size <= LARGEST_CHUNKED_BYTES:
                self._bases[entry] = None

    def cut_into_chunks(self, stop: threading.Event) -> None:
        for entry, basis in self._bases.items():
            if basis:
                with contextlib.suppress(ChangedError):
                    self._basis_keys[entry] = self._cache.keys_of(basis, entry.size, stop)

    def match(self, lists: Sequence["Keys"]) -> None:
        """Work out the reused spans, from the server's chunk list for each of the targets."""
        from hushcast.client.storage.reused_spans import ReusedSpans

        self.may_be_up_to_date = False
        all_bytes = sum(entry.size for entry in self._bases)
        for (entry, basis), keys in zip(self._bases.items(), lists, strict=True):
            basis_keys = self._basis_keys.pop(entry, None) if basis else keys[:0]
            if basis_keys is None or not len(keys):
                self.may_be_up_to_date |= basis is not None
            else:
                self.may_be_up_to_date |= keys.tobytes() == basis_keys.tobytes()
                most_gaps = max(1, MOST_GAPS * entry.size // all_bytes)
                self.reused[entry.digest] = ReusedSpans(basis, basis_keys, keys, most_gaps)

    def on_wrong_hash(self, digest: str) -> None:
        """Two chunks may have had the same key, so this content reuses nothing from now on."""
        if self.reused.pop(digest, None):
            self._distrusted.add(digest)

    def on_installed(self, entry: Entry, stamp: Stamp) -> None:
        """The file's own chunk list is known, so it need not be cut when it is the older version."""
        if (reused := self.reused.get(entry.digest)) is not None:
            self._cache.remember(stamp, entry.size, reused.keys)
