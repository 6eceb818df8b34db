"""A view of the library at one moment."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

from hushcast.content.digests import BLAKE3, Algorithm
from hushcast.content.duplicates import NamesByContent
from hushcast.content.layers import flat, updated
from hushcast.content.scanning import PLAIN_FIELDS, Kind, Node
from hushcast.content.sources import Source
from hushcast.content.stamps import stamp_in
from hushcast.protocol.catalogue import write_pages
from hushcast.protocol.changes import entry_hashes, short_hashes
from hushcast.protocol.messages import Page, Tree
from hushcast.protocol.tree import OMITTED, UNAVAILABLE, write_tree
from hushcast.server.library.entries import Entries, File

DIGEST_PREFIX = "sum-"
_LINK_GROUPS = 2**62
_T = TypeVar("_T")


class Difference(NamedTuple):
    """What sets a snapshot apart from the one before. A name that maps to None has lost its file or node."""

    files: Mapping[str, File | None]
    nodes: Mapping[str, Node | None]
    excluded: frozenset[str]  # all of them
    unsendable: frozenset[str]  # likewise


@dataclass(eq=False)
class Snapshot:
    """A view of the library at one moment, and the pages that describe it to clients.

    A snapshot never changes, so whatever is worked out from it is kept, for all clients to share. The next
    one takes over most of that, so that making it costs what has changed.
    """

    root: str
    number: int = 0
    files: Mapping[str, File] = field(default_factory=dict)  # by name
    nodes: Mapping[str, Node] = field(default_factory=dict)  # likewise
    names: NamesByContent = field(default_factory=NamesByContent)
    sizes: Mapping[int, int] = field(default_factory=dict)  # by content id
    id_limit: int = 0  # all its contents have lower ids than this
    excluded: frozenset[str] = frozenset()  # the names that the server's patterns leave out
    unsendable: frozenset[str] = frozenset()  # those that clients would refuse
    algorithm: Algorithm = BLAKE3
    by_inode: NamesByContent = field(default_factory=NamesByContent)  # with `--archive`
    _shared_inodes: frozenset[int] = frozenset()  # those that have several names here
    _hash_sum: int | None = None  # of all entries and nodes, once someone has needed it
    _link_sum: int | None = 0  # likewise, of the hard links
    _by_kind: dict[Kind, frozenset[str]] = field(default_factory=dict)
    _working: asyncio.Lock = field(default_factory=asyncio.Lock)

    @cached_property
    def entries(self) -> Entries:
        return Entries(self.files, self.algorithm)

    @cached_property
    def sources(self) -> Mapping[int, Source]:
        """The file to read for each content id."""
        return self.names.described(partial(_source, self.root, self.files))

    @cached_property
    def absolute_links(self) -> frozenset[bytes]:
        """The targets of the links that have absolute ones."""
        targets = (self.nodes[name].target for name in self.named("link"))
        return frozenset(target for target in targets if target.startswith(b"/"))

    @cached_property
    def link_groups(self) -> Mapping[str, int]:
        """The names that are hard links of each other here, with a number that only they share.

        It is made from the first of those names, so it tells nothing of any name that is not here.
        """
        groups = [sorted(self.by_inode.of(inode)) for inode in self._shared_inodes]
        hashes = short_hashes([names[0] for names in groups])
        return {
            name: 1 + each % _LINK_GROUPS
            for names, each in zip(groups, hashes, strict=True)
            for name in names
        }

    @property
    def unavailable(self) -> frozenset[str]:
        """The names that are unreadable or unready. Nothing below them is known."""
        return frozenset[str]().union(*map(self.named, UNAVAILABLE))

    def named(self, kind: Kind) -> frozenset[str]:
        """The names of the nodes of one kind."""
        if kind not in self._by_kind:
            self._by_kind[kind] = frozenset(
                name for name, node in flat(self.nodes).items() if node.kind == kind
            )
        return self._by_kind[kind]

    def source_of(self, name: str) -> Source:
        return _source(self.root, self.files, name)

    def changed(self, difference: Difference) -> "Snapshot":
        """The snapshot that follows this one. It may be made in a thread."""
        files, nodes, excluded, unsendable = difference
        removed = {name: self.files[name].id for name in files if name in self.files}
        by_content = self.names.changed(removed, ((name, file.id) for name, file in files.items() if file))
        sizes: dict[int, int | None] = {
            content: None for content in removed.values() if content not in by_content
        }
        sizes.update((file.id, file.size) for file in files.values() if file)
        later = Snapshot(
            self.root,
            self.number + 1,
            updated(self.files, files),
            updated(self.nodes, nodes),
            by_content,
            updated(self.sizes, sizes),
            max(self.id_limit, 1 + max(sizes, default=-1)),
            excluded,
            unsendable,
        )
        later.entries.take_over(self.entries, files)
        later._take_over_inodes(self, nodes)
        if self._hash_sum is not None:
            later._hash_sum = self._hash_sum - self._sum_of(files, nodes) + later._sum_of(files, nodes)
        for kind, names in self._by_kind.copy().items():
            moved = {
                name for name, node in nodes.items() if (name in names) != bool(node and node.kind == kind)
            }
            later._by_kind[kind] = names ^ moved if moved else names
        return later

    async def work_out(self, work: Callable[[], _T]) -> _T:
        """Do work on the snapshot in a thread. Clients take turns, so that what is kept is made only once."""
        async with self._working:
            return await asyncio.to_thread(work)

    @cached_property
    def pages(self) -> list[Page]:
        """The whole catalogue."""
        return write_pages(self.entries)

    @cached_property
    def tree(self) -> list[Tree]:
        return list(write_tree(flat(self.nodes), whole=True))

    @cached_property
    def archive_tree(self) -> list[Tree]:
        return list(write_tree(flat(self.nodes), whole=True, link_groups=self.link_groups))

    @cached_property
    def omissions(self) -> list[Tree]:
        """What `get` leaves out, as pages of the tree."""
        omitted = {name: self.nodes[name] for kind in OMITTED for name in sorted(self.named(kind))}
        return list(write_tree(omitted, whole=True))

    def pages_of(self, names: Collection[str], *, archive: bool = False) -> tuple[list[Page], list[Tree]]:
        """What these names are now, as pages of the catalogue and of the tree."""
        files = {name: self.files[name] for name in names if name in self.files}
        nodes = {name: self.nodes.get(name) for name in sorted(names)}
        tree = write_tree(nodes, whole=False, link_groups=self.link_groups if archive else None)
        return write_pages(Entries(files, self.algorithm)), list(tree)

    async def digest(self) -> str:
        """A hash of all that a faithful copy has. Unlike `number`, it holds across restarts."""
        if self._hash_sum is None:
            self._hash_sum = await self.work_out(
                lambda: self.entries.hash_sum() + self._sum_of((), self.nodes)
            )
        if self._link_sum is None:
            self._link_sum = await self.work_out(
                lambda: sum(short_hashes(list(map(ascii, self.link_groups.items()))))
            )
        return f"{DIGEST_PREFIX}{self._hash_sum + self._link_sum:x}"

    def _take_over_inodes(self, earlier: "Snapshot", nodes: Mapping[str, Node | None]) -> None:
        before = ((name, earlier.nodes.get(name)) for name in nodes)
        removed = {name: node.inode for name, node in before if node and node.inode}
        added = {name: node.inode for name, node in nodes.items() if node and node.inode}
        self.by_inode = earlier.by_inode.changed(removed, added.items())
        touched = {*removed.values(), *added.values()}
        shared = {inode for inode in touched if len(self.by_inode.of(inode)) > 1}
        self._shared_inodes = earlier._shared_inodes - touched | shared
        self._link_sum = None if self._shared_inodes else 0

    def _sum_of(self, files: Iterable[str], nodes: Iterable[str]) -> int:
        """Of the hashes of those of these files and nodes that the snapshot has."""
        entries = (self.files[name].as_entry(name, self.algorithm) for name in files if name in self.files)
        lines = [_line(name, self.nodes[name]) for name in nodes if name in self.nodes]
        return sum(entry_hashes(entries)) + sum(short_hashes(lines))


def _line(name: str, node: Node) -> str:
    """All of a node that is copied, which its inode number is not."""
    fields = (name, *node[:PLAIN_FIELDS])
    return ascii((*fields, *node.metadata) if node.metadata else fields)


def _source(root: str, files: Mapping[str, File], name: str) -> Source:
    return Source(root, name, stamp_in(files[name].record))
