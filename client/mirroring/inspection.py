"""Finds out what a folder holds, and what about its disk limits an update. It changes nothing."""

import os
import stat
import threading
from collections.abc import Collection, Iterable
from pathlib import Path

from hushcast.client.mirroring.plan import LocalTree
from hushcast.client.mirroring.target import Target
from hushcast.content.mounts import mounts_below
from hushcast.content.names import all_parents, composed
from hushcast.content.scanning import DISK_FOLDER, Scan, scan


def inspect(folder: Path, target: Target, stop: threading.Event) -> LocalTree:
    """Excluded names are not entered. Nor is a mount, unless the user has named it."""
    if not folder.exists():
        return LocalTree(Scan({}, {}, {}, set()), set(), set(), {}, [])
    mounts, devices = mounts_below(folder), {folder.stat().st_dev}
    named_mounts, other_mounts = set[str](), set[str]()

    def is_excluded(name: str, status: os.stat_result) -> bool:
        is_folder = stat.S_ISDIR(status.st_mode)
        parent, _, leaf = name.rpartition("/")
        if target.is_excluded_itself(name, is_folder) or (leaf == DISK_FOLDER and parent in named_mounts):
            return True
        if name not in mounts and not (is_folder and status.st_dev not in devices):
            return False
        if is_folder and target.is_named(name):
            named_mounts.add(name)
            devices.add(status.st_dev)
            return False
        other_mounts.add(name)
        return True

    found = scan(folder, stop, is_excluded)
    roots = [os.path.abspath(folder), os.path.realpath(folder)]
    return LocalTree(found, named_mounts, other_mounts, _find_aliases(folder, target, found), roots)


def names_within(folder: Path, paths: Iterable[Path]) -> set[str]:
    """The names below a folder by which these paths are reached. A link counts, and so does its target."""
    top = folder.resolve()
    forms = {form for path in paths for form in (path.resolve(), path.parent.resolve() / path.name)}
    return {str(form.relative_to(top)) for form in forms if top in form.parents}


def _find_aliases(folder: Path, target: Target, found: Scan) -> dict[str, str]:
    """The target's names that this disk takes for another name that is there, each with that other name."""
    present = {*found.files, *found.nodes, *found.excluded}
    wanted = {*target.files, *target.nodes}
    missing = (wanted | all_parents(wanted)) - present
    spellings = _by_folded_name(present) if missing else {}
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
