"""Everything that a client does only for the sake of an older server."""

from hushcast.errors import RefusedError
from hushcast.protocol.bitmaps import with_deflated_bitmaps
from hushcast.protocol.features import ServerFeatures
from hushcast.protocol.messages import Request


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
