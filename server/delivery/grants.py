"""Writes the grants of a broadcast. That takes a while for many small files, so do it in a thread."""

from collections.abc import Iterable

from hushcast.protocol.grants import compact
from hushcast.protocol.messages import encode
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.broadcast import Broadcast, RowSet

_DIRECT_REPORT_MS = 1  # its client has no multicast to report on


def write_grants(
    broadcast: Broadcast, clients: Iterable[tuple[Participant, int]], report_ms: int | None
) -> dict[Participant, bytes]:
    """The encoded grant of each participant, given with its client in the broadcast.

    Without `report_ms` they are direct. Machines often read the very same rows, and then share one grant.
    """
    written: dict[tuple[bool, RowSet], bytes] = {}
    grants = {}
    for participant, client in clients:
        is_compact = participant.features.compact_grants
        key = is_compact, broadcast.row_sets[client]
        if key not in written:
            grant = broadcast.grant(client, report_ms or _DIRECT_REPORT_MS, direct=report_ms is None)
            written[key] = encode(compact(grant) if is_compact else grant)
        grants[participant] = written[key]
    return grants
