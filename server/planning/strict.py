"""Plans rounds for `--strict-privacy`, in which no client's part depends on what another wants or has."""

from collections.abc import Callable, Collection, Sequence

from hushcast.protocol.extents import Extents
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Request, Row, Want
from hushcast.protocol.sealing import new_key
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.compression import Compressor
from hushcast.server.planning.demands import Sizes, total_bytes
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.shuffle import Shuffle
from hushcast.server.planning.stretches import Stretch

_ROW_POSITION = 1  # only tells a client's row from its table, at 0


class StrictPlanner(Planner):
    """Gives each client one uncoded row, and shuffles those into an outer row that all clients read."""

    def cohorts(
        self, clients: Sequence[ClientRequest], most_selections: float, start_budget: Callable[[], Budget]
    ) -> list[list[int]]:
        return [[client] for client in range(len(clients))]

    def code(
        self,
        requests: Sequence[Request],
        cohorts: Sequence[Sequence[int]],
        budget: Budget,
        unable_to_unmask: Collection[int] = (),
        compressor: Compressor | None = None,
        owed: Sequence[Sequence[Want]] = (),
    ) -> list[Stretch]:
        """A stretch for each client in turn. One whose files have all left the library gets a byte."""
        return [
            Stretch.of_one_row(max(1, total_bytes(each.wants)), Extents.end_to_end(each.wants), 1 << client)
            for client, each in enumerate(requests)
        ]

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
        """The round always counts as mixed, or a client would learn that all want the same."""
        rows = [Row(_ROW_POSITION, each.length, new_key(), each.messages[0]) for each in stretches]
        shuffle = Shuffle(rows, earlier.datagram_bytes, self._rng)
        layout = shuffle.slots.layout
        return Broadcast(
            round=round_id,
            layout=layout,
            rows=[Row(0, layout.blocks * shuffle.slots.bytes_per_block, new_key(), ())],
            table=None,
            sums=[[(0,)] for _ in requests],
            stretches=stretches,
            frames={},
            zeros=zeros,
            is_mixed=True,
            shuffle=shuffle,
        )
