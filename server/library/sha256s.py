"""The SHA-256 of the library's content, which is computed only once some client needs it.

Older clients know content by it, and newer ones may have to print it. Whoever asks first has all that
it sees hashed. If only its own files were, another ticket could tell from a delay which files those are.
"""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import chain
from pathlib import Path
from weakref import WeakSet

from hushcast.content.digests import SHA256
from hushcast.content.hashes import HashCache
from hushcast.content.layers import flat
from hushcast.content.sources import Source
from hushcast.server.library.hashing import Hashing
from hushcast.server.library.index import Index
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.library.views import View

_POLL_SECONDS = 0.02


class Sha256s:
    """Hashes the library a second time, in the background."""

    def __init__(self, cache_path: Path, root: Path, index: Index, on_hashed: Callable[[], None]) -> None:
        self._index = index
        self._load_cache = partial(HashCache, cache_path, SHA256, flush_below=root)
        self._on_hashed = on_hashed
        self._hashing: Hashing | None = None  # its cache is loaded at the first use
        self._started_for: WeakSet[Snapshot] = WeakSet()
        self._starting = asyncio.Lock()

    @property
    def caches(self) -> list[HashCache]:
        """Its cache, if that has been loaded."""
        return [self._hashing.cache] if self._hashing else []

    def is_busy_with(self, names: frozenset[str]) -> bool:
        return self._hashing is not None and any(batch.has_any(names) for batch in self._hashing.batches)

    async def start(self, view: View) -> None:
        """Begin to hash the contents of a view that have no SHA-256 yet.

        In a scope, every duplicate is hashed. One that was passed over would show that it has a copy outside.
        """
        hashing = await self._loaded()
        snapshot = view.snapshot
        whole = self._index.whole.snapshot
        borders = self._index.borders

        def choose_batch() -> dict[str, Source]:
            hashing.cache.forget_all_but(flat(whole.files))
            in_scopes = filter(borders.zone_of, flat(snapshot.files)) if borders.paths else ()
            return hashing.unclaimed(chain(snapshot.sources.values(), map(snapshot.source_of, in_scopes)))

        async with self._starting:
            if snapshot not in self._started_for:
                hashing.unreadable.clear()
                await hashing.start(await asyncio.to_thread(choose_batch), borders)
                self._started_for.add(snapshot)
        if view.scope and hashing.batches:
            hashing.awaited(await asyncio.to_thread(frozenset, snapshot.files), view.scope)

    async def wait_for(self, sources: Iterable[Source], seconds: float = math.inf) -> None:
        """Until these have been hashed, or have failed to be."""
        hashing = await self._loaded()
        deadline = time.monotonic() + seconds
        for source in sources if hashing.batches else ():
            while not hashing.cache.record_of(source.name, source.stamp):
                if not any(source.name in batch.files for batch in hashing.batches):
                    break
                if time.monotonic() > deadline:
                    return
                await asyncio.sleep(_POLL_SECONDS)

    async def known(self, visible: Snapshot, contents: Collection[int]) -> dict[int, str]:
        """By id, the SHA-256 of those of the contents that have been hashed."""
        cache = (await self._loaded()).cache

        def look_up() -> dict[int, str]:
            sources = ((content, visible.sources.get(content)) for content in contents)
            found = ((content, cache.hash_of(each.name, each.stamp)) for content, each in sources if each)
            return {content: digest for content, digest in found if digest}

        return await asyncio.to_thread(look_up)

    async def revision(self) -> int:
        """A number that grows whenever more is `known`."""
        return (await self._loaded()).cache.revision

    async def close(self) -> None:
        if self._hashing:
            await self._hashing.close()

    async def _loaded(self) -> Hashing:
        if self._hashing is None:
            cache = await asyncio.to_thread(self._load_cache)
            self._hashing = self._hashing or Hashing(cache, lambda _: self._on_hashed())
        return self._hashing
