"""Guesses, by names alone, which of a client's files is an older version of one that it lacks.

A wrong guess costs a chunk list, which is a thousandth of the file, and the time to cut both files.
"""

import bisect
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from hushcast.content.stamps import Stamp, mtime_of, size_of
from hushcast.protocol.catalogue import Entry

LEAST_BYTES = 1 << 14  # a smaller file is a chunk or two
_LARGE_BYTES = 1 << 22  # from here on, a wilder guess is worth its cost
_MOST_SIZE_FACTOR = 4  # between a file and its older version under another name
_NEIGHBOURS = 16  # that are compared, to either side of a name
# A hash, or a version such as 7, 2.3.1, 1.0rc2 or 2026-12-18.
_VERSION = re.compile(r"[0-9a-f]*[0-9][0-9a-f]{6,}|[0-9a-f]{6,}[0-9][0-9a-f]*|\d+(?:[._+-]?(?:rc|[ab])?\d+)*")


def _without_versions(name: str) -> str:
    return _VERSION.sub("#", name)


def _in_renamed_folder(name: str) -> str:
    folder, leaf = posixpath.split(name)
    return f"{_without_versions(folder)}/{leaf}"


def _suffix(name: str) -> str:
    return posixpath.splitext(name)[1]


class _Likeness(NamedTuple):
    """A way in which two names may be alike: they have the same `key`."""

    key: Callable[[str], str]
    least_bytes: int
    # A file that the library still has under a like name is more often a sibling, such as another shard.
    least_bytes_if_current: float


_LIKENESSES = (
    _Likeness(_in_renamed_folder, LEAST_BYTES, LEAST_BYTES),
    _Likeness(_without_versions, LEAST_BYTES, _LARGE_BYTES),
    _Likeness(posixpath.basename, LEAST_BYTES, _LARGE_BYTES),
    _Likeness(_suffix, _LARGE_BYTES, float("inf")),
)


def find_older_versions(
    lacking: Sequence[Entry], files: Mapping[str, Stamp], current: Collection[str]
) -> dict[str, str]:
    """For some of the lacking files, by name, the name of one of the client's `files` to build it from.

    The `current` ones are as the library has them now.
    """
    usable = {name: stamp for name, stamp in files.items() if size_of(stamp) >= LEAST_BYTES}
    if not usable:
        return {}
    found = {
        entry.name: entry.name for entry in lacking if entry.name in usable and entry.size >= LEAST_BYTES
    }
    for entry in lacking:  # a file that is about to be replaced serves only itself
        usable.pop(entry.name, None)
    for likeness in _LIKENESSES:
        left = [entry for entry in lacking if entry.name not in found and entry.size >= likeness.least_bytes]
        found |= _find_alike(left, usable, current, likeness)
    return found


def _find_alike(
    lacking: Sequence[Entry], files: Mapping[str, Stamp], current: Collection[str], likeness: _Likeness
) -> dict[str, str]:
    may_use_current = any(entry.size >= likeness.least_bytes_if_current for entry in lacking)
    offered = (name for name in files if may_use_current or name not in current)
    families = _families(offered, likeness.key) if lacking else {}
    if not families:
        return {}
    keys = [likeness.key(entry.name) for entry in lacking]
    lacking_alike, found = Counter(keys), {}
    for entry, key in zip(lacking, keys, strict=True):
        # Whoever lacks several files with like names is fetching siblings, unless only their folder differs.
        is_one_of_several = lacking_alike[key] > 1 and likeness.key is not _in_renamed_folder
        takes_current = entry.size >= likeness.least_bytes_if_current and not is_one_of_several
        candidates = [
            (_shared_ending(name, entry.name), mtime_of(files[name]), name)
            for name in _neighbours(families.get(key, []), entry.name)
            if (takes_current or name not in current)
            and entry.size / _MOST_SIZE_FACTOR <= size_of(files[name]) <= entry.size * _MOST_SIZE_FACTOR
        ]
        if candidates:
            found[entry.name] = max(candidates)[-1]
    return found


def _families(names: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    """The names with each key, in the order of their endings."""
    families = defaultdict(list)
    for name in sorted(names, key=_from_the_end):
        families[key(name)].append(name)
    return families


def _neighbours(family: Sequence[str], name: str) -> Sequence[str]:
    place = bisect.bisect(family, _from_the_end(name), key=_from_the_end)
    return family[max(0, place - _NEIGHBOURS) : place + _NEIGHBOURS]


def _from_the_end(name: str) -> list[str]:
    return name.split("/")[::-1]


def _shared_ending(one: str, other: str) -> int:
    """How many of their last parts two paths share."""
    pairs = list(zip(_from_the_end(one), _from_the_end(other), strict=False))
    return next((place for place, (ours, theirs) in enumerate(pairs) if ours != theirs), len(pairs))


def possible_older_versions(lacking: Sequence[Entry], current: Iterable[Entry]) -> list[str]:
    """The names of those of the `current` files that `find_older_versions` might choose, and some more."""
    leaves = {posixpath.basename(entry.name) for entry in lacking}
    patterns = {
        _without_versions(posixpath.basename(each.name)) for each in lacking if each.size >= _LARGE_BYTES
    }
    names = []
    for entry in current:
        if entry.size >= LEAST_BYTES:
            leaf = entry.name.rpartition("/")[2]
            is_large = entry.size * _MOST_SIZE_FACTOR >= _LARGE_BYTES
            if leaf in leaves or (patterns and is_large and _without_versions(leaf) in patterns):
                names.append(entry.name)
    return names
