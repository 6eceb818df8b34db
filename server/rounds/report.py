"""The round report: what a round delivered and what it cost. It names no client and no file."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hushcast.protocol.messages import Mode
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.costs import RoundCosts
from hushcast.server.planning.stretches import Stretch, payload_bytes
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
        seconds: From the end of batching to the last confirmation.
        payload_bytes: The rows' lengths.
        formula_bits: The paper's `C` and `C_k`.
        measured_bytes: `multicast`, `repair` and `private`, as counted at the sockets.
        baseline_bytes: What `unicast` and `uncoded_multicast` would send.
        T_conventional: The rows of the shortest code found with no limit on reads, which `C` counts.
        cohorts: The groups of clients that shared no row with each other.
        duplicate_bytes: The wanted bytes that had to be served again, to a further cohort.
        lower_bound_bytes: No code for these requests has a smaller payload, at any k and without cohorts.
            It is for the raw bytes, so compression can go below it.
        saved_bytes: What clients `reused` of the files that they wanted, and what `compression` and `coding`
            took off the rest.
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
    # Fields that version 0.1.0 lacks have defaults, so that `RoundReport(**line)` takes its lines too.
    T_conventional: int = 0
    cohorts: int = 1
    duplicate_bytes: int = 0
    lower_bound_bytes: int = 0
    saved_bytes: dict[str, int] = dataclasses.field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """The report as `--report` prints it."""
        return dataclasses.asdict(self)


@dataclass(frozen=True)
class RoundRecord:
    """What a round's report is made from. The library had m distinct contents."""

    settings: Settings
    m: int
    participants: Sequence[Participant]
    costs: RoundCosts
    multicast: Multicast

    @property
    def may_have_shorter_code(self) -> bool:
        """Whether it is worth looking for a conventional code, to measure the one that was sent against."""
        is_at_bound = payload_bytes(self.costs.stretches) == self.costs.lower_bound_bytes
        return not (self.settings.mode == "conventional" or is_at_bound or self.costs.compression_saved_bytes)

    def report(self, seconds: float, conventional: Sequence[Stretch] | None) -> RoundReport:
        """The report, once every client is done. `conventional` is a code found with no limit on reads."""
        sent, participants = self.costs.stretches, self.participants
        # With no limit on reads, the code that was sent would have needed only as many rows as it has rank.
        shortest = sent if conventional is None else min(conventional, sent, key=self._conventional_bits)
        return RoundReport(
            mode=self.settings.mode,
            clients=len(participants),
            delivered=sum(each.delivered for each in participants),
            private_clients=sum(each.fetched_privately for each in participants),
            k=self.settings.k,
            T=_rank(sent),
            T_k=sum(stretch.code.T_k for stretch in sent),
            max_rows_read=max((len(read) for stretch in sent for read in stretch.code.reads), default=0),
            seconds=round(seconds, 3),
            payload_bytes=payload_bytes(sent),
            formula_bits={
                "C": self._conventional_bits(shortest),
                "C_k": self._limited_bits(),
            },
            measured_bytes={
                "multicast": self.multicast.first_pass_bytes,
                "repair": self.multicast.repair_bytes,
                "private": sum(each.private_bytes for each in participants),
            },
            baseline_bytes={
                "unicast": self.costs.requested_bytes,
                "uncoded_multicast": self.costs.wanted_bytes,
            },
            T_conventional=_rank(shortest),
            cohorts=self.costs.cohorts,
            duplicate_bytes=self.costs.duplicate_bytes,
            lower_bound_bytes=self.costs.lower_bound_bytes,
            saved_bytes=self._saved_bytes(),
        )

    def _saved_bytes(self) -> dict[str, int]:
        costs = self.costs
        uncoded_bytes = costs.wanted_bytes + costs.duplicate_bytes - costs.compression_saved_bytes
        return {
            "reused": costs.reused_bytes,
            "compression": costs.compression_saved_bytes,
            "coding": uncoded_bytes - payload_bytes(costs.stretches),
        }

    def _limited_bits(self) -> int:
        """The paper's C_k = nkm + T_k F. In masked mode a client is told one vector a want, and its seeds."""
        costs, k = self.costs, 1 if self.settings.mode == "masked" else self.settings.k
        return costs.wants * k * self.m + 8 * (costs.seed_bytes + payload_bytes(costs.stretches))

    def _conventional_bits(self, stretches: Sequence[Stretch]) -> int:
        """The paper's C = T(F + m)."""
        return sum(stretch.code.T * (8 * stretch.length + self.m) for stretch in stretches)


def _rank(stretches: Sequence[Stretch]) -> int:
    return sum(stretch.code.T for stretch in stretches)
