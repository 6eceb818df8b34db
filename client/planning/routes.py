"""Follows links through a tree of names, as the system would, without touching a disk."""

import os
from collections.abc import Callable, Collection, Container, Mapping
from typing import NamedTuple

from hushcast.content.scanning import ROOT, Node

FILE, FOLDER = Node("file"), Node("folder")
_MOST_LINKS = 40  # in one route, as on Linux

Lookup = Callable[[str], Node | None]  # says what has a name; `UNREADABLE` if nothing below it is known


class Route(NamedTuple):
    """The way that the system takes to open a name.

    `names` are all that it looks up. `end` is the last of them, or None if the route leaves the tree.
    """

    names: list[str]
    end: str | None
    is_broken: bool = False


def node_in(name: str, files: Container[str], nodes: Mapping[str, Node]) -> Node | None:
    """A file has a node of its own only if its mode is unusual."""
    return FILE if name in files else nodes.get(name)


def follow(name: str, lookup: Lookup, roots: Collection[str] = ()) -> Route:
    """`roots` are absolute paths of the tree's top folder. Any other absolute link leaves the tree."""
    parts_left, links = name.split("/")[::-1], 0
    names: list[str] = []
    folders: list[str] = []  # the parts of the name that has been reached
    while parts_left:
        part = parts_left.pop()
        if part in ("", "."):
            continue
        if part == "..":
            if not folders:
                return Route(names, None)
            folders.pop()
            continue
        names.append(here := "/".join([*folders, part]))
        node = lookup(here)
        if node is None:
            return Route(names, here, is_broken=True)
        if node.kind == "folder":
            folders.append(part)
        elif node.kind != "link":
            return Route(names, here, is_broken=bool(parts_left) and node.kind != "unreadable")
        elif (links := links + 1) > _MOST_LINKS:
            return Route(names, here, is_broken=True)
        else:
            target = os.fsdecode(node.target)
            if target.startswith("/"):
                root = next((root for root in roots if f"{target}/".startswith(f"{root}/")), None)
                if root is None:
                    return Route(names, None)
                folders, target = [], target.removeprefix(root)
            parts_left += target.split("/")[::-1]
    return Route(names, "/".join(folders) or ROOT)
