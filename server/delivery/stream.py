"""The segments that have been granted so far, as one run of blocks."""

import bisect
from collections import deque
from collections.abc import Callable, Mapping

from hushcast.content.sources import Source
from hushcast.protocol.layout import Layout
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.server.delivery.encoder import Encoder, VoidSlice
from hushcast.server.planning.broadcast import Broadcast


class Stream:
    """Finds the segment of a block. Threads may read it while it grows."""

    def __init__(self, datagram_bytes: int, on_progress: Callable[[int], None] = lambda _: None) -> None:
        """`on_progress` is for those who send the stream, to tell how many of its bytes they have left."""
        self.on_progress = on_progress
        self.segments: list[Broadcast] = []
        self.layout = Layout(datagram_bytes)  # of all segments, but for the symbols of their last blocks
        self.is_growing = False  # a further segment will come
        self.unannounced_voids: deque[VoidSlice] = deque()
        self._encoders: list[Encoder] = []
        self._end_blocks: list[int] = []
        self._last_blocks: dict[int, int] = {}  # of the segments, each with its symbols

    def extend(self, segment: Broadcast, sources: Mapping[int, Source]) -> None:
        self.segments.append(segment)
        self._encoders.append(Encoder(segment, sources, self.unannounced_voids.append))
        self._end_blocks.append(segment.layout.blocks)
        self._last_blocks.setdefault(
            segment.layout.blocks - 1, segment.layout.symbols(segment.layout.blocks - 1)
        )
        self.layout = segment.layout

    def encoder_of(self, block: int) -> Encoder:
        return self._encoders[bisect.bisect_right(self._end_blocks, block)]

    def segment_of(self, block: int) -> Broadcast:
        return self.encoder_of(block).broadcast

    def symbols(self, block: int) -> int:
        return self._last_blocks.get(block, BLOCK_SYMBOLS)
