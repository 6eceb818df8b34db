"""Adds masks to the stretches of a round in masked mode."""

from collections.abc import Collection

from hushcast.coding import gf2
from hushcast.coding.masking.groups import MAX_LINKED_ROWS, linked_groups, regrouped
from hushcast.coding.masking.masks import mask_group, sums_by_client
from hushcast.protocol.masks import FIRST_STREAM_ID, KeyStreams, new_seed
from hushcast.protocol.messages import Extent
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.stretches import Stretch


def with_patterns(stretch: Stretch, unable: Collection[int], budget: Budget) -> Stretch:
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


class Seeds:
    """Draws the seeds of one broadcast. No two stretches share one, and nor do two parts of a split one."""

    def __init__(self) -> None:
        self._drawn: list[bytes] = []

    def mask(self, stretch: Stretch) -> list[tuple[Extent, ...]]:
        """For each row of a stretch, the key streams that are added to it."""
        streams: list[tuple[Extent, ...]] = [()] * stretch.code.T_k
        for pattern in stretch.patterns:
            stream = Extent(0, FIRST_STREAM_ID + len(self._drawn), 0, stretch.length)
            self._drawn.append(new_seed())
            for row in gf2.ones(pattern):
                streams[row] += (stream,)
        return streams

    def key_streams(self) -> KeyStreams:
        return KeyStreams(b"".join(self._drawn))
