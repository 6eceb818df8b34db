"""The round report. It names no client and no file."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from hushcast.protocol.messages import Mode
from hushcast.server.broadcast import Broadcast


@dataclass(frozen=True)
class RoundReport:
    """One line of `serve --report`; the fields are its keys."""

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
        return dataclasses.asdict(self)


def planned_figures(broadcast: Broadcast, k: int, m: int) -> dict[str, Any]:
    """The fields that follow from the plan alone, for a library of m files.

    The paper's formulas assume one length F. They are summed over stretches, each with its own F and n.
    """
    stretches = broadcast.stretches
    payload = sum(len(stretch.rows) * stretch.length for stretch in stretches)
    return {
        "k": k,
        "T": sum(stretch.rank for stretch in stretches),
        "T_k": sum(len(stretch.rows) for stretch in stretches),
        "max_rows_read": max((len(read) for sums in broadcast.sums for read in sums), default=0),
        "payload_bytes": payload,
        "formula_bits": {
            "C": sum(stretch.rank * (8 * stretch.length + m) for stretch in stretches),
            "C_k": sum(len(stretch.sums) for stretch in stretches) * k * m + 8 * payload,
        },
        "baseline_bytes": {"unicast": broadcast.requested_bytes, "uncoded_multicast": broadcast.wanted_bytes},
    }
