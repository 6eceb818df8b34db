"""Finds out what a client already has: the library's content in its folder, under whatever names."""

import hashlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hushcast.content.digests import Algorithm
from hushcast.content.hashes import HashCache
from hushcast.content.sources import LARGEST_CHUNKED_BYTES, Source
from hushcast.content.stamps import mtime_of
from hushcast.protocol.catalogue import Entry

_CACHE_NAME_CHARACTERS = 32
_LEAST_SUSPECT_BYTES = 1 << 24


class Holdings(NamedTuple):
    """The client's files, by its own names. Only those that may be the library's content are hashed."""

    hashes: dict[str, str]
    sources: dict[str, Source]


class HashCaches:
    """A folder's hash caches, each of which is loaded when it is first needed."""

    def __init__(self, folder: Path, home: Path) -> None:
        self.home = home
        self._folder = folder
        self._loaded: dict[Algorithm, HashCache] = {}

    def of(self, algorithm: Algorithm) -> HashCache:
        if algorithm not in self._loaded:
            path = cache_path(self._folder, self.home)
            self._loaded[algorithm] = HashCache(path, algorithm, flush_below=self._folder)
        return self._loaded[algorithm]

    def save_if_worthwhile(self) -> None:
        for cache in self._loaded.values():
            cache.save_if_worthwhile()

    def close(self) -> None:
        """Save them. They may still be used afterwards."""
        for cache in self._loaded.values():
            cache.save()


def cache_path(folder: Path, home: Path) -> Path:
    return home / hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:_CACHE_NAME_CHARACTERS]


def survey(
    files: dict[str, Source],
    catalogue: Sequence[Entry],
    cache: HashCache,
    stop: threading.Event,
    suspects: Sequence[Entry],
) -> Holdings:
    """Hash a folder's files. One of a size that the catalogue lacks is not even read.

    Nor is a large one with the name of one of the `suspects` and another time. A disk image keeps its size
    from version to version, and its chunks will show whether it differs.
    """
    if not catalogue:
        return Holdings({}, files)
    sizes = {entry.size for entry in catalogue}
    sources = {name: source for name, source in files.items() if source.size in sizes}
    for entry in suspects:
        source = (
            sources.get(entry.name) if _LEAST_SUSPECT_BYTES <= entry.size <= LARGEST_CHUNKED_BYTES else None
        )
        if (
            source
            and mtime_of(source.stamp) != entry.mtime_ns
            and not cache.record_of(entry.name, source.stamp)
        ):
            del sources[entry.name]
    hashes = {}
    for entry in catalogue:  # these share the entry's digest, which saves memory
        if (source := sources.get(entry.name)) and cache.shows(entry.name, source.stamp, entry.digest):
            hashes[entry.name] = entry.digest
            del sources[entry.name]
    cache.hash_files(sources, stop)
    cache.save_if_worthwhile()
    digests = {entry.digest: entry.digest for entry in catalogue} if sources else {}
    for name, source in sources.items():
        if digest := cache.hash_of(name, source.stamp):
            hashes[name] = digests.get(digest, digest)
    return Holdings(hashes, files)
