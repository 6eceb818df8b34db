"""The library as one scan found it, and the part of that which a ticket sees."""

import asyncio
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from hushcast.content.digests import BLAKE3, SHA256, Algorithm
from hushcast.content.scanning import UNREADY, Node
from hushcast.content.sources import Source
from hushcast.protocol.catalogue import STAND_IN_ID, Entry, write_pages
from hushcast.protocol.changes import Fingerprints
from hushcast.protocol.messages import Page, Tree
from hushcast.protocol.scopes import Scope
from hushcast.protocol.tree import OMITTED, UNAVAILABLE, write_tree

_NO_SHA256 = "0" * 64


@dataclass(frozen=True)
class Snapshot:
    """The library at one moment, and the pages that describe it to clients.

    A snapshot never changes, so whatever is worked out from it is kept, for all clients to share.
    """

    number: int = 0
    entries: list[Entry] = field(default_factory=list)
    nodes: dict[str, Node] = field(default_factory=dict)  # by name
    sources: dict[int, Source] = field(default_factory=dict)  # by content id
    excluded: frozenset[str] = frozenset()  # the names that the server's patterns leave out
    unsendable: frozenset[str] = frozenset()  # those that clients would refuse
    files: dict[str, Source] = field(default_factory=dict)  # by name; only the whole library has them
    algorithm: Algorithm = BLAKE3
    sha256_views: dict[int, "Snapshot"] = field(default_factory=dict)  # see `sha256s.py`
    _parts: dict[Scope, "Snapshot"] = field(default_factory=dict)
    _working: asyncio.Lock = field(default_factory=asyncio.Lock)

    @cached_property
    def sizes(self) -> dict[int, int]:
        return {content: source.stamp.size for content, source in self.sources.items()}

    @cached_property
    def contents(self) -> frozenset[int]:
        return frozenset(self.sources)

    @cached_property
    def id_limit(self) -> int:
        """All its contents have lower ids than this."""
        return max(self.sources, default=-1) + 1

    @cached_property
    def unready(self) -> frozenset[str]:
        """The names of the files that are still being written or hashed."""
        return frozenset(name for name, node in self.nodes.items() if node.kind == "unready")

    @cached_property
    def absolute_links(self) -> frozenset[bytes]:
        """The targets of the links that have absolute ones."""
        return frozenset(node.target for node in self.nodes.values() if node.target.startswith(b"/"))

    async def pages_for(self, cached: bytes) -> list[Page]:
        """The catalogue, for a client that has described its cached copy, or has none."""
        async with self._working:
            return await asyncio.to_thread(
                lambda: self._fingerprints.pages_for(cached) if cached else self._pages
            )

    async def tree(self) -> list[Tree]:
        async with self._working:
            return await asyncio.to_thread(lambda: self._tree)

    async def omissions(self) -> list[Tree]:
        """What `get` leaves out, as pages of the tree."""
        async with self._working:
            return await asyncio.to_thread(lambda: self._omissions)

    async def pages_with_stand_ins(self) -> list[Page]:
        """The catalogue, with a stand-in for each unreadable or unready name; see `connections/legacy.py`."""
        async with self._working:
            return await asyncio.to_thread(lambda: self._pages_with_stand_ins)

    async def changes(self, names: Collection[str]) -> tuple[list[Page], list[Tree]]:
        """What these names are now, as pages of the catalogue and of the tree."""

        def write() -> tuple[list[Page], list[Tree]]:
            ordered = sorted(names)
            entries = [self._by_name[name] for name in ordered if name in self._by_name]
            nodes = {name: self.nodes.get(name) for name in ordered}
            return write_pages(entries), list(write_tree(nodes, whole=False))

        async with self._working:
            return await asyncio.to_thread(write)

    async def digest(self) -> str:
        """A hash of all that a faithful copy has. Unlike `number`, it holds across restarts."""
        if "_digest" not in vars(self):
            async with self._working:
                await asyncio.to_thread(lambda: self._digest)
        return self._digest

    async def within(self, scope: Scope | None) -> "Snapshot":
        """The part of the library that a ticket with this scope sees. To it, nothing else exists."""
        if scope is None:
            return self
        if scope not in self._parts:
            self._parts[scope] = await asyncio.to_thread(self._select, scope)
        return self._parts[scope]

    def with_sha256(self, digests: Mapping[int, str]) -> "Snapshot":
        """The same library, with these digests by content id. A file that gets none is unready."""
        entries = [entry._replace(digest=digests[entry.id]) for entry in self.entries if entry.id in digests]
        nodes = self.nodes | {entry.name: UNREADY for entry in self.entries if entry.id not in digests}
        return Snapshot(
            self.number, entries, nodes, self.sources, self.excluded, self.unsendable, algorithm=SHA256
        )

    def names_changed_since(self, earlier: "Snapshot") -> set[str]:
        entries = {entry.name for entry in set(self.entries) ^ set(earlier.entries)}
        return entries | {name for name, _ in self.nodes.items() ^ earlier.nodes.items()}

    def _select(self, scope: Scope) -> "Snapshot":
        entries = [entry for entry in self.entries if entry.name in scope]
        nodes = {name: node for name, node in self.nodes.items() if name in scope}
        return Snapshot(
            self.number,
            entries,
            nodes,
            sources={entry.id: self.sources[entry.id] for entry in entries},
            excluded=frozenset(name for name in self.excluded if name in scope),
            unsendable=frozenset(name for name in self.unsendable if name in scope),
        )

    @cached_property
    def _pages(self) -> list[Page]:
        return write_pages(self.entries)

    @cached_property
    def _pages_with_stand_ins(self) -> list[Page]:
        stand_ins = [
            Entry(STAND_IN_ID, name, 1, 0, False, _NO_SHA256)
            for name, node in self.nodes.items()
            if node.kind in UNAVAILABLE
        ]
        if not stand_ins:
            return self._pages
        return write_pages(sorted(self.entries + stand_ins, key=lambda entry: entry.name))

    @cached_property
    def _omissions(self) -> list[Tree]:
        omitted = {name: node for name, node in self.nodes.items() if node.kind in OMITTED}
        return list(write_tree(omitted, whole=True))

    @cached_property
    def _tree(self) -> list[Tree]:
        return list(write_tree(self.nodes, whole=True))

    @cached_property
    def _fingerprints(self) -> Fingerprints:
        return Fingerprints(self.entries)

    @cached_property
    def _by_name(self) -> dict[str, Entry]:
        return {entry.name: entry for entry in self.entries}

    @cached_property
    def _digest(self) -> str:
        without_ids = [entry[1:] for entry in self.entries]
        return self.algorithm.of_bytes(os.fsencode(repr((without_ids, sorted(self.nodes.items())))))
