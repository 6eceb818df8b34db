"""Plans a round: from requests to cohorts, to stretches of code, to rows with places and keys."""

import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

from hushcast.coding import gf2
from hushcast.coding.bulk.bound import lower_bound
from hushcast.protocol.messages import ROUND_ID_BITS, Request, Row, Want
from hushcast.protocol.sealing import new_key
from hushcast.protocol.table import write_table
from hushcast.server.planning import defences
from hushcast.server.planning.applicants import Applicant
from hushcast.server.planning.broadcast import TABLE_ROW, Broadcast, place_rows, table_row
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.cohorts import form_cohorts
from hushcast.server.planning.compression import CohortPlan, Compressor, compress_or_code
from hushcast.server.planning.demands import Sizes, distinct_bytes, find_demands, total_bytes
from hushcast.server.planning.drafts import draft_savings
from hushcast.server.planning.stretches import Frame, Stretch
from hushcast.server.settings import Settings


@dataclass(frozen=True)
class RoundPlan:
    """How each client of a round is served: in the multicast, or else by a broadcast of its own."""

    requests: list[Request]  # as far as their tickets allow them
    copies: list[int]  # by client: the connections that it stands for
    multicast: Broadcast
    listeners: list[int]  # the clients of the multicast, which knows each by its place here
    direct: dict[int, Broadcast]  # by client, for its private channel
    cohorts: list[list[int]]  # each connection that is served directly is one by itself
    requested_bytes: int  # each counted for every client that wants it
    wanted_bytes: int  # each counted once
    duplicate_bytes: int  # each counted once more for every further cohort that wants it
    lower_bound_bytes: int  # no code for these requests' raw bytes is shorter, even without cohorts
    reused_bytes: int  # of the wanted contents, what each client had already

    @property
    def broadcasts(self) -> list[Broadcast]:
        """All that are sent. A direct one is sent to each of its client's connections."""
        direct = (own for client, own in self.direct.items() for _ in range(self.copies[client]))
        return [self.multicast, *direct]

    @property
    def wants(self) -> int:
        """The paper's n: each connection counts once for each stretch that it reads."""
        sums = dict(zip(self.listeners, self.multicast.sums, strict=True))
        sums |= {client: own.sums[0] for client, own in self.direct.items()}
        return sum(self.copies[client] * len(each) for client, each in sums.items())

    @property
    def stretches(self) -> list[Stretch]:
        return [stretch for each in self.broadcasts for stretch in each.stretches]

    @property
    def compression_saved_bytes(self) -> int:
        return sum(each.compression_saved_bytes for each in self.broadcasts)


class Planner:
    """Plans rounds as a server's settings say. `rng` breaks ties; keys come from the operating system.

    Its methods raise `InputError` for a broadcast that would be too long.
    """

    def __init__(self, settings: Settings, rng: random.Random, coder: Coder | None = None) -> None:
        self._settings, self._rng = settings, rng
        self.coder = coder or Coder(settings, rng)

    def plan_round(
        self,
        applicants: Sequence[Applicant],
        sizes: Sizes,
        datagram_bytes: int,
        start_budget: Callable[[], Budget],
        compressor: Compressor | None = None,
    ) -> RoundPlan:
        """Plan for all clients of a round. Choosing cohorts takes a budget of its own, before coding them."""
        applicants = [applicant.within_scope(sizes) for applicant in applicants]
        if self._settings.mode != "sealed":  # in the paper's modes, a client has a file whole or not at all
            applicants = [applicant.without_rest() for applicant in applicants]
        requests = [applicant.request for applicant in applicants]
        apart = {client for client, applicant in enumerate(applicants) if self._needs_direct(applicant)}
        listeners = [client for client in range(len(applicants)) if client not in apart]
        shared = self._form_cohorts([applicants[client] for client in listeners], start_budget)

        budget = start_budget()
        multicast = self.plan(
            [requests[client] for client in listeners], sizes, datagram_bytes, budget, shared, compressor
        )
        direct = {
            client: self.plan([requests[client]], sizes, datagram_bytes, budget, compressor=compressor)
            for client in apart
        }
        cohorts = [[listeners[place] for place in cohort] for cohort in shared] + [
            [client] for client in apart for _ in range(applicants[client].copies)
        ]
        messages = [demand.as_message() for demand in find_demands(requests)]
        wanted_bytes = sum(message.length for message in messages)
        bytes_by_cohort = (
            count * distinct_bytes([requests[client] for client in each])
            for each, count in Counter(map(tuple, cohorts)).items()
        )
        requested_bytes = sum(each.copies * total_bytes(each.request.wants) for each in applicants)
        return RoundPlan(
            requests=requests,
            copies=[each.copies for each in applicants],
            multicast=multicast,
            listeners=listeners,
            direct=direct,
            cohorts=cohorts,
            requested_bytes=requested_bytes,
            wanted_bytes=wanted_bytes,
            duplicate_bytes=sum(bytes_by_cohort) - wanted_bytes,
            lower_bound_bytes=lower_bound(messages),
            reused_bytes=sum(each.copies * sizes[content] for each in applicants for content in each.wanted)
            - requested_bytes,
        )

    def plan(
        self,
        requests: Sequence[Request],
        sizes: Sizes,
        datagram_bytes: int,
        budget: Budget,
        cohorts: Sequence[Sequence[int]] | None = None,
        compressor: Compressor | None = None,
    ) -> Broadcast:
        """One broadcast, with the rows of one cohort after another. By default all requests are in one."""
        has_table = self._settings.mode == "conventional"
        stretches: list[Stretch] = []
        zeros: list[list[Want]] = [[] for _ in requests]
        saved_bytes = 0
        for cohort in [range(len(requests))] if cohorts is None else cohorts:
            own_budget = budget.share(len(cohort) / len(requests))
            found = self._plan_cohort([requests[client] for client in cohort], own_budget, compressor)
            stretches += [stretch.renumbered(cohort) for stretch in found.stretches]
            saved_bytes += found.compression_saved_bytes
            for wanters, parts in found.zeros:
                for place in gf2.ones(wanters):
                    zeros[cohort[place]] += parts

        coded_rows = [row for stretch in stretches for row in self._rows(stretch, requests, sizes)]
        leading_rows = [table_row(coded_rows)] if has_table else []
        rows, layout = place_rows(leading_rows + coded_rows, datagram_bytes)
        return Broadcast(
            round=self._rng.getrandbits(ROUND_ID_BITS),
            layout=layout,
            rows=rows,
            table=write_table(rows[TABLE_ROW + 1 :]) if has_table else None,
            sums=_sums_by_client(stretches, len(requests), first_row=len(leading_rows)),
            stretches=stretches,
            frames=_frames_by_row(stretches),
            zeros=zeros,
            compression_saved_bytes=saved_bytes,
        )

    def _plan_cohort(
        self, requests: Sequence[Request], budget: Budget, compressor: Compressor | None
    ) -> CohortPlan:
        if self._settings.mode == "conventional":
            return CohortPlan(self.coder.conventional(requests, budget))
        if compressor is None or not self._settings.may_compress:
            return CohortPlan(self.coder.limited(requests, budget))
        return compress_or_code(
            requests, compressor, partial(self.coder.limited_for_demands, budget=budget), self._rng
        )

    def _needs_direct(self, applicant: Applicant) -> bool:
        """Unsealed rounds have no cohorts, so a ticket with a scope would be put into rows beyond it."""
        return applicant.request.alone or (applicant.scope is not None and self._settings.mode != "sealed")

    def _form_cohorts(
        self, applicants: Sequence[Applicant], start_budget: Callable[[], Budget]
    ) -> list[list[int]]:
        limit = self._settings.most_selections
        cohorts = form_cohorts(
            applicants, limit, lambda: draft_savings(applicants, limit, self.coder, start_budget())
        )
        self._rng.shuffle(cohorts)  # so that a cohort's place in the stream says nothing of who came first
        return cohorts

    def _rows(self, stretch: Stretch, requests: Sequence[Request], sizes: Sizes) -> Iterator[Row]:
        """A stretch's rows, with their decoys and keys. They have no positions yet."""
        settings = self._settings
        for row, extents in enumerate(stretch.row_extents()):
            if settings.decoys:
                reads = zip(stretch.readers, stretch.code.reads, strict=True)
                readers = [requests[client] for client, read in reads if row in read]
                extents += defences.decoys(
                    extents, stretch.length, readers, sizes, settings.decoys, self._rng
                )
            key = new_key() if settings.mode == "sealed" else b""
            yield Row(0, stretch.length, key, tuple(sorted(extents)))


def _frames_by_row(stretches: Sequence[Stretch]) -> dict[int, Frame]:
    first_rows = accumulate((stretch.code.T_k for stretch in stretches), initial=0)
    return {row: stretch.frame for row, stretch in zip(first_rows, stretches, strict=False) if stretch.frame}


def _sums_by_client(
    stretches: Sequence[Stretch], clients: int, first_row: int
) -> list[list[tuple[int, ...]]]:
    """For each client, the sets of rows that it adds up, with the rows numbered through the broadcast."""
    sums: list[list[tuple[int, ...]]] = [[] for _ in range(clients)]
    for stretch in stretches:
        numbered = {read: tuple(first_row + row for row in read) for read in set(stretch.code.reads)}
        for client, read in zip(stretch.readers, stretch.code.reads, strict=True):
            sums[client].append(numbered[read])
        first_row += stretch.code.T_k
    return sums
