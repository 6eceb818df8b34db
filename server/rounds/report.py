"""The round report: what a round delivered and what it cost. It names no client and no file."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hushcast.coding.bulk.bound import lower_bound
from hushcast.protocol.messages import Mode, Request
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.demands import Sizes, content_bytes, distinct_bytes, find_demands, total_bytes
from hushcast.server.planning.planner import RoundPlan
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


class RoundCosts(NamedTuple):
    """What a round sends, and what its clients asked for."""

    stretches: list[Stretch]  # those of a client that is alone count once for each of its connections
    wants: int  # the paper's n: each connection counts once for each stretch that it reads
    seed_bytes: int  # that the connections are given, in masked mode
    cohorts: int
    requested_bytes: int  # each counted for every connection that wants it
    wanted_bytes: int  # each counted once
    duplicate_bytes: int  # each counted once more for every further cohort that wants it
    lower_bound_bytes: int  # no code for these requests' raw bytes is shorter, even without cohorts
    reused_bytes: int  # of the wanted contents, what each client had already
    compression_saved_bytes: int
    codable_requests: list[Request] | None  # all requests, unless one is too fine to be coded with the others

    @property
    def may_have_shorter_code(self) -> bool:
        """Whether it is worth looking for a conventional code, to measure the one that was sent against."""
        return payload_bytes(self.stretches) != self.lower_bound_bytes and not self.compression_saved_bytes


def count_costs(plan: RoundPlan, alone: Mapping[int, Broadcast], sizes: Sizes) -> RoundCosts:
    """`alone` has, by client, the broadcasts of those that are served alone. Any without is left out."""
    sums = dict(zip(plan.listeners, plan.multicast.sums, strict=True))
    sums |= {index: own.sums[0] for index, own in alone.items()}
    served = {index: plan.clients[index] for index in sorted(sums)}
    broadcasts = [plan.multicast, *(own for index, own in alone.items() for _ in range(served[index].copies))]
    cohorts = Counter(tuple(cohort) for cohort in plan.cohorts if cohort[0] in served)
    codable = [client.request for index, client in served.items() if index not in plan.fragmenting]

    requested_bytes = sum(each.copies * total_bytes(each.request.wants) for each in served.values())
    whole_bytes = sum(each.copies * content_bytes(each.request.wants, sizes) for each in served.values())
    wanted_bytes = distinct_bytes([client.request for client in served.values()])
    cohort_bytes = sum(
        count * distinct_bytes([served[index].request for index in cohort])
        for cohort, count in cohorts.items()
    )
    return RoundCosts(
        stretches=[stretch for each in broadcasts for stretch in each.stretches],
        wants=sum(served[index].copies * len(each) for index, each in sums.items()),
        seed_bytes=sum(
            served[index].copies * plan.multicast.seed_bytes(place)
            for place, index in enumerate(plan.listeners)
        ),
        cohorts=cohorts.total(),
        requested_bytes=requested_bytes,
        wanted_bytes=wanted_bytes,
        duplicate_bytes=cohort_bytes - wanted_bytes,
        lower_bound_bytes=lower_bound([demand.as_message() for demand in find_demands(codable)]),
        reused_bytes=whole_bytes - requested_bytes,
        compression_saved_bytes=sum(each.compression_saved_bytes for each in broadcasts),
        codable_requests=codable if len(codable) == len(served) else None,
    )


def make_report(
    settings: Settings,
    m: int,
    participants: Sequence[Participant],
    costs: RoundCosts,
    multicast: Multicast,
    seconds: float,
    conventional: Sequence[Stretch] | None,
) -> RoundReport:
    """The library had m distinct contents. `conventional` is a code found with no limit on reads."""

    def conventional_bits(stretches: Sequence[Stretch]) -> int:
        """The paper's C = T(F + m)."""
        return sum(stretch.code.T * (8 * stretch.length + m) for stretch in stretches)

    sent = costs.stretches
    # With no limit on reads, the code that was sent would have needed only as many rows as it has rank.
    shortest = sent if conventional is None else min(conventional, sent, key=conventional_bits)
    # The paper's C_k = nkm + T_k F. In masked mode a client is told one vector a want, and its seeds.
    vectors = costs.wants * (1 if settings.mode == "masked" else settings.k)
    limited_bits = vectors * m + 8 * (costs.seed_bytes + payload_bytes(sent))
    uncoded_bytes = costs.wanted_bytes + costs.duplicate_bytes - costs.compression_saved_bytes
    return RoundReport(
        mode=settings.mode,
        clients=len(participants),
        delivered=sum(each.delivered for each in participants),
        private_clients=sum(each.fetched_privately for each in participants),
        k=settings.k,
        T=sum(stretch.code.T for stretch in sent),
        T_k=sum(stretch.code.T_k for stretch in sent),
        max_rows_read=max((len(read) for stretch in sent for read in stretch.code.reads), default=0),
        seconds=round(seconds, 3),
        payload_bytes=payload_bytes(sent),
        formula_bits={"C": conventional_bits(shortest), "C_k": limited_bits},
        measured_bytes={
            "multicast": multicast.first_pass_bytes,
            "repair": multicast.repair_bytes,
            "private": sum(each.private_bytes for each in participants),
        },
        baseline_bytes={"unicast": costs.requested_bytes, "uncoded_multicast": costs.wanted_bytes},
        T_conventional=sum(stretch.code.T for stretch in shortest),
        cohorts=costs.cohorts,
        duplicate_bytes=costs.duplicate_bytes,
        lower_bound_bytes=costs.lower_bound_bytes,
        saved_bytes={
            "reused": costs.reused_bytes,
            "compression": costs.compression_saved_bytes,
            "coding": uncoded_bytes - payload_bytes(sent),
        },
    )
