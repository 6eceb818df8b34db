"""Says how large a round's segments are, when the next is due, and how hard to compress it.

The next segment is prepared while the one before is sent, and no sooner. So memory stays small, and a client
that has just come misses little. Rates are in bytes a second.
"""

from collections.abc import Iterable

from hushcast.protocol.compression import QUICK_LEVEL
from hushcast.server.delivery.compressor import Pace
from hushcast.server.delivery.participant import ActiveGrant
from hushcast.server.delivery.receiver_set import report_ms_for
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.planning.series import Series

LEAST_SEGMENT_BYTES = 1 << 20
DIRECT_SEGMENT_BYTES = 4 << 20  # there may be thousands of these at once
_MOST_SEGMENT_BYTES = 24 << 20
_SEGMENT_SECONDS = 0.2  # of the link's time; a newcomer misses between one segment and two

_DRY_SECONDS = 0.03  # about what it takes to finish a segment, and to encode its first blocks
_CROWD = 64  # clients

# A long transfer on a fast link gives up some compression, to keep the link busy.
_LONG_BYTES = 256 << 20
_FAST_RATE = 50e6


def segment_bytes(rate: float, clients: int) -> int:
    """In a crowd, a client is sent grants no more often than it reports."""
    seconds = max(_SEGMENT_SECONDS, report_ms_for(clients) / 1000)
    return int(min(_MOST_SEGMENT_BYTES, max(LEAST_SEGMENT_BYTES, rate * seconds)))


def is_segment_due(
    size: int, schedule: Schedule | None, grants: Iterable[ActiveGrant], *, has_newcomers: bool
) -> bool:
    """The multicast sets the pace. If it makes poor use of the link, whoever waits for a segment gets one."""
    if schedule and schedule.clients:
        if schedule.unsent_bytes <= size:
            return True
        if not schedule.is_slow:
            return False
    return has_newcomers or any(grant.unsent_bytes <= size for grant in grants if not grant.is_listening)


def is_running_dry(schedule: Schedule | None) -> bool:
    """If so, a shorter segment is better than a silent link, unless a crowd must be granted it."""
    if schedule is None or not 0 < len(schedule.clients) <= _CROWD:
        return False
    return schedule.unsent_bytes < schedule.rate * _DRY_SECONDS


def pace_for(series: Series, rate: float) -> Pace:
    if not series.is_open:
        return Pace(idle_rate=rate)
    return Pace(QUICK_LEVEL) if series.longest_request_bytes > _LONG_BYTES and rate > _FAST_RATE else Pace()
