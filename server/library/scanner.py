"""Finds out how the served folder differs from a snapshot, at one moment. It hashes nothing.

A scan takes time, and a folder can move behind it. The scan then shows a state that the library never had,
and a client would delete files that are still there. So no scan is believed by itself.

With events, each folder is watched before it is listed. The names that have changed during a scan are scanned
again, until a scan passes with no event. Without events, everything is scanned until two scans agree. If the
library will not keep still for that, the names that are in doubt count as not ready.
"""

import math
import os
import posixpath
import re
import stat
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hushcast.content.descriptors import FILE_FLAGS, closing_descriptor, open_below
from hushcast.content.disks import KnownDisks
from hushcast.content.layers import flat, size_after
from hushcast.content.metadata import SET_ID_BITS, inode_key, inode_number
from hushcast.content.mounts import mount_points
from hushcast.content.names import all_parents, encode_all, nearest_in, parents
from hushcast.content.scanning import ROOT, STAGING, UNREADABLE, Part, Scan, folder_node, plain_node, scan
from hushcast.content.sources import Source
from hushcast.content.stamps import differ_only_in_inode, inode_of, without_inode
from hushcast.errors import InputError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import is_safe
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.scopes import Borders
from hushcast.protocol.tree import xattr_bytes
from hushcast.server.library.events import CannotWatchError, LibraryEvents
from hushcast.server.library.scan_diff import ScanDiff, at_or_below
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.library.unarchived import Sightings, Unarchived

_MOST_SCANS_AFTER_EVENTS = 10
_MOST_SCANS_TO_AGREE = 3
_REWATCH_SECONDS = 30.0  # after watching has failed
# A write through another hard link causes an event only for the file itself, and so does making that link.
# So files with several names are watched one by one, and in a library of up to so many files, all are.
_MOST_WATCHED_FILES = 2000
_CHECKED_AT_ONCE = 1000  # names
# On these, a write from elsewhere causes no event here.
_REMOTE_SYSTEMS = re.compile(r"nfs|cifs|smb|fuse|9p|ceph|afs|lustre|gpfs|virtiofs|vboxsf")


class _Place(NamedTuple):
    """Where the library is, and on which disks. Any of this can change with no event."""

    top: Path  # with no link in it
    inodes: dict[str, tuple[int, int]]  # of the top and of the mounts that are served, with their devices
    excluded_mounts: list[str]
    missing_disks: dict[str, str]  # each with a message
    is_remote: bool


class LibraryScanner:
    """Scans what has changed in the served folder. It touches the disk, so call it in a thread."""

    def __init__(self, root: Path, state: Path, excludes: Excludes, archive: bool) -> None:
        self.events = LibraryEvents(excludes)
        self.scanned_at = time.monotonic()  # when everything was last scanned
        self.scan_seconds = 0.0  # of processor time that this took
        self.is_polled = False
        self.why_polled = ""  # when it last was
        self.unarchived = Unarchived()
        self._is_archive = archive
        self._root = root
        self._state = state
        self._excludes = excludes
        self._borders = Borders()
        self._disks = KnownDisks(state / "disks")
        self._place = _Place(root, {}, [], {}, is_remote=False)
        self._rewatch_at = -math.inf
        self._top_stamp: tuple[Path, int] | None = None  # when the last scan began
        self._has_stable_inodes = True

    def scan(self, snapshot: Snapshot, names: set[str], borders: Borders, stop: threading.Event) -> ScanDiff:
        """Scan these names, and those that have changed since the last call. `ROOT` stands for everything."""
        diff = ScanDiff(snapshot)
        names = names | self._take_changed()
        names |= names_to_scan(borders.paths - self._borders.paths)  # see `Sightings`
        self._borders = borders
        for _ in range(_MOST_SCANS_AFTER_EVENTS):
            if not names or self.is_polled:
                break
            self._scan_into(diff, diff, names, stop)
            if ROOT in (names := self._take_changed()):
                break
        if ROOT in names:
            diff, names = self._scan_until_two_agree(diff, stop)
        if names:
            self.events.note(names)
            diff.mark_unready(
                {name for name in names if self._is_served(name) and is_safe(os.fsencode(name))}
            )
        _check_size(diff)
        return diff

    def _scan_until_two_agree(self, diff: ScanDiff, stop: threading.Event) -> tuple[ScanDiff, set[str]]:
        """Returns the last scan, and the names that are in doubt."""
        for _ in range(_MOST_SCANS_TO_AGREE):
            self._take_changed()
            earlier = diff
            diff = ScanDiff(diff.snapshot)
            self._scan_into(diff, earlier, {ROOT}, stop)
            if not diff.disagreements(earlier):
                return diff, set()
        return diff, diff.doubts(earlier)

    def _take_changed(self) -> set[str]:
        """The names that may have changed since the last call."""
        earlier = self._place
        self._place = self._find_place()
        names = self.events.take_changed()
        return {ROOT} if self.is_polled or self._place != earlier else names

    def _find_place(self) -> _Place:
        """Raises `InputError` if the library's own disk is missing."""
        missing = self._disks.missing(self._root, self._is_served)
        if ROOT in missing:
            raise InputError(missing[ROOT])
        top = Path(os.path.realpath(self._root))
        systems = mount_points()
        mounts = {str(place.relative_to(top)): systems[place] for place in systems if top in place.parents}
        served = {name: system for name, system in mounts.items() if self._is_served(name)}
        served[ROOT] = next((systems[each] for each in (top, *top.parents) if each in systems), "")
        inodes = {}
        for name in served:
            with suppress(OSError):  # which the scan reports
                status = os.lstat(top / name)
                inodes[name] = status.st_dev, status.st_ino
        is_remote = any(map(_REMOTE_SYSTEMS.match, served.values()))
        return _Place(top, inodes, sorted(mounts.keys() - served), missing, is_remote)

    def _is_served(self, folder: str) -> bool:
        return not any(self._excludes.matches(name, is_folder=True) for name in (folder, *parents(folder)))

    def _scan_into(self, diff: ScanDiff, earlier: ScanDiff, tops: set[str], stop: threading.Event) -> None:
        """Scan all that is at or below the `tops`, and the folders above them. `earlier` is the last scan."""
        started = time.thread_time()
        if ROOT in tops and time.monotonic() >= self._rewatch_at:
            self.is_polled = False
        top_before = self._top_stamp
        self._top_stamp = self._stamp_of_top()
        found, seen = self._list(tops, stop)
        self.unarchived.record(seen, tops)
        if self._has_stable_inodes and self._is_renumbered(found, earlier, top_before):
            self._has_stable_inodes = False
            self.events.note([ROOT])
        if not self._has_stable_inodes:
            for name, source in found.files.items():
                found.files[name] = Source(source.root, name, without_inode(source.stamp))
        unsendable = _take_out_unsendable(found)
        folders = {name for name, node in found.nodes.items() if node.kind == "folder"}
        tops = tops | (all_parents(tops) - folders)
        diff.record(found, unsendable, tops)
        if not self.is_polled:
            self._update_watches(diff, found, seen.inodes, tops)
        if ROOT in tops:
            self.scanned_at = time.monotonic()
            self.scan_seconds = time.thread_time() - started

    def _list(self, tops: set[str], stop: threading.Event) -> tuple[Scan, Sightings]:
        place = self._place
        state = self._state.stat()
        own_names = {STAGING, os.path.relpath(os.path.realpath(self._state), place.top)}
        has_excludes = bool(self._excludes)
        seen = Sightings(place.top.stat(), self._borders)
        owner, group = seen.owner, seen.group
        vast = []

        def is_excluded(name: str, status: os.stat_result) -> bool:
            is_folder = stat.S_ISDIR(status.st_mode)
            if is_folder and (name in own_names or os.path.samestat(status, state)):
                own_names.add(name)
                return True
            if (
                status.st_nlink > 1
                or status.st_uid != owner
                or status.st_gid != group
                or status.st_mode & SET_ID_BITS
            ):
                seen.note(name, status)
            if status.st_size > limits.ROUND_BYTES:
                vast.append(name)
            return has_excludes and self._excludes.matches(name, is_folder)

        part = None if ROOT in tops else Part(tops, lambda folder: not nearest_in(folder, tops))
        untouched = [*place.excluded_mounts, *place.missing_disks]
        archive = self._inode_of if self._is_archive else None
        found = scan(
            place.top,
            stop,
            is_excluded,
            part,
            untouched=untouched,
            on_folder=self._watch_folder,
            archive=archive,
        )
        found.excluded.difference_update(own_names, place.missing_disks)
        unavailable = {name: f"is unavailable: {message}" for name, message in place.missing_disks.items()}
        for name in vast:
            if found.files.pop(name, None):
                unavailable[name] = f"is over {limits.ROUND_BYTES >> 40} TiB"
        for name, node in found.nodes.items() if self._is_archive else ():
            if node.metadata and node.metadata.xattrs:
                seen.note_xattrs(name)
                if xattr_bytes([node]) > limits.XATTR_BYTES:
                    found.files.pop(name, None)
                    unavailable[name] = f"has over {limits.XATTR_BYTES >> 20} MiB of extended attributes"
        found.skipped.update(unavailable)
        found.nodes.update(dict.fromkeys(unavailable, UNREADABLE))
        return found, seen

    def _inode_of(self, name: str, status: os.stat_result) -> int:
        """Also for a name with no hard link, since making one causes no event for the name that is there."""
        return inode_key(status) if self._has_stable_inodes else 0

    def _watch_folder(self, name: str, descriptor: int) -> None:
        self._watch(name, descriptor)
        # A move keeps its folder locked until both of its events are queued, and a listing waits for that.
        with os.scandir(descriptor) as entries:
            next(entries, None)

    def _update_watches(self, diff: ScanDiff, found: Scan, linked: dict[str, int], tops: set[str]) -> None:
        """Watch the files that need it, and stop watching what the scan has not found again."""
        events = self.events
        known = diff.snapshot.files
        count = len(found.files) + (0 if ROOT in tops else len(known))
        files = found.files.keys() if count <= _MOST_WATCHED_FILES else found.files.keys() & linked
        nodes = _nodes_to_watch(diff, found, linked) if self._is_archive else set()
        scanned = at_or_below(events.watches, tops, tops & events.watches.keys())
        events.unwatch(
            name for name in scanned if not (name in files or name in nodes or diff.is_folder(name))
        )
        for name in nodes:
            self._watch_node(name)
        for name in files:
            if name in diff.files or name not in events.watches:
                self._watch_file(found.files[name])
        if linked and ROOT not in tops:  # a file that had one name until now is not watched
            inodes = set(map(inode_number, linked.values()))
            others = {name for name, file in flat(known).items() if inode_of(file.record) in inodes}
            others.update(*map(diff.snapshot.by_inode.of, linked.values()))
            events.note(others.difference(events.watches, found.files, found.nodes, diff.files, diff.nodes))

    def _watch_node(self, name: str) -> None:
        """A link or special file. It is scanned once more, as it may have changed before it was watched."""
        before = self.events.watches.get(name)
        top, flags = os.fspath(self._place.top), os.O_PATH | os.O_NOFOLLOW
        with suppress(OSError), closing_descriptor(open_below(top, name, flags)) as descriptor:
            self._watch(name, descriptor)
        if self.events.watches.get(name) != before:
            self.events.note([name])

    def _watch_file(self, source: Source) -> None:
        """One that cannot be opened is not served, or has caused an event in its folder."""
        with suppress(OSError), closing_descriptor(open_below(source.root, source.name, FILE_FLAGS)) as file:
            self._watch(source.name, file)
            if not source.is_as_in(os.fstat(file)):
                self.events.note([source.name])

    def _watch(self, name: str, descriptor: int) -> None:
        """If that fails, the library is polled for a while."""
        try:
            if not self.is_polled:
                if self._place.is_remote:
                    raise CannotWatchError("it is on a network file system, or on FUSE")
                self.events.watch(name, descriptor)
        except CannotWatchError as error:
            self.is_polled = True
            self.why_polled = str(error)
            self._rewatch_at = time.monotonic() + _REWATCH_SECONDS
            self.events.unwatch(list(self.events.watches))

    def _is_renumbered(self, found: Scan, earlier: ScanDiff, top_before: tuple[Path, int] | None) -> bool:
        """Whether a file has got another inode number, though nothing has been moved to its place."""

        def is_as_before(folder: str) -> bool:
            with suppress(OSError):
                node = earlier.node_of(folder)
                return folder_node(os.lstat(self._place.top / folder)) == (node and plain_node(node))
            return False

        return top_before is not None and any(
            all(map(is_as_before, parents(name))) and self._stamp_of_top() == top_before
            for name, source in found.files.items()
            if (stamp := earlier.stamp_of(name)) and differ_only_in_inode(stamp, source.stamp)
        )

    def _stamp_of_top(self) -> tuple[Path, int]:
        return self._place.top, self._place.top.stat().st_ctime_ns


def names_to_scan(paths: Collection[str]) -> set[str]:
    """For the paths of a scope. One with an accent may be spelt otherwise on the disk."""
    return set(paths) if all(map(str.isascii, paths)) else {ROOT}


def _nodes_to_watch(diff: ScanDiff, found: Scan, linked: Collection[str]) -> set[str]:
    """With `--archive`, links and special files are watched as files are, since their metadata counts."""
    is_small = size_after(diff.snapshot.nodes, diff.nodes) <= _MOST_WATCHED_FILES
    return {
        name
        for name, node in found.nodes.items()
        if node.kind in ("link", "special") and node.metadata and (is_small or name in linked)
    }


def _take_out_unsendable(found: Scan) -> list[str]:
    """Take out the names that clients would refuse. Returns the topmost of those."""
    files, skipped, nodes, excluded = found
    names = [name for each in (files, nodes, excluded) for name in each if name != ROOT]
    unsafe = set()
    for start in range(0, len(names), _CHECKED_AT_ONCE):
        some = names[start : start + _CHECKED_AT_ONCE]
        if not is_safe(*encode_all(some)):
            unsafe |= {name for name in some if not is_safe(os.fsencode(name))}
    for name in unsafe:
        files.pop(name, None)
        nodes.pop(name, None)
        excluded.discard(name)
    unsendable = [name for name in unsafe if posixpath.dirname(name) not in unsafe]
    skipped |= dict.fromkeys(unsendable, "has a name that clients would refuse")
    return unsendable


def _check_size(diff: ScanDiff) -> None:
    files = size_after(diff.snapshot.files, diff.files)
    nodes = size_after(diff.snapshot.nodes, diff.nodes)
    if max(files, nodes + len(diff.excluded)) > limits.FILES:
        raise InputError(f"the library holds over {limits.FILES:,} files or folders; serve a part of it")
