"""What a session does only for clients of version 0.1.0."""

from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.messages import Browse


def leaves_without_confirming(client: ClientFeatures) -> bool:
    """Whether a client that lacks nothing just disconnects, after it has read the catalogue."""
    return not client.notices


def needs_stand_ins(browse: Browse) -> bool:
    """Whether the client reads no omissions, and so would pass over an unready file in silence.

    Its catalogue then lists each such file with content that never comes, so that the file fails by name.
    """
    return not (browse.tree or browse.omissions)
