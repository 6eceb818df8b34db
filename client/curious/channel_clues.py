"""What a listener can measure on one client's private channel, from the lengths and times of its records."""

import statistics
from collections.abc import Sequence
from itertools import pairwise

from hushcast.client.curious.relay import Record
from hushcast.errors import InputError

_FEWEST_REPORTS = 3


def measure_clues(records: Sequence[Record]) -> dict[str, float]:
    """By name, each number that might tell how large the client's file is.

    In a mixed round the reports are padded, so they are the client's records of the commonest length.
    """
    sent = [each for each in records if each.is_from_client]
    report_length = statistics.mode(each.length for each in sent)
    reports = [each.at for each in sent if each.length == report_length]
    if len(reports) < _FEWEST_REPORTS:
        raise InputError("the round was too short to time the reports; raise --size")
    gaps = [later - earlier for earlier, later in pairwise(reports)]
    asked_at = max(each.at for each in sent if each.at < reports[0])
    answered_at = max(each.at for each in records if not each.is_from_client and each.at < asked_at)
    return {
        "bytes that it is sent": sum(each.length for each in records if not each.is_from_client),
        "bytes that it sends": sum(each.length for each in sent),
        "time that it takes to ask": asked_at - answered_at,
        "time of its first report": reports[0],
        "number of its reports": len(reports),
        "mean gap between them": statistics.fmean(gaps),
        "spread of those gaps": statistics.pstdev(gaps),
        "time of its last report": reports[-1],
        "time of its disconnecting": sent[-1].at,
    }
