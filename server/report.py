"""The round report: what a round delivered and what it cost. It names no client and no file."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hushcast.protocol.messages import Mode
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.settings import Settings


@dataclass(frozen=True)
class RoundReport:
    """One line of `serve --report`; the fields are its keys.

    Files of different sizes are coded in several stretches of equal length. The counts of rows, and the
    paper's formulas, are summed over those.

    Attributes:
        mode: The server's mode.
        clients: The clients in the round.
        delivered: Those that confirmed that all their files are in place.
        private_clients: Those that fetched anything over the private channel.
        k: The server's limit on the rows that give one wanted byte.
        T: The rank of the code that was sent.
        T_k: The rows sent.
        max_rows_read: The most rows that gave one wanted byte.
        seconds: From the end of gathering to the last confirmation.
        payload_bytes: The rows' lengths.
        formula_bits: The paper's `C` and `C_k`.
        measured_bytes: `multicast`, `repair` and `private`, as counted at the sockets.
        baseline_bytes: What `unicast` and `uncoded_multicast` would send.
    """

    mode: Mode
    clients: int
    delivered: int
    private_clients: int
    k: int
    T: int
    T_k: int
    max_rows_read: int
    seconds: float
    payload_bytes: int
    formula_bits: dict[str, int]
    measured_bytes: dict[str, int]
    baseline_bytes: dict[str, int]

    def as_dict(self) -> dict[str, Any]:
        """The report as `--report` prints it."""
        return dataclasses.asdict(self)


def make_report(
    settings: Settings,
    broadcast: Broadcast,
    m: int,
    participants: Sequence[Participant],
    multicast: Multicast,
    seconds: float,
) -> RoundReport:
    """The report of a round that is over, on a library of m distinct contents."""
    stretches = broadcast.stretches
    payload_bytes = sum(stretch.code.T_k * stretch.length for stretch in stretches)
    n = sum(len(stretch.readers) for stretch in stretches)
    return RoundReport(
        mode=settings.mode,
        clients=len(participants),
        delivered=sum(each.delivered for each in participants),
        private_clients=sum(each.fetched_privately for each in participants),
        k=settings.k,
        T=sum(stretch.code.T for stretch in stretches),
        T_k=sum(stretch.code.T_k for stretch in stretches),
        max_rows_read=max((len(read) for stretch in stretches for read in stretch.code.reads), default=0),
        seconds=round(seconds, 3),
        payload_bytes=payload_bytes,
        formula_bits={
            "C": sum(stretch.code.T * (8 * stretch.length + m) for stretch in stretches),
            "C_k": n * settings.k * m + 8 * payload_bytes,
        },
        measured_bytes={
            "multicast": multicast.first_pass_bytes,
            "repair": multicast.repair_bytes,
            "private": sum(each.private_bytes for each in participants),
        },
        baseline_bytes={"unicast": broadcast.requested_bytes, "uncoded_multicast": broadcast.wanted_bytes},
    )
