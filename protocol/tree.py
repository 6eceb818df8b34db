"""What a client is sent besides the catalogue: folders, links, modes, and what the server cannot send.

A page is a list of `[name, [kind, mode, time, target]]`, with nil for a name that has no node. For a client
with `--archive`, two more fields follow the target: the `Metadata` or nil, and the number of its
group of hard links, or 0.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated

from msgspec import Meta

from hushcast.content.metadata import SET_ID_BITS, SPECIAL_TYPES, Metadata, Xattrs, is_copied, shared_metadata
from hushcast.content.scanning import MODE_BITS, PLAIN_FIELDS, ROOT, Kind, Node, plain_node
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Time, is_safe
from hushcast.protocol.messages import Count, Tree
from hushcast.protocol.packing import deflate, inflate

UNAVAILABLE: tuple[Kind, ...] = ("unreadable", "unready")  # what should be delivered, and cannot be
OMITTED: tuple[Kind, ...] = (*UNAVAILABLE, "link", "special")  # all but folders that the catalogue leaves out

# What `TreeNotes.unarchived` may list
SET_ID = "set-id bits"
OWNERS = "owners"
XATTRS = "extended attributes"
HARD_LINKS = "hard links"

_PAGE_NAMES = 4096
_PAGE_BYTES = _PAGE_NAMES * (2 * limits.NAME_BYTES + 64)
_PAGE_XATTR_BYTES = 4 << 20  # a page ends with the name that reaches this
_ARCHIVE_PAGE_BYTES = _PAGE_BYTES + _PAGE_NAMES * 64 + _PAGE_XATTR_BYTES + limits.XATTR_BYTES
_XATTR_FRAMING_BYTES = 16
_Mode = Annotated[int, Meta(ge=0, le=MODE_BITS)]
_Target = Annotated[bytes, Meta(max_length=limits.NAME_BYTES)]
_Number = Annotated[int, Meta(ge=0, lt=2**32 - 1)]  # to `chown`, the next one means "leave it as it is"
_Metadata = tuple[_Number, _Number, _Number, Xattrs, _Number, _Number]
_Lines = list[tuple[bytes, tuple[Kind, _Mode, Time, _Target] | None]]
_ArchiveLines = list[tuple[bytes, tuple[Kind, _Mode, Time, _Target, _Metadata | None, Count] | None]]


def write_tree(
    nodes: Mapping[str, Node | None], *, whole: bool, link_groups: Mapping[str, int] | None = None
) -> Iterator[Tree]:
    """The pages for these names. Unless the tree is `whole`, they are those that have changed in any way.

    With `link_groups`, they are for a client with `--archive`. It never gets the server's inode numbers.
    """
    lines: list[tuple[bytes, object]] = []
    size = 0
    for name, node in nodes.items():
        if link_groups is None and node and node.metadata and not (node := plain_node(node)) and whole:
            continue
        if len(lines) >= _PAGE_NAMES or size >= _PAGE_XATTR_BYTES:
            yield Tree(deflate(lines), whole, last=False)
            lines, size = [], 0
        if node and link_groups is not None:
            size += xattr_bytes([node])
            lines.append((os.fsencode(name), node._replace(inode=link_groups.get(name, 0))))
        else:
            lines.append((os.fsencode(name), node and node[:PLAIN_FIELDS]))
    yield Tree(deflate(lines), whole, last=True)


def read_tree(page: Tree, *, archive: bool = False) -> dict[str, Node | None]:
    """Raises `ProtocolError` if the page is malformed or holds an unsafe name."""
    nodes = {}
    shape, most_bytes = (_ArchiveLines, _ARCHIVE_PAGE_BYTES) if archive else (_Lines, _PAGE_BYTES)
    for name, fields in inflate(shape, page.nodes, most_bytes, "the tree"):
        node = None if fields is None else Node(*fields)
        is_root = name == ROOT.encode() and node is not None and node.kind == "folder"
        if not (is_root or is_safe(name)):
            raise ProtocolError(f"the tree holds an unsafe name: {os.fsdecode(name[:200])!r}")
        if node and node.kind == "link" and (not node.target or b"\0" in node.target):
            raise ProtocolError("the tree is malformed: a link has no usable target")
        if node and node.metadata:
            metadata = shared_metadata(*node.metadata)
            _check_metadata(node := node._replace(metadata=metadata), metadata)
        nodes[os.fsdecode(name)] = node
    return nodes


def xattr_bytes(nodes: Iterable[Node | None]) -> int:
    """The size of these nodes' extended attributes, as the limits count it."""
    return sum(
        len(name) + len(value) + _XATTR_FRAMING_BYTES
        for node in nodes
        if node and node.metadata
        for name, value in node.metadata.xattrs
    )


def check_xattr_bytes(total: int) -> int:
    if total > limits.TREE_XATTR_BYTES:
        raise ProtocolError(
            f"the library has over {limits.TREE_XATTR_BYTES >> 20:,} MiB of extended attributes"
        )
    return total


def _check_metadata(node: Node, metadata: Metadata) -> None:
    types = SPECIAL_TYPES if node.kind == "special" else (0,)
    if metadata.set_id_bits & ~SET_ID_BITS or metadata.special_type not in types:
        raise ProtocolError("the tree is malformed: a name has no usable mode")
    if not metadata.xattrs:
        return
    names = [name for name, _ in metadata.xattrs]
    if names != sorted(set(names)) or not all(
        name and b"\0" not in name and is_copied(name) for name in names
    ):
        raise ProtocolError("the tree is malformed: an extended attribute has no usable name")
    if xattr_bytes([node]) > limits.XATTR_BYTES:
        raise ProtocolError(f"a name has over {limits.XATTR_BYTES:,} bytes of extended attributes")
