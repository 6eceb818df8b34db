"""What a client already has: the catalogue's files in her folder, found by content."""

import hashlib
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hushcast.protocol.catalogue import Entry
from hushcast.protocol.folders import HashCache, Source, scan


class Holdings(NamedTuple):
    hashes: dict[str, str]  # by her name for the file
    sources: dict[str, Source]  # likewise


def cache_home() -> Path:
    """With the user's other caches, so that her folder holds only what she put there or asked for."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hushcast")


def cache_for(folder: Path, home: Path) -> HashCache:
    return HashCache(home / hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:32])


def survey(folder: Path, catalogue: Sequence[Entry], cache: HashCache, stop: threading.Event) -> Holdings:
    """A file of a size that the catalogue lacks is not even read."""
    files, _ = scan(folder, stop)
    if not stop.is_set():
        cache.forget_all_but(files)
    sizes = {entry.size for entry in catalogue}
    sources = {name: source for name, source in files.items() if source.stamp.size in sizes}
    hashes = cache.hashes(sources, stop, {})
    cache.save()
    return Holdings(hashes, sources)


def bitmap(files: Sequence[int]) -> bytes:
    bits = bytearray(max(files, default=-1) // 8 + 1)
    for file in files:
        bits[file >> 3] |= 1 << (file & 7)
    return bytes(bits)
