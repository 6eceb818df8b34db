"""The round report: what a round delivered and what it cost. It names no client and no file."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hushcast.coding.bulk.bound import lower_bound
from hushcast.protocol.extents import Extents
from hushcast.protocol.messages import Mode, Request
from hushcast.server.delivery.multicast import Multicast
from hushcast.server.delivery.participant import Participant, ValidatedRequest
from hushcast.server.planning.demands import distinct_bytes, find_demands, total_bytes
from hushcast.server.planning.stretches import Stretch, message_bytes, payload_bytes
from hushcast.server.rounds.feeder import Feeder
from hushcast.server.settings import Settings


@dataclass(frozen=True)
class RoundReport:
    """One line of `serve --report`; the fields are its keys.

    Files of different sizes are coded in several stretches of equal length. The counts of rows, and the
    paper's formulas, are summed over those. A row that is cut between segments counts once.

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
        duplicate_bytes: The wanted bytes that had to be served again, to a further cohort or a latecomer.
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
    carried_bytes: int  # each counted whenever it was sent, before coding and compression
    lower_bound_bytes: int  # no code for these requests' raw bytes is shorter, even without cohorts
    reused_bytes: int  # of the wanted contents, what each client had already
    compression_saved_bytes: int
    codable_requests: list[Request] | None  # all requests, unless one is too fine to be coded with the others

    @property
    def may_have_shorter_code(self) -> bool:
        """Whether it is worth looking for a conventional code, to measure the one that was sent against."""
        return payload_bytes(self.stretches) != self.lower_bound_bytes and not self.compression_saved_bytes


def count_costs(
    requests: Mapping[ValidatedRequest, int],
    fragmenting: Collection[ValidatedRequest],
    feeders: Sequence[Feeder],
) -> RoundCosts:
    """`requests` come with their numbers of connections. What was sent only for a second try is left out."""
    stretches = []
    wants = seed_bytes = cohorts = zero_bytes = 0
    for feeder in feeders:
        series = feeder.series
        segments = feeder.stream.segments
        copies = [0 if member.is_retry else member.copies for member in series.members]
        if not (segments and any(copies)):
            continue
        times_sent = copies[0] if feeder.is_direct else 1
        all_stretches = (stretch for segment in segments for stretch in segment.stretches)
        own = [each for each in all_stretches if any(copies[reader] for reader in each.readers)]
        stretches += own * times_sent
        wants += sum(copies[reader] for each in own if not each.continues for reader in each.readers)
        seed_bytes += sum(
            copies[member] * each.seed_bytes(member) for each in segments for member in range(len(each.sums))
        )
        cohorts += times_sent * series.most_cohorts
        zero_bytes += times_sent * series.zero_bytes

    frames = [stretch for stretch in stretches if stretch.frame]
    codable = [each.request for each in requests if each not in fragmenting]
    requested_bytes = sum(count * total_bytes(each.request.wants) for each, count in requests.items())
    wanted_bytes = distinct_bytes([each.request for each in requests])
    return RoundCosts(
        stretches=stretches,
        wants=wants,
        seed_bytes=seed_bytes,
        cohorts=cohorts,
        requested_bytes=requested_bytes,
        wanted_bytes=wanted_bytes,
        carried_bytes=message_bytes(stretches) + zero_bytes,
        lower_bound_bytes=lower_bound([demand.as_message() for demand in find_demands(codable)]),
        reused_bytes=sum(count * each.content_bytes for each, count in requests.items()) - requested_bytes,
        compression_saved_bytes=message_bytes(frames) - payload_bytes(frames) + zero_bytes,
        codable_requests=None if fragmenting else codable,
    )


def make_report(
    settings: Settings,
    m: int,
    participants: Sequence[Participant],
    costs: RoundCosts,
    multicasts: Sequence[Multicast],
    seconds: float,
    conventional: Sequence[Stretch] | None,
) -> RoundReport:
    """The library had m distinct contents. `conventional` is a code found with no limit on reads."""

    def conventional_bits(stretches: Sequence[Stretch]) -> int:
        """The paper's C = T(F + m)."""
        return sum(each.code.T * (8 * each.length + m * (not each.continues)) for each in stretches)

    sent = costs.stretches
    # With no limit on reads, the code that was sent would have needed only as many rows as it has rank.
    shortest = sent if conventional is None else min(conventional, sent, key=conventional_bits)
    # The paper's C_k = nkm + T_k F. In masked mode a client is told one vector a want, and its seeds.
    vectors = costs.wants * (1 if settings.mode == "masked" else settings.k)
    limited_bits = vectors * m + 8 * (costs.seed_bytes + payload_bytes(sent))
    return RoundReport(
        mode=settings.mode,
        clients=len(participants),
        delivered=sum(each.delivered for each in participants),
        private_clients=sum(each.fetched_privately for each in participants),
        k=settings.k,
        T=sum(stretch.code.T for stretch in sent if not stretch.continues),
        T_k=sum(stretch.code.T_k for stretch in sent if not stretch.continues),
        max_rows_read=max((len(read) for stretch in sent for read in stretch.code.reads), default=0),
        seconds=round(seconds, 3),
        payload_bytes=payload_bytes(sent),
        formula_bits={"C": conventional_bits(shortest), "C_k": limited_bits},
        measured_bytes={
            "multicast": sum(each.first_pass_bytes for each in multicasts),
            "repair": sum(each.repair_bytes for each in multicasts),
            "private": sum(each.private_bytes for each in participants),
        },
        baseline_bytes={"unicast": costs.requested_bytes, "uncoded_multicast": costs.wanted_bytes},
        T_conventional=sum(stretch.code.T for stretch in shortest if not stretch.continues),
        cohorts=costs.cohorts,
        duplicate_bytes=max(0, costs.carried_bytes - costs.wanted_bytes),
        lower_bound_bytes=costs.lower_bound_bytes,
        saved_bytes={
            "reused": costs.reused_bytes,
            "compression": costs.compression_saved_bytes,
            "coding": sum(map(_saved_by_coding, sent)),
        },
    )


def _saved_by_coding(stretch: Stretch) -> int:
    """Padding does not count against it: a row is taken to be only as long as the longest message in it."""
    lengths = [sum(Extents(message).columns()[-1]) for message in stretch.messages]
    return sum(lengths) - sum(
        max((lengths[column] for column in row), default=0) for row in stretch.code.rows
    )
