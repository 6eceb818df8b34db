"""What a client is sent besides the catalogue: folders, links, modes, and what the server cannot send."""

import os
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Annotated

from msgspec import Meta

from hushcast.content.scanning import MODE_BITS, ROOT, Kind, Node
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Time, is_safe
from hushcast.protocol.messages import Tree
from hushcast.protocol.packing import deflate, inflate

UNAVAILABLE: tuple[Kind, ...] = ("unreadable", "unready")  # what should be delivered, and cannot be
OMITTED: tuple[Kind, ...] = (*UNAVAILABLE, "link", "special")  # all but folders that the catalogue leaves out

_PAGE_NAMES = 4096
_PAGE_BYTES = _PAGE_NAMES * (2 * limits.NAME_BYTES + 64)
_Mode = Annotated[int, Meta(ge=0, le=MODE_BITS)]
_Target = Annotated[bytes, Meta(max_length=limits.NAME_BYTES)]
_Lines = list[tuple[bytes, tuple[Kind, _Mode, Time, _Target] | None]]


def write_tree(nodes: Mapping[str, Node | None], *, whole: bool) -> Iterator[Tree]:
    """The pages for these names. Unless the tree is `whole`, they are those that have changed in any way."""
    lines = ((os.fsencode(name), node) for name, node in nodes.items())
    for start in range(0, max(len(nodes), 1), _PAGE_NAMES):
        yield Tree(deflate(list(islice(lines, _PAGE_NAMES))), whole, last=start + _PAGE_NAMES >= len(nodes))


def read_tree(page: Tree) -> dict[str, Node | None]:
    """Raises `ProtocolError` if the page is malformed or holds an unsafe name."""
    nodes = {}
    for name, fields in inflate(_Lines, page.nodes, _PAGE_BYTES, "the tree"):
        node = None if fields is None else Node(*fields)
        is_root = name == ROOT.encode() and node is not None and node.kind == "folder"
        if not (is_root or is_safe(name)):
            raise ProtocolError(f"the tree holds an unsafe name: {os.fsdecode(name[:200])!r}")
        if node and node.kind == "link" and (not node.target or b"\0" in node.target):
            raise ProtocolError("the tree is malformed: a link has no usable target")
        nodes[os.fsdecode(name)] = node
    return nodes
