"""Puts what a link points to in the place of the link, for `sync --copy-links`."""

import posixpath
from collections import defaultdict
from collections.abc import Collection

from msgspec.structs import replace

from hushcast.client.listing import Listing
from hushcast.client.planning.routes import Lookup, follow
from hushcast.content.names import parents
from hushcast.content.scanning import ROOT
from hushcast.errors import InputError
from hushcast.protocol import limits


def with_links_copied(listing: Listing, lookup: Lookup, roots: Collection[str]) -> Listing:
    """A link stays a link if it leads out of the listing, to nothing, or to a folder that it is in."""
    children = defaultdict(list)
    for name in {*listing.files, *listing.nodes} - {ROOT}:
        children[posixpath.dirname(name)].append(name)
    files, nodes = dict(listing.files), dict(listing.nodes)

    def destination(link: str, above: frozenset[str]) -> str:
        route = follow(link, lookup, roots)
        if route.is_broken or route.end is None or route.end == ROOT or route.end in above:
            return link
        node = listing.nodes.get(route.end)
        return route.end if route.end in listing.files or (node and node.kind != "special") else link

    # Each is a name to make, the name that it is a copy of, and the folders that have been entered for it.
    todo = [(name, name, frozenset[str]()) for name, node in listing.nodes.items() if node.kind == "link"]
    while todo:
        copy, original, entered = todo.pop()
        if (node := listing.nodes.get(original)) and node.kind == "link":
            entered = entered.union(parents(original))
            original = destination(original, entered)
        nodes.pop(copy, None)
        if entry := listing.files.get(original):
            files[copy] = replace(entry, name=copy)
        if node := listing.nodes.get(original):
            nodes[copy] = node
        if node and node.kind == "folder":
            todo += [(f"{copy}/{posixpath.basename(each)}", each, entered) for each in children[original]]
        if max(len(files), len(nodes)) > limits.FILES:
            raise InputError(f"with its links copied, the library has over {limits.FILES:,} files or folders")
    return listing._replace(files=files, nodes=nodes)
