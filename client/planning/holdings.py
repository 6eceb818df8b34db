"""Finds out which bytes a folder's files have, reading as few of them as it can."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from hushcast.client.planning.plan import Holdings, LocalTree
from hushcast.client.planning.target import Target
from hushcast.content.digests import Algorithm
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import Scan
from hushcast.content.sources import LARGEST_CHUNKED_BYTES, Source
from hushcast.content.stamps import fields_of, mtime_of
from hushcast.protocol.catalogue import Entry

_CACHE_NAME_CHARACTERS = 32
_LEAST_SUSPECT_BYTES = 1 << 24


class HashCaches:
    """A folder's hash caches, each of which is loaded when it is first needed."""

    def __init__(self, folder: Path, home: Path) -> None:
        self._folder = folder
        self._home = home
        self._loaded: dict[Algorithm, HashCache] = {}

    def of(self, algorithm: Algorithm) -> HashCache:
        if algorithm not in self._loaded:
            path = cache_path(self._folder, self._home)
            self._loaded[algorithm] = HashCache(path, algorithm, flush_below=self._folder)
        return self._loaded[algorithm]

    def close(self) -> None:
        """Save them. They may still be used afterwards."""
        for cache in self._loaded.values():
            cache.save()


def cache_path(folder: Path, home: Path, spell: Callable[[Path], str] = os.path.realpath) -> Path:
    return home / hashlib.sha256(os.fsencode(spell(folder))).hexdigest()[:_CACHE_NAME_CHARACTERS]


def survey(
    target: Target, local: LocalTree, cache: HashCache, stop: threading.Event, *, will_compare: bool
) -> Holdings:
    """Hash the files that the cache does not know. One of a size that the library lacks is not even read.

    With `will_compare`, a large file with another time than the library's counts as missing without being
    read. A disk image keeps its size from version to version, and its chunks will show whether it differs.
    """
    found = local.scan
    ours = found.files
    _forget_files_that_are_gone(target, ours, cache)
    doubtful = _find_doubtful(target.files.values(), target, found, cache)
    present = {entry.name: entry for entry in doubtful if entry.name in ours}
    suspects = {name for name, entry in present.items() if will_compare and _is_suspect(entry, ours[name])}
    of_same_size = (name for name, entry in present.items() if ours[name].size == entry.size)
    cache.hash_files({name: ours[name] for name in of_same_size if name not in suspects}, stop)

    holdings = Holdings([], [], {})
    for entry in _find_doubtful(doubtful, target, found, cache) if present else doubtful:
        is_right = entry.name in present and cache.shows(entry.name, ours[entry.name].stamp, entry.digest)
        (holdings.altered if is_right else holdings.missing).append(entry)
    if not holdings.missing:
        return holdings

    others = [
        *local.strays,
        *(each.name for each in holdings.missing if each.name in ours),
    ]
    sizes = {entry.size for entry in target.library.files.values()} if others else ()
    useful = {name: ours[name] for name in sorted(others) if ours[name].size in sizes}
    cache.hash_files({name: source for name, source in useful.items() if name not in suspects}, stop)
    for name, source in useful.items():
        if digest := cache.hash_of(name, source.stamp):
            holdings.hashes[name] = digest
    return holdings


def _forget_files_that_are_gone(target: Target, ours: Mapping[str, Source], cache: HashCache) -> None:
    if target.only is None:
        cache.forget_all_but(ours)
    for name in target.only or ():
        if name not in ours:
            cache.forget(name)


def _find_doubtful(entries: Iterable[Entry], target: Target, found: Scan, cache: HashCache) -> list[Entry]:
    """Those of the target's files that the scan and the cache do not show to be just as wanted."""
    ours, doubtful = found.files, []
    # A file has a node only if its mode is unusual.
    nodes = found.nodes.items() ^ target.nodes.items() if target.policy.is_mirror else ()
    with_other_node = {name for name, _ in nodes}
    for entry in entries:
        if source := ours.get(name := entry.name):
            _, mtime_ns, _, _, executable = fields_of(source.stamp)
            if (
                mtime_ns == entry.mtime_ns
                and executable == entry.executable
                and name not in with_other_node
                and cache.shows(name, source.stamp, entry.digest)
            ):
                continue
        doubtful.append(entry)
    return doubtful


def _is_suspect(entry: Entry, source: Source) -> bool:
    is_large = _LEAST_SUSPECT_BYTES <= entry.size <= LARGEST_CHUNKED_BYTES
    return is_large and mtime_of(source.stamp) != entry.mtime_ns
