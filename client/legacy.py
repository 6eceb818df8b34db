"""Everything that a client does only for the sake of an older server."""

import os
import posixpath

from hushcast.client.listing import Listing
from hushcast.content.names import composed
from hushcast.content.scanning import ROOT
from hushcast.errors import RefusedError
from hushcast.protocol.bitmaps import with_deflated_bitmaps
from hushcast.protocol.features import ServerFeatures
from hushcast.protocol.messages import Request, TreeNotes


def require_alone(server: ServerFeatures) -> None:
    if not server.alone:
        raise RefusedError(
            "the server is too old to serve a client alone, so nothing was asked for; upgrade it"
        )


def require_sync(server: ServerFeatures) -> None:
    if not server.sync:
        raise RefusedError("the server is too old for `sync`; upgrade it, or use `get . --overwrite`")


def shortest_readable_form(request: Request, server: ServerFeatures) -> Request:
    """Version 0.1.0 reads only plain bitmaps."""
    return with_deflated_bitmaps(request) if server.sync else request


def guess_notes(listing: Listing) -> TreeNotes:
    """Version 0.2.0 does not say what a ticket's scope is. It has at least the topmost names sent."""
    if ROOT in listing.nodes:
        return TreeNotes()
    names = {*listing.files, *listing.nodes}
    return TreeNotes(
        scope=tuple(os.fsencode(composed(name)) for name in names if posixpath.dirname(name) not in names)
    )
