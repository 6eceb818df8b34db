"""Writes the grants of a segment, in the form that each connection reads."""

from collections.abc import Callable, Mapping

import msgspec

from hushcast.protocol import limits
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.grants import compact
from hushcast.protocol.messages import encode
from hushcast.protocol.size_classes import LEAST_MESSAGE_BYTES, pad, padded_size
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.broadcast import Broadcast, RowSet

_DIRECT_REPORT_MS = 1  # its client has no multicast to report on
_MOST_COMMON_BYTES = 1 << 16  # to which a short grant is padded for the sake of a long one

_GrantKey = tuple[RowSet, int, ClientFeatures]


def write_grants(
    segment: Broadcast,
    members: Mapping[Participant, int],
    bytes_to_come: Callable[[int], int],
    report_ms: int | None,
) -> dict[Participant, bytes]:
    """The encoded grant of each participant, given with its number in the segment. Call it in a thread.

    Without `report_ms` they are direct. Machines often read the very same rows, and then share one grant.
    """
    keys: dict[Participant, _GrantKey] = {}
    written: dict[_GrantKey, bytes] = {}
    for participant, member in members.items():
        features = participant.features
        key = keys[participant] = segment.row_sets[member], bytes_to_come(member), features
        if key not in written:
            grant = segment.grant(
                member,
                report_ms or _DIRECT_REPORT_MS,
                direct=report_ms is None,
                with_closing_row=segment.has_closing_row and not features.stays,
            )
            grant = msgspec.structs.replace(grant, bytes_to_come=bytes_to_come(member))
            written[key] = encode(compact(grant) if features.compact_grants else grant)
    if segment.shuffle:
        _pad_to(written, LEAST_MESSAGE_BYTES + segment.shuffle.slots.count // 8)
    elif segment.is_mixed:
        _pad_alike(written)
    return {participant: written[key] for participant, key in keys.items()}


def _pad_alike(written: dict[_GrantKey, bytes]) -> None:
    """Give the grants one length, so that a listener cannot tell them apart. Long ones show their class."""
    longest = padded_size(max(map(len, written.values())))
    _pad_to(written, max(LEAST_MESSAGE_BYTES, min(longest, _MOST_COMMON_BYTES)))


def _pad_to(written: dict[_GrantKey, bytes], least: int) -> None:
    for key, encoded in written.items():
        written[key] = pad(encoded, least, limits.SERVER_MESSAGE_BYTES)
