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
from hushcast.protocol.catalogue import Entry

_CACHE_NAME_CHARACTERS = 32
_LEAST_SUSPECT_BYTES = 1 << 24


class Holdings(NamedTuple):
    """The client's files, by its own names. Only those that may be the library's content are hashed."""

    hashes: dict[str, str]
    sources: dict[str, Source]


def cache_home() -> Path:
    """Where hashes and catalogues are cached: with the user's other caches, out of the folder."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hushcast")


def cache_for(folder: Path, home: Path, algorithm: Algorithm) -> HashCache:
    return HashCache(cache_path(folder, home), algorithm, flush_below=folder)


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
    if not stop.is_set():
        cache.forget_all_but(files)
    sizes = {entry.size for entry in catalogue}
    sources = {name: source for name, source in files.items() if source.stamp.size in sizes}
    for entry in suspects:
        source = (
            sources.get(entry.name) if _LEAST_SUSPECT_BYTES <= entry.size <= LARGEST_CHUNKED_BYTES else None
        )
        if source and source.stamp.mtime_ns != entry.mtime_ns and not cache.knows(entry.name, source.stamp):
            del sources[entry.name]
    cache.hash_files(sources, stop)
    cache.save()
    return Holdings(cache.hashes_of(sources), files)
