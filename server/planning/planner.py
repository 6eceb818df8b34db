"""Plans a round: from requests to demands, to stretches of code, to rows with places and keys."""

import random
from collections.abc import Iterator, Sequence

from hushcast.protocol.messages import ROUND_ID_BITS, Request, Row
from hushcast.protocol.sealing import new_key
from hushcast.protocol.table import write_table
from hushcast.server.planning import defences
from hushcast.server.planning.broadcast import TABLE_ROW, Broadcast, place_rows, slices_by_block, table_row
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.demands import Sizes, distinct_bytes
from hushcast.server.planning.stretches import Stretch
from hushcast.server.settings import Settings


class Planner:
    """Plans rounds as a server's settings say. `rng` breaks ties; keys come from the operating system."""

    def __init__(self, settings: Settings, rng: random.Random, coder: Coder | None = None) -> None:
        self._settings, self._rng = settings, rng
        self.coder = coder or Coder(settings, rng)

    def plan(
        self, requests: Sequence[Request], sizes: Sizes, datagram_bytes: int, budget: Budget
    ) -> Broadcast:
        """The broadcast that serves these requests. Raises `InputError` if it would be too long."""
        has_table = self._settings.mode == "conventional"
        stretches = (self.coder.conventional if has_table else self.coder.limited)(requests, sizes, budget)

        coded_rows = [row for stretch in stretches for row in self._rows(stretch, requests, sizes)]
        leading_rows = [table_row(coded_rows)] if has_table else []
        rows, layout = place_rows(leading_rows + coded_rows, datagram_bytes)
        return Broadcast(
            round=self._rng.getrandbits(ROUND_ID_BITS),
            layout=layout,
            rows=rows,
            table=write_table(rows[TABLE_ROW + 1 :]) if has_table else None,
            sums=_sums_by_client(stretches, len(requests), first_row=len(leading_rows)),
            slices=slices_by_block(rows, layout),
            stretches=stretches,
            wanted_bytes=distinct_bytes(requests, sizes),
            requested_bytes=sum(distinct_bytes([request], sizes) for request in requests),
        )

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


def _sums_by_client(
    stretches: Sequence[Stretch], clients: int, first_row: int
) -> list[list[tuple[int, ...]]]:
    """For each client, the sets of rows that it adds up, with the rows numbered through the broadcast."""
    sums: list[list[tuple[int, ...]]] = [[] for _ in range(clients)]
    for stretch in stretches:
        for client, read in zip(stretch.readers, stretch.code.reads, strict=True):
            sums[client].append(tuple(first_row + row for row in read))
        first_row += stretch.code.T_k
    return sums
