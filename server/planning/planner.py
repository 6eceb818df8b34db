"""Plans a round: from requests to cohorts, to stretches of code, to rows with places and keys."""

import random
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import accumulate

from hushcast.coding import gf2
from hushcast.coding.masking.groups import MAX_LINKED_ROWS, linked_groups, regrouped
from hushcast.coding.masking.masks import mask_group, sums_by_client
from hushcast.protocol.extents import Extents
from hushcast.protocol.layout import Layout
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
from hushcast.server.planning.compression import Compressor, compress_or_code
from hushcast.server.planning.demands import Sizes, find_demands
from hushcast.server.planning.id_spaces import rows_as_told
from hushcast.server.planning.placement import Padding, place_rows, rotate
from hushcast.server.planning.stretches import Frame, Stretch
from hushcast.server.settings import Settings


class Planner:
    """Takes each step of planning as a server's settings say. A `Series` puts the steps together.

    `rng` breaks ties; keys come from the operating system.
    """

    def __init__(self, settings: Settings, rng: random.Random, coder: Coder | None = None) -> None:
        self.settings = settings
        self._rng = rng
        self.coder = coder or Coder(settings, rng)

    def plan(
        self,
        requests: Sequence[Request],
        sizes: Sizes,
        datagram_bytes: int,
        budget: Budget,
        cohorts: Sequence[Sequence[int]] | None = None,
        *,
        is_mixed: bool = False,
        unable_to_unmask: Collection[int] = (),
    ) -> Broadcast:
        """One whole, uncompressed broadcast, for an experiment. By default all requests are in one cohort."""
        stretches = self.code(requests, cohorts or [range(len(requests))], budget, unable_to_unmask)
        zeros: list[list[Want]] = [[] for _ in requests]
        start = Layout(datagram_bytes)
        return self.lay_out(stretches, zeros, requests, sizes, self.new_round_id(), start, is_mixed=is_mixed)

    def new_round_id(self) -> int:
        return self._rng.getrandbits(ROUND_ID_BITS)

    def cohorts(
        self, clients: Sequence[ClientRequest], most_selections: float, start_budget: Callable[[], Budget]
    ) -> list[list[int]]:
        cohorts = form_cohorts(clients, most_selections, self.coder, start_budget)
        self._rng.shuffle(cohorts)  # so that a cohort's place in the stream says nothing of who came first
        return cohorts

    def code(
        self,
        requests: Sequence[Request],
        cohorts: Sequence[Sequence[int]],
        budget: Budget,
        unable_to_unmask: Collection[int] = (),
        compressor: Compressor | None = None,
        owed: Sequence[Sequence[Want]] = (),
    ) -> list[Stretch]:
        """The stretches of one cohort after another. `owed` is as for `find_demands`, with a compressor."""
        stretches = []
        for cohort in cohorts:
            own_requests = [requests[client] for client in cohort]
            own_budget = budget.share(len(cohort) / len(requests))
            if compressor is None:
                found = self.coder.to_send(own_requests, own_budget)
            else:
                demands = find_demands(own_requests, owed and [owed[client] for client in cohort])
                find_stretches = partial(self.coder.to_send_for_demands, budget=own_budget)
                found = compress_or_code(own_requests, demands, compressor, find_stretches, self._rng)
            stretches += [stretch.renumbered(cohort) for stretch in found]
        if self.settings.mode == "masked":
            return [_with_patterns(stretch, unable_to_unmask, budget) for stretch in stretches]
        return stretches

    def lay_out(
        self,
        stretches: list[Stretch],
        zeros: list[list[Want]],
        requests: Sequence[Request],
        sizes: Sizes,
        round_id: int,
        earlier: Layout,
        *,
        is_mixed: bool,
    ) -> Broadcast:
        """The segment that follows the `earlier` stream. Raises `InputError` if that would be too long.

        Every row gets a new key, and every mask a new seed.
        """
        has_table = self.settings.mode == "conventional"
        padding = Padding()
        seeds: list[bytes] = []
        if is_mixed and self.settings.pad:
            stretches, padding = rotate(stretches, self._rng)
        coded_rows = [row for stretch in stretches for row in self._rows(stretch, requests, sizes, seeds)]
        # The table's bytes can be written only once all rows have places, but its length is known.
        leading_rows = [Row(0, len(write_table(rows_as_told(coded_rows))), b"", ())] if has_table else []
        rows, layout = place_rows(leading_rows + coded_rows, earlier, padding)
        return Broadcast(
            round=round_id,
            layout=layout,
            rows=rows,
            table=write_table(rows_as_told(rows[TABLE_ROW + 1 :])) if has_table else None,
            sums=_sums_by_client(stretches, len(requests), first_row=len(leading_rows)),
            stretches=stretches,
            frames=_frames_by_row(stretches),
            zeros=zeros,
            first_block=earlier.blocks,
            is_mixed=is_mixed or self.coder.sends_unread_rows,  # only a mixed round sends every block
            key_streams=KeyStreams(b"".join(seeds)),
        )

    def _rows(
        self, stretch: Stretch, requests: Sequence[Request], sizes: Sizes, seeds: list[bytes]
    ) -> Iterator[Row]:
        """A stretch's rows, with their decoys, masks and keys. They have no positions yet."""
        masks = _draw_masks(stretch, seeds)
        for row, extents in enumerate(stretch.row_extents()):
            decoys: Sequence[Extent] = ()
            if self.settings.decoys:
                reads = zip(stretch.readers, stretch.code.reads, strict=True)
                readers = [requests[client] for client, read in reads if row in read]
                decoys = defences.decoys(
                    extents, stretch.length, readers, sizes, self.settings.decoys, self._rng
                )
            key = new_key() if self.settings.is_sealed else b""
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
