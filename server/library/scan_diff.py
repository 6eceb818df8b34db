"""How the served folder differs from a snapshot, as far as scans have shown. It touches no disk."""

import functools
from collections.abc import Collection, Iterable
from itertools import chain

from hushcast.content.layers import flat
from hushcast.content.names import nearest_in
from hushcast.content.scanning import ROOT, UNREADY, Node, Scan
from hushcast.content.sources import Source
from hushcast.content.stamps import Stamp, stamp_in
from hushcast.server.library.snapshot import Snapshot


class ScanDiff:
    """The names that are not as in a snapshot. One that maps to None has lost its file or its node."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.files: dict[str, Source | None] = {}
        self.nodes: dict[str, Node | None] = {}
        self.excluded = set(snapshot.excluded)  # all of them
        self.unsendable = set(snapshot.unsendable)  # likewise
        self.skipped: dict[str, str] = {}  # why some names cannot be served

    def node_of(self, name: str) -> Node | None:
        return self.nodes[name] if name in self.nodes else self.snapshot.nodes.get(name)

    def stamp_of(self, name: str) -> Stamp | None:
        if name in self.files:
            source = self.files[name]
            return source.stamp if source else None
        file = self.snapshot.files.get(name)
        return stamp_in(file.record) if file else None

    def is_folder(self, name: str) -> bool:
        node = self.node_of(name)
        return node is not None and node.kind == "folder"

    def record(self, found: Scan, unsendable: Iterable[str], tops: set[str]) -> None:
        """Take in a scan of all that is at or below the `tops`, in place of what was known of that."""
        known = self.snapshot
        files = flat(known.files) if ROOT in tops else known.files
        nodes = flat(known.nodes) if ROOT in tops else known.nodes
        folders = {name for name in tops if self.is_folder(name) or name in known.named("folder")}
        for changes, before, now in ((self.files, files, found.files), (self.nodes, nodes, found.nodes)):
            for name in chain(at_or_below(changes, tops, folders), now if changes else ()):
                changes.pop(name, None)
            changes.update({name: None for name in at_or_below(before, tops, folders) if name not in now})
        self.files |= {
            name: source
            for name, source in found.files.items()
            if not ((file := files.get(name)) and file.record.startswith(source.stamp))
        }
        self.nodes |= {name: node for name, node in found.nodes.items() if node != nodes.get(name)}
        for names, new in ((self.excluded, found.excluded), (self.unsendable, unsendable)):
            names.difference_update(at_or_below(names, tops, folders))
            names.update(new)
        self.skipped |= found.skipped

    def mark_unready(self, names: set[str]) -> None:
        """For names that would not keep still. A client that has selected one then deletes nothing."""
        tops = {name for name in names - self.excluded if not nearest_in(_parent(name), names)}
        tops = {name for name in tops if name != ROOT and self.is_folder(_parent(name))}
        self.record(Scan({}, {}, dict.fromkeys(tops, UNREADY), set()), (), tops)

    def disagreements(self, earlier: "ScanDiff") -> set[str]:
        """The names that two scans have found to be different."""
        pairs = (self.files, earlier.files), (self.nodes, earlier.nodes)
        return {name for one, other in pairs if one != other for name, _ in one.items() ^ other.items()}

    def doubts(self, earlier: "ScanDiff") -> set[str]:
        """The names that cannot be vouched for, after two scans of everything that disagree.

        A name that moves about can be missed by both. It then shows only in the time of its folder. So in a
        folder whose time has changed, a name that seems gone is in doubt too. One stops all deletions.
        """
        differing = self.disagreements(earlier)
        restless = {name for name in differing if self.is_folder(name) and earlier.is_folder(name)}
        lost = (
            name for name in chain(self.files, self.nodes) if not (self.stamp_of(name) or self.node_of(name))
        )
        held = {_parent(name): name for name in lost if _parent(name) in restless}
        return (differing - restless).union(held.values())


def at_or_below(names: Collection[str], tops: set[str], folders: Collection[str]) -> list[str]:
    """Those of the names that are among the `tops`, or below one of those that are `folders`."""
    if ROOT in tops:
        return list(names)
    if not folders:
        return [name for name in tops if name in names]
    is_inner = functools.cache(lambda folder: nearest_in(folder, folders))
    return [name for name in names if name in tops or is_inner(name.rpartition("/")[0])]


def _parent(name: str) -> str:
    return name.rpartition("/")[0] or ROOT
