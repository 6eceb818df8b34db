"""Notices what a copy loses without `--archive`, so that a client can warn of it.

It goes by what a scan sees anyway. So it knows of extended attributes only if the server has `--archive`.
"""

import os
import stat
from collections.abc import Collection, Mapping
from weakref import WeakKeyDictionary

from hushcast.content.layers import flat, updated
from hushcast.content.metadata import SET_ID_BITS, inode_key
from hushcast.content.names import composed
from hushcast.content.scanning import ROOT
from hushcast.protocol.scopes import Borders
from hushcast.protocol.tree import HARD_LINKS, OWNERS, SET_ID, XATTRS
from hushcast.server.library.snapshot import Snapshot

_SET_ID, _OWNERS, _XATTRS = 1, 2, 4
_TRAITS = {_SET_ID: SET_ID, _OWNERS: OWNERS, _XATTRS: XATTRS}


class Sightings:
    """The names that show some trait in one scan.

    Of a trait that may be common, it has one name for each folder. That does not stand for the path of a
    scope, whose ticket may see nothing else of the folder.
    """

    def __init__(self, top: os.stat_result, borders: Borders) -> None:
        self._borders = borders.paths
        self.owner, self.group = top.st_uid, top.st_gid
        self.traits: dict[str, int] = {}
        self.inodes: dict[str, int] = {}  # of the names that have hard links
        self._folders: set[tuple[str, int]] = set()

    def note(self, name: str, status: os.stat_result) -> None:
        if not stat.S_ISDIR(status.st_mode):
            if status.st_nlink > 1:
                self.inodes[name] = inode_key(status)
            if status.st_mode & SET_ID_BITS:
                self.traits[name] = _SET_ID
        if status.st_uid != self.owner or status.st_gid != self.group:
            self._note_once(name, _OWNERS)

    def note_xattrs(self, name: str) -> None:
        self._note_once(name, _XATTRS)

    def _note_once(self, name: str, trait: int) -> None:
        key = name.rpartition("/")[0], trait
        if key not in self._folders or (self._borders and composed(name) in self._borders):
            self._folders.add(key)
            self.traits[name] = self.traits.get(name, 0) | trait


class Unarchived:
    """The sightings of the last full scan, and of the scans since."""

    def __init__(self) -> None:
        self._traits: Mapping[str, int] = {}
        self._inodes: Mapping[str, int] = {}
        self._known: WeakKeyDictionary[Snapshot, tuple[str, ...]] = WeakKeyDictionary()

    def record(self, seen: Sightings, tops: Collection[str]) -> None:
        """Take in a scan of all that is at or below the `tops`."""
        if ROOT in tops:
            self._traits, self._inodes = seen.traits, seen.inodes
        else:
            self._traits = updated(self._traits, _gone(self._traits, tops) | seen.traits)
            self._inodes = updated(self._inodes, _gone(self._inodes, tops) | seen.inodes)
        self._known = WeakKeyDictionary()

    def in_view(self, visible: Snapshot) -> tuple[str, ...]:
        """The traits of a part of the library. A hard link counts only if both names are in that part."""
        known = self._known
        if visible not in known:
            found = {bits for name, bits in flat(self._traits).items() if _has(visible, name)}
            traits = [trait for bit, trait in _TRAITS.items() if any(bits & bit for bits in found)]
            known[visible] = (*traits, HARD_LINKS) if self._has_hard_links(visible) else tuple(traits)
        return known[visible]

    def _has_hard_links(self, visible: Snapshot) -> bool:
        seen = set()
        for name, inode in flat(self._inodes).items():
            if _has(visible, name):
                if inode in seen:
                    return True
                seen.add(inode)
        return False


def _gone(known: Mapping[str, int], tops: Collection[str]) -> dict[str, int | None]:
    return {name: None for name in tops if name in known}


def _has(snapshot: Snapshot, name: str) -> bool:
    return name in snapshot.files or name in snapshot.nodes
