"""How a folder differs from what was chosen of the library, apart from its files' bytes. No disk is read."""

import posixpath
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple

from hushcast.client.sync_results import Change
from hushcast.content.scanning import ROOT, Node, Scan, usual_mode
from hushcast.protocol.catalogue import Entry


class Target(NamedTuple):
    """What a folder should have, by name. `known` are all of the library's names, chosen or not."""

    files: Mapping[str, Entry]
    nodes: Mapping[str, Node]
    known: Collection[str]

    def kind_of(self, name: str) -> str | None:
        if name in self.files:
            return "file"
        return self.nodes[name].kind if name in self.nodes else None

    def mode_of(self, entry: Entry) -> int:
        return _file_mode(entry.name, entry.executable, self.nodes)

    def named(self, kind: str) -> list[str]:
        """The nodes of one kind, each after its parent."""
        names = (name for name, node in self.nodes.items() if node.kind == kind)
        return sorted(names, key=lambda name: (name != ROOT, name))

    @property
    def is_empty(self) -> bool:
        return not self.files and not self.named("link")


def find_differences(target: Target, local: Scan) -> dict[str, Change]:
    """What is missing or differs, by name. A folder's time alone does not count: any change moves it."""
    changes = {}
    for name, entry in target.files.items():
        source = local.files.get(name)
        if source is None:
            changes[name] = Change(name, "file", "updated" if name in local.nodes else "created")
            continue
        stamp = source.stamp
        same_mode = _file_mode(name, stamp.executable, local.nodes) == target.mode_of(entry)
        if not (same_mode and stamp.size == entry.size and stamp.mtime_ns == entry.mtime_ns):
            changes[name] = Change(name, "file", "updated")
    for name, node in target.nodes.items():
        ours = local.nodes.get(name)
        if ours and node.kind == "folder":
            ours = ours._replace(mtime_ns=node.mtime_ns)
        if (node.kind == "folder" or node.kind == "link") and ours != node:
            changes[name] = Change(name, node.kind, "updated" if ours or name in local.files else "created")
    return changes


def find_extras(target: Target, local: Scan) -> list[Change]:
    """What `--delete` may remove, each before its parent.

    That is what the library lacks, below a name that was chosen and that the server could read.
    """
    extras = []
    for name in sorted({*local.files, *local.nodes} - {ROOT}, reverse=True):
        if name not in target.known and _is_below_a_chosen_name(name, target):
            kind = local.nodes[name].kind if name in local.nodes else "file"
            extras.append(Change(name, kind if kind == "folder" or kind == "link" else "file", "deleted"))
    return extras


def _file_mode(name: str, executable: bool, nodes: Mapping[str, Node]) -> int:
    return nodes[name].mode if name in nodes else usual_mode(executable)


def _is_below_a_chosen_name(name: str, target: Target) -> bool:
    parent = posixpath.dirname(name)
    while parent and parent not in target.known:
        parent = posixpath.dirname(parent)
    return target.kind_of(parent or ROOT) in ("folder", "file", "link")


def folded(name: str) -> str:
    """The name, as a file system that ignores case and the form of accents compares it."""
    return unicodedata.normalize("NFC", name).casefold()
