"""The library as `sync` knows it: the catalogue and the tree together."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from hushcast.content.scanning import Node
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import TreeNotes


class Listing(NamedTuple):
    """The whole library as a client knows it: its entries and nodes, by name."""

    files: Mapping[str, Entry]
    nodes: Mapping[str, Node]
    notes: TreeNotes | None = None  # a server of version 0.2.0 sends none

    def changed(
        self, entries: Iterable[Entry], nodes: Mapping[str, Node | None], notes: TreeNotes | None
    ) -> "Listing":
        """The listing in which each name of `nodes` has only the entry and the node that are given."""
        files = {name: entry for name, entry in self.files.items() if name not in nodes}
        files |= {entry.name: entry for entry in entries}
        present = {name: node for name, node in {**self.nodes, **nodes}.items() if node}
        if max(len(files), len(present)) > limits.FILES:
            raise ProtocolError(f"the library lists over {limits.FILES:,} files or folders")
        return Listing(files, present, notes)


EMPTY = Listing({}, {})
