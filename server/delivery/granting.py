"""Writes the grants of a broadcast. That takes a while for many small files, so do it in a thread."""

from collections.abc import Sequence

from hushcast.protocol.grants import compact
from hushcast.protocol.messages import Grant
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.broadcast import Broadcast

_UNSET_REPORT_MS = 1  # a multicast sets its own, and a direct grant's client has none to report on


def write_grants(broadcast: Broadcast, participants: Sequence[Participant], *, direct: bool) -> list[Grant]:
    """Each client's grant. Machines that catch up often read the very same rows, which are packed once."""
    written: dict[tuple[object, ...], Grant] = {}
    grants = []
    for client, participant in enumerate(participants):
        key = participant.reads_compact_grants, tuple(broadcast.sums[client]), tuple(broadcast.zeros[client])
        if key not in written:
            grant = broadcast.grant(client, _UNSET_REPORT_MS, direct)
            written[key] = compact(grant) if participant.reads_compact_grants else grant
        grants.append(written[key])
    return grants
