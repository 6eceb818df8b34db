"""Finds out what a folder holds, and what about its disk limits an update. It changes nothing."""

import os
import posixpath
import stat
import threading
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from itertools import chain, filterfalse
from pathlib import Path

from hushcast.client.planning.hard_links import SharedInode
from hushcast.client.planning.plan import LocalTree
from hushcast.client.planning.routes import FOLDER, follow
from hushcast.client.planning.target import Target
from hushcast.client.selection import is_named
from hushcast.content.metadata import inode_key
from hushcast.content.mounts import mounts_below
from hushcast.content.names import all_parents, composed
from hushcast.content.scanning import DISK_FOLDER, ROOT, UNREADABLE, Node, Part, Scan, scan


def inspect(folder: Path, target: Target, stop: threading.Event) -> LocalTree:
    """Excluded names are not entered. Nor does a mirror enter a mount, unless the user has named it."""
    questions = partial(_has_other_names, folder), partial(_is_read_only, folder)
    if not folder.exists():
        return LocalTree(Scan({}, {}, {}, set()), set(), set(), set(), {}, [], {}, *questions)
    is_mirror, mounts, devices = target.policy.is_mirror, mounts_below(folder), {folder.stat().st_dev}

    def may_enter(mount: str) -> bool:
        return not is_mirror or is_named(target.patterns, mount)

    excluded_mounts = {name for name in mounts if target.is_excluded(name, is_folder=True)}
    other_mounts = set(filterfalse(may_enter, mounts - excluded_mounts))
    entered_mounts = set[str]()

    def is_excluded(name: str, status: os.stat_result) -> bool:
        if stat.S_ISREG(status.st_mode):
            return False  # those of the target need no look, and the others get one below
        is_folder = stat.S_ISDIR(status.st_mode)
        if target.is_excluded_itself(name, is_folder):
            return True
        if is_mirror and name.endswith(f"/{DISK_FOLDER}") and posixpath.dirname(name) in entered_mounts:
            return True
        if name not in mounts and not (is_folder and status.st_dev not in devices):
            return False
        if is_folder and may_enter(name):
            entered_mounts.add(name)
            devices.add(status.st_dev)
        elif is_mirror:
            other_mounts.add(name)
        return name in other_mounts

    def is_in_library(name: str) -> bool:
        node = target.in_library(name)
        return node is not None and node.kind == "folder"

    inodes: dict[str, SharedInode] = {}

    def note_inode(name: str, status: os.stat_result) -> int:
        if status.st_nlink > 1:
            inodes[name] = SharedInode(inode_key(status), status.st_nlink)
        return 0  # so that the nodes can be compared with the target's

    archive = note_inode if target.policy.archive else None
    untouched = excluded_mounts | other_mounts
    part = None if target.only is None else Part(target.only, is_in_library)
    found = scan(folder, stop, is_excluded, part, tests_files=False, untouched=untouched, archive=archive)
    strays = set(filterfalse(target.files.__contains__, found.files))
    for name in [name for name in strays if target.is_excluded_itself(name, is_folder=False)]:
        strays.remove(name)
        del found.files[name]
        found.nodes.pop(name, None)
        found.excluded.add(name)
    has_all_files = len(found.files) - len(strays) == len(target.files)
    aliases = _find_aliases(folder, () if has_all_files else target.files, target, found) if is_mirror else {}
    roots = [os.path.abspath(folder), os.path.realpath(folder)]
    return LocalTree(
        found, strays, entered_mounts, other_mounts & found.excluded, aliases, roots, inodes, *questions
    )


def _has_other_names(folder: Path, file: str) -> bool:
    try:
        return os.lstat(f"{folder}/{file}").st_nlink > 1
    except OSError:
        return True


def _is_read_only(folder: Path, subfolder: str) -> bool:
    return not os.access(folder / subfolder, os.W_OK | os.X_OK, effective_ids=True)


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
        spelt.append(_other_spellings(top.joinpath(*spelt), [part]).get(part, part))
    return "/".join(spelt)


def _find_aliases(folder: Path, files: Iterable[str], target: Target, found: Scan) -> dict[str, str]:
    """The target's names that this disk takes for another name that is there, each with that other name."""
    if len(found.files) + len(found.nodes) + len(found.excluded) <= 1:  # as before a first update
        return {}
    absent = list(filterfalse(found.files.__contains__, chain(files, target.nodes)))
    leaves = defaultdict(list)  # by the folder that is there, and that they are missing from
    for name in (*absent, *all_parents(absent)):
        parent, _, leaf = name.rpartition("/")
        if found.nodes.get(parent or ROOT, UNREADABLE).kind == "folder" and name not in found.nodes:
            leaves[parent].append(leaf)
    return {
        posixpath.join(parent, leaf): posixpath.join(parent, other)
        for parent, missing in leaves.items()
        for leaf, other in _other_spellings(folder / parent, missing).items()
    }


def _other_spellings(folder: Path, leaves: Iterable[str]) -> dict[str, str]:
    """Those of the names that the disk finds in a folder, but lists otherwise, each as it is listed."""
    try:
        listed = set(os.listdir(folder))
    except OSError:
        return {}
    by_folded_name = {folded(leaf): leaf for leaf in listed}
    return {
        leaf: other
        for leaf in leaves
        if leaf not in listed
        and (other := by_folded_name.get(folded(leaf)))
        and os.path.lexists(folder / leaf)
    }


def folded(name: str) -> str:
    """A name as a disk that ignores case and the form of accents compares it."""
    return composed(name).casefold()
