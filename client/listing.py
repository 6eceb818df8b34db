"""The library as a client knows it: the catalogue and the tree together."""

from collections.abc import Collection, Mapping
from operator import attrgetter
from typing import NamedTuple

from hushcast.content.layers import flat, updated
from hushcast.content.scanning import Node
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import TreeNotes
from hushcast.protocol.tree import check_xattr_bytes, xattr_bytes


class Listing(NamedTuple):
    """The whole library as a client knows it: its entries and nodes, by name."""

    files: Mapping[str, Entry]
    nodes: Mapping[str, Node]
    notes: TreeNotes | None = None  # a server of version 0.2.0 sends none
    xattr_bytes: int = 0  # of all nodes

    def changed(
        self, entries: Collection[Entry], nodes: Mapping[str, Node | None], notes: TreeNotes | None
    ) -> "Listing":
        """The listing in which each name of `nodes` has only the entry and the node that are given."""
        changes: dict[str, Entry | None] = {name: None for name in nodes if name in self.files}
        changes.update(zip(map(attrgetter("name"), entries), entries, strict=True))
        files = updated(self.files, changes)
        present = updated(self.nodes, nodes)
        if max(len(files), len(present)) > limits.FILES:
            raise ProtocolError(f"the library lists over {limits.FILES:,} files or folders")
        replaced = map(self.nodes.get, nodes) if self.xattr_bytes else ()
        size = self.xattr_bytes - xattr_bytes(replaced) + xattr_bytes(nodes.values())
        return Listing(files, present, notes, check_xattr_bytes(size))

    def agrees_with(self, other: "Listing", name: str) -> bool:
        return self.files.get(name) == other.files.get(name) and self.nodes.get(name) == other.nodes.get(name)

    def flat(self) -> "Listing":
        """The same in plain dicts, for work on all of it."""
        return Listing(flat(self.files), flat(self.nodes), self.notes)

    def limited_to(self, names: Collection[str]) -> "Listing":
        """Its names are sorted, so that followers in the same state send the very same request."""
        names = sorted(names)
        return Listing(
            {name: self.files[name] for name in names if name in self.files},
            {name: self.nodes[name] for name in names if name in self.nodes},
            self.notes,
        )


EMPTY = Listing({}, {})
