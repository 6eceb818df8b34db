"""Compares the served folder, or some names in it, with a snapshot. It hashes nothing."""

import os
import posixpath
import stat
import threading
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from hushcast.content.disks import KnownDisks
from hushcast.content.layers import flat
from hushcast.content.mounts import mounts_below
from hushcast.content.names import all_parents, encode_all, parents
from hushcast.content.scanning import ROOT, STAGING, UNREADABLE, Part, Scan, file_node, scan
from hushcast.content.stamps import stamp_of
from hushcast.errors import InputError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import is_safe
from hushcast.protocol.excludes import Excludes
from hushcast.server.library.snapshot import Snapshot

_CHECKED_AT_ONCE = 1000  # names


class Hints(NamedTuple):
    """Where the library may have changed: at these `names`, and anywhere in these `folders`."""

    names: frozenset[str] = frozenset()
    folders: frozenset[str] = frozenset()

    def union(self, other: "Hints") -> "Hints":
        return Hints(self.names | other.names, self.folders | other.folders)


class Findings(NamedTuple):
    """What one look has shown. A file that is as in the snapshot is in none of these."""

    found: Scan  # what can be served
    gone: list[str]  # the snapshot's names that are not there
    excluded: frozenset[str]  # in all the library
    unsendable: frozenset[str]  # likewise, the names that clients would refuse
    is_whole: bool  # whether all of the library was looked at


class Looker:
    """Looks at the served folder. It touches the disk, so call it in a thread."""

    def __init__(self, root: Path, state: Path, excludes: Excludes) -> None:
        self._root = root
        self._state = state
        self._excludes = excludes
        self._disks = KnownDisks(state / "disks")
        self._missing: dict[str, str] = {}  # at the last look

    def look(
        self, snapshot: Snapshot, hints: Hints | None, suspects: Collection[str], stop: threading.Event
    ) -> Findings:
        """Without `hints`, or where those do not suffice, it looks at everything.

        The `suspects` count as changed whatever their stamps say.
        """
        if hints is not None:
            names = {*hints.names, *hints.folders, *snapshot.named("unready"), *suspects}
            names |= {ROOT, *all_parents(names)}
            folders = snapshot.named("folder")
            part = Part(names, lambda folder: folder in folders and folder not in hints.folders)
            if findings := self._look(snapshot, part, suspects, stop):
                return findings
        findings = self._look(snapshot, None, suspects, stop)
        assert findings
        return findings

    def _look(
        self, snapshot: Snapshot, part: Part | None, suspects: Collection[str], stop: threading.Event
    ) -> Findings | None:
        """None if a change in the part may have changed other names too."""
        state, state_names = self._state.stat(), set()
        files, nodes = (
            (snapshot.files, snapshot.nodes) if part else (flat(snapshot.files), flat(snapshot.nodes))
        )
        unseen: dict[str, object] = dict.fromkeys(part.names) if part else {**files, **nodes}
        has_excludes, has_hard_links = bool(self._excludes), False

        def is_excluded(name: str, status: os.stat_result) -> bool:
            nonlocal has_hard_links
            if status.st_ino == state.st_ino and status.st_dev == state.st_dev:
                state_names.add(name)
                return True
            if has_excludes and self._excludes.matches(name, stat.S_ISDIR(status.st_mode)):
                return True
            has_hard_links |= status.st_nlink > 1 and stat.S_ISREG(status.st_mode)
            return False

        def is_unchanged(name: str, status: os.stat_result) -> bool:
            file = files.get(name)
            if (
                file
                and file.record.startswith(stamp_of(status))
                and nodes.get(name) == file_node(status.st_mode)
                and name not in suspects
            ):
                unseen.pop(name, None)
                return True
            return False

        dead = [name for name in mounts_below(self._root) if not self._is_served(name)]
        missing = self._missing_disks()
        found = scan(self._root, stop, is_excluded, part, is_unchanged, untouched=[*dead, *missing])
        if self._missing_disks() != missing or (part and missing != self._missing):
            return None if part else self._look(snapshot, None, suspects, stop)
        self._missing = missing
        for name, message in missing.items():
            found.excluded.discard(name)
            found.nodes[name] = UNREADABLE
            found.skipped[name] = f"is unavailable: {message}"
        found.excluded.difference_update(state_names, [STAGING])  # these are hushcast's own
        unsendable = _take_out_what_cannot_be_sent(found)
        excluded = frozenset(found.excluded)
        if part:
            if has_hard_links or any(_has_folder_changed(name, snapshot, found) for name in part.names):
                return None
            excluded = snapshot.excluded.difference(part.names) | excluded
            unsendable = snapshot.unsendable.difference(part.names) | unsendable
        gone = [
            name
            for name in unseen
            if name not in found.files and name not in found.nodes and (name in files or name in nodes)
        ]
        findings = Findings(found, gone, excluded, unsendable, is_whole=part is None)
        _check_size(snapshot, findings)
        return findings

    def _missing_disks(self) -> dict[str, str]:
        """Raises `InputError` if the library's own disk is among them."""
        missing = self._disks.missing(self._root, self._is_served)
        if ROOT in missing:
            raise InputError(missing[ROOT])
        return missing

    def _is_served(self, folder: str) -> bool:
        return not any(self._excludes.matches(name, is_folder=True) for name in (folder, *parents(folder)))


def _has_folder_changed(name: str, snapshot: Snapshot, found: Scan) -> bool:
    """Whether a folder has gone or got another mode, either of which bears on all that is below it."""
    before, now = snapshot.nodes.get(name), found.nodes.get(name)
    if before is None or before.kind != "folder":
        return False
    return now is None or (now.kind, now.mode) != (before.kind, before.mode)


def _take_out_what_cannot_be_sent(found: Scan) -> frozenset[str]:
    """Returns the topmost of the names that clients would refuse."""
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
    unsendable = frozenset(name for name in unsafe if posixpath.dirname(name) not in unsafe)
    skipped |= dict.fromkeys(unsendable, "has a name that clients would refuse")
    for name in [name for name, source in files.items() if source.size > limits.ROUND_BYTES]:
        del files[name]
        nodes[name], skipped[name] = UNREADABLE, f"is over {limits.ROUND_BYTES >> 40} TiB"
    return unsendable


def _check_size(snapshot: Snapshot, findings: Findings) -> None:
    found = findings.found
    looked_at = {*findings.gone, *found.files, *found.nodes} if snapshot.number else ()
    files = len(snapshot.files) - sum(name in snapshot.files for name in looked_at) + len(found.files)
    nodes = len(snapshot.nodes) - sum(name in snapshot.nodes for name in looked_at) + len(found.nodes)
    if max(files, nodes + len(findings.excluded)) > limits.FILES:
        raise InputError(f"the library holds over {limits.FILES:,} files or folders; serve a part of it")
