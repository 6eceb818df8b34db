"""Finds out what a folder holds, and what about its disk limits an update. It changes nothing."""

import contextlib
import os
import posixpath
import stat
import threading
from collections.abc import Collection, Iterable
from itertools import chain, filterfalse
from pathlib import Path

from hushcast.client.mirroring.plan import LocalTree
from hushcast.client.mirroring.routes import FOLDER, follow
from hushcast.client.mirroring.target import Target
from hushcast.client.selection import is_named
from hushcast.content.mounts import mounts_below
from hushcast.content.names import all_parents, composed
from hushcast.content.scanning import DISK_FOLDER, Node, Part, Scan, file_node, scan
from hushcast.content.sources import Source
from hushcast.content.stamps import stamp_of


def inspect(folder: Path, target: Target, stop: threading.Event) -> LocalTree:
    return with_aliases(folder, target, scan_folder(folder, target, stop))


def with_aliases(folder: Path, target: Target, local: LocalTree) -> LocalTree:
    return local._replace(aliases=_find_aliases(folder, target, local.scan))


def scan_folder(folder: Path, target: Target, stop: threading.Event) -> LocalTree:
    """Excluded names are not entered. Nor is a mount, unless the user has named it. It finds no aliases."""
    if not folder.exists():
        return LocalTree(Scan({}, {}, {}, set()), set(), set(), {}, [])
    mounts, devices = mounts_below(folder), {folder.stat().st_dev}
    named_mounts = set[str]()
    excluded_mounts = {name for name in mounts if target.is_excluded(name, is_folder=True)}
    other_mounts = {name for name in mounts - excluded_mounts if not is_named(target.patterns, name)}

    def is_excluded(name: str, status: os.stat_result) -> bool:
        is_folder = stat.S_ISDIR(status.st_mode)
        if not is_folder and name in target.files and name not in mounts and not named_mounts:
            return False  # as for most names
        if target.is_excluded_itself(name, is_folder):
            return True
        if named_mounts and name.endswith(f"/{DISK_FOLDER}") and posixpath.dirname(name) in named_mounts:
            return True
        if name not in mounts and not (is_folder and status.st_dev not in devices):
            return False
        if is_folder and is_named(target.patterns, name):
            named_mounts.add(name)
            devices.add(status.st_dev)
            return False
        other_mounts.add(name)
        return True

    def is_in_library(name: str) -> bool:
        node = target.in_library(name)
        return node is not None and node.kind == "folder"

    root, usual = os.fspath(folder), {}

    def take_if_usual(name: str, status: os.stat_result) -> bool:
        """Most files are in the library, and have no node. Those share their entry's name, to save memory."""
        entry = target.files.get(name)
        if entry is None or file_node(status.st_mode) or name in mounts or name.endswith(DISK_FOLDER):
            return False
        usual[entry.name] = Source(root, entry.name, stamp_of(status))
        return True

    part = None if target.only is None else Part(target.only, is_in_library)
    found = scan(folder, stop, is_excluded, part, take_if_usual, excluded_mounts | other_mounts)
    other_mounts &= found.excluded
    usual.update(found.files)
    found = found._replace(files=usual)
    roots = [os.path.abspath(folder), os.path.realpath(folder)]
    return LocalTree(found, named_mounts, other_mounts, {}, roots)


def names_within(folder: Path, paths: Iterable[Path]) -> set[str]:
    """The names below a folder that these paths need: each one's end, and the links on the way there."""
    top, places = folder.resolve(), set()
    for path in paths:
        passed = follow(str(path.absolute()), _lookup_from_root, roots=[""]).names
        places |= {path.resolve(), *(Path("/", name) for name in passed if os.path.islink(f"/{name}"))}
    return {_as_spelt_on_disk(top, place) for place in places if top in place.parents}


def _lookup_from_root(name: str) -> Node:
    try:
        return Node("link", target=os.readlink(os.fsencode(f"/{name}")))
    except OSError:
        return FOLDER


def _as_spelt_on_disk(top: Path, place: Path) -> str:
    """A disk that ignores case also finds a name by another spelling than a scan gives."""
    spelt: list[str] = []
    for part in place.relative_to(top).parts:
        parent = top.joinpath(*spelt)
        with contextlib.suppress(OSError):
            if os.path.lexists(parent / part) and part not in (present := os.listdir(parent)):
                part = _by_folded_name(present).get(_folded(part), part)
        spelt.append(part)
    return "/".join(spelt)


def _find_aliases(folder: Path, target: Target, found: Scan) -> dict[str, str]:
    """The target's names that this disk takes for another name that is there, each with that other name."""
    if len(found.files) + len(found.nodes) + len(found.excluded) <= 1:  # as before a first update
        return {}
    absent = list(filterfalse(found.files.__contains__, chain(target.files, target.nodes)))
    missing = [
        name
        for name in (*absent, *all_parents(absent))
        if not (name in found.files or name in found.nodes or name in found.excluded)
    ]
    if not missing:
        return {}
    spellings = _by_folded_name([*found.files, *found.nodes, *found.excluded])
    return {
        name: other
        for name in missing
        if (other := spellings.get(_folded(name))) and os.path.lexists(folder / name)
    }


def _by_folded_name(names: Collection[str]) -> dict[tuple[str, str], str]:
    return {_folded(name): name for name in names}


def _folded(name: str) -> tuple[str, str]:
    """A name's folder, and its last part as a disk that ignores case and the form of accents compares it."""
    parent, _, leaf = name.rpartition("/")
    return parent, composed(leaf).casefold()
