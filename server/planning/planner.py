"""Plans a round: from requests to cohorts, to stretches of code, to rows with places and keys."""

import random
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

from hushcast.coding import gf2
from hushcast.coding.masking.groups import MAX_LINKED_ROWS, linked_groups, regrouped
from hushcast.coding.masking.masks import mask_group, sums_by_client
from hushcast.protocol.extents import Extents
from hushcast.protocol.masks import FIRST_STREAM_ID, KeyStreams, new_seed
from hushcast.protocol.messages import ROUND_ID_BITS, Extent, Request, Row, Want
from hushcast.protocol.sealing import new_key
from hushcast.protocol.table import write_table
from hushcast.server.planning import defences
from hushcast.server.planning.broadcast import TABLE_ROW, Broadcast
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.cohorts import form_cohorts
from hushcast.server.planning.compression import CohortPlan, Compressor, compress_or_code
from hushcast.server.planning.cuts import find_fragmenting
from hushcast.server.planning.demands import Sizes
from hushcast.server.planning.placement import Padding, place_rows, rotate
from hushcast.server.planning.stretches import Frame, Stretch
from hushcast.server.settings import Settings


@dataclass(frozen=True)
class RoundPlan:
    """Says how each client of a round is served: in the multicast, or `alone` over its private channel."""

    clients: list[ClientRequest]  # as far as their tickets allow them
    multicast: Broadcast
    listeners: list[int]  # the clients of the multicast, which knows each by its place here
    alone: list[int]  # the others, each of which needs a broadcast from `Planner.plan_alone`
    fragmenting: set[int]  # those of them that are alone because they would cut up the others' rows
    cohorts: list[list[int]]  # each connection that is served alone is one by itself


class Planner:
    """Plans rounds as a server's settings say. `rng` breaks ties; keys come from the operating system.

    Its methods raise `InputError` for a broadcast that would be too long.
    """

    def __init__(self, settings: Settings, rng: random.Random, coder: Coder | None = None) -> None:
        self._settings = settings
        self._rng = rng
        self.coder = coder or Coder(settings, rng)

    def plan_round(
        self,
        client_requests: Sequence[ClientRequest],
        sizes: Sizes,
        datagram_bytes: int,
        start_budget: Callable[[Sequence[Request]], Budget],
        compressor: Compressor | None = None,
    ) -> RoundPlan:
        """Plan for all clients of a round. Choosing cohorts takes a budget of its own, before coding them."""
        clients = [client.as_allowed(sizes, is_sealed=self._settings.is_sealed) for client in client_requests]
        fragmenting = find_fragmenting(clients, sizes) if len(clients) > 1 else set()
        alone = [index for index, each in enumerate(clients) if index in fragmenting or self._is_alone(each)]
        listeners = sorted(set(range(len(clients))) - set(alone))
        requests = [clients[index].request for index in listeners]
        listening = [clients[index] for index in listeners]
        limit = self._settings.most_selections
        shared = form_cohorts(listening, limit, self.coder, partial(start_budget, requests))
        self._rng.shuffle(shared)  # so that a cohort's place in the stream says nothing of who came first
        is_mixed = self._settings.is_sealed and len({each.selection for each in listening}) > 1
        unable = {place for place, each in enumerate(listening) if not each.reads_masks}
        budget = start_budget(requests)
        multicast = self.plan(
            requests,
            sizes,
            datagram_bytes,
            budget,
            shared,
            compressor,
            is_mixed=is_mixed,
            unable_to_unmask=unable,
        )
        cohorts = [[listeners[place] for place in cohort] for cohort in shared]
        cohorts += [[index] for index in alone for _ in range(clients[index].copies)]
        return RoundPlan(clients, multicast, listeners, alone, fragmenting, cohorts)

    def plan_alone(
        self,
        client: ClientRequest,
        sizes: Sizes,
        datagram_bytes: int,
        budget: Budget,
        compressor: Compressor | None = None,
    ) -> Broadcast:
        """A broadcast for one client, which shares no row with any other."""
        request = client.as_allowed(sizes, is_sealed=self._settings.is_sealed).request
        unable = () if client.reads_masks else (0,)
        return self.plan(
            [request], sizes, datagram_bytes, budget, compressor=compressor, unable_to_unmask=unable
        )

    def plan(
        self,
        requests: Sequence[Request],
        sizes: Sizes,
        datagram_bytes: int,
        budget: Budget,
        cohorts: Sequence[Sequence[int]] | None = None,
        compressor: Compressor | None = None,
        *,
        is_mixed: bool = False,
        unable_to_unmask: Collection[int] = (),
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

        if self._settings.mode == "masked":
            stretches = [_with_patterns(stretch, unable_to_unmask, budget) for stretch in stretches]
        padding = Padding()
        seeds: list[bytes] = []
        if is_mixed and self._settings.pad:
            stretches, padding = rotate(stretches, self._rng)
        coded_rows = [row for stretch in stretches for row in self._rows(stretch, requests, sizes, seeds)]
        # The table's bytes can be written only once all rows have places, but its length is known.
        leading_rows = [Row(0, len(write_table(coded_rows)), b"", ())] if has_table else []
        rows, layout = place_rows(leading_rows + coded_rows, datagram_bytes, padding)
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
            is_mixed=is_mixed,
            key_streams=KeyStreams(b"".join(seeds)),
        )

    def _plan_cohort(
        self, requests: Sequence[Request], budget: Budget, compressor: Compressor | None
    ) -> CohortPlan:
        if compressor is None or not self._settings.may_compress:
            return CohortPlan(self.coder.to_send(requests, budget))
        return compress_or_code(
            requests, compressor, partial(self.coder.to_send_for_demands, budget=budget), self._rng
        )

    def _is_alone(self, client: ClientRequest) -> bool:
        """Unsealed rounds have no cohorts, so a ticket with a scope would be put into rows beyond it."""
        return client.request.alone or (client.scope is not None and not self._settings.is_sealed)

    def _rows(
        self, stretch: Stretch, requests: Sequence[Request], sizes: Sizes, seeds: list[bytes]
    ) -> Iterator[Row]:
        """A stretch's rows, with their decoys, masks and keys. They have no positions yet."""
        masks = _draw_masks(stretch, seeds)
        for row, extents in enumerate(stretch.row_extents()):
            decoys: Sequence[Extent] = ()
            if self._settings.decoys:
                reads = zip(stretch.readers, stretch.code.reads, strict=True)
                readers = [requests[client] for client, read in reads if row in read]
                decoys = defences.decoys(
                    extents, stretch.length, readers, sizes, self._settings.decoys, self._rng
                )
            key = new_key() if self._settings.is_sealed else b""
            yield Row(0, stretch.length, key, Extents.joined([extents, decoys, masks[row]]).sorted())


def _with_patterns(stretch: Stretch, unable: Collection[int], budget: Budget) -> Stretch:
    """The stretch with the patterns of its masks. The clients in `unable` are given rows that need none.

    So are all clients once the budget is overdue. A row that no sum links to another needs only its seal.
    """
    if stretch.code.T_k == 1:
        return stretch
    unmasked = [reader for reader, client in enumerate(stretch.readers) if client in unable]
    code = regrouped(stretch.code, unmasked, 1 if budget.is_overdue() else MAX_LINKED_ROWS)
    vectors = [gf2.pack(read) for read in code.reads]
    clients = sums_by_client(stretch.readers, vectors).values()
    linked = [group for group in linked_groups(vectors) if group.bit_count() > 1]
    patterns = tuple(pattern for group in linked for pattern in mask_group(group, clients))
    return stretch._replace(code=code, patterns=patterns)


def _draw_masks(stretch: Stretch, seeds: list[bytes]) -> list[tuple[Extent, ...]]:
    """For each row of a stretch, the key streams that are added to it. Their new seeds are added to `seeds`.

    No two stretches share a seed, and nor do two parts of a split one.
    """
    streams: list[tuple[Extent, ...]] = [()] * stretch.code.T_k
    for pattern in stretch.patterns:
        stream = Extent(0, FIRST_STREAM_ID + len(seeds), 0, stretch.length)
        seeds.append(new_seed())
        for row in gf2.ones(pattern):
            streams[row] += (stream,)
    return streams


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
