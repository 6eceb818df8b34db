"""What a session does only for the sake of older clients."""

import math
from collections.abc import Collection, Sequence

from msgspec.structs import replace

from hushcast.content.scanning import Node
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.messages import Browse, Tree
from hushcast.protocol.tree import write_tree
from hushcast.server.library.hashing import SCAN_WAIT_SECONDS


def leaves_without_confirming(client: ClientFeatures) -> bool:
    """Whether a client that lacks nothing just disconnects, as in version 0.1.0."""
    return not client.notices


def needs_stand_ins(browse: Browse) -> bool:
    """Whether the client reads no omissions, as in version 0.1.0, and would pass over an unready file.

    Its catalogue then lists each such file with content that never comes, so that the file fails by name.
    """
    return not (browse.tree or browse.omissions)


def sha256_wait_seconds(browse: Browse) -> float:
    """How long a client that knows content only by SHA-256 waits for the server to compute that.

    A mirror waits for all, since it would not be told when a file that it was sent as unready gets its hash.
    """
    return math.inf if browse.fresh or browse.tree else SCAN_WAIT_SECONDS


def with_excluded_names(tree: Sequence[Tree], excluded: Collection[str]) -> list[Tree]:
    """Version 0.2.0 reads no patterns. It is told that excluded names are special files, which it keeps."""
    if not excluded:
        return list(tree)
    more = write_tree(dict.fromkeys(sorted(excluded), Node("special")), whole=tree[-1].whole)
    return [*tree[:-1], replace(tree[-1], last=False), *more]
