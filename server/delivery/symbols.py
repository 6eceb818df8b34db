"""Supplies the symbols that the schedule asks for. Blocks are encoded ahead, in a thread."""

import asyncio
import os
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.layout import Layout
from hushcast.protocol.repair import RepairEncoder
from hushcast.protocol.sums import Bytes
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.schedule import Burst

_BLOCKS_AHEAD = 3
_BLOCKS_KEPT = 24  # and as many repair encoders; older ones are encoded again


class Symbols:
    """Keeps the blocks around the one being sent, and cuts bursts of source or repair symbols from them."""

    def __init__(self, encoder: Encoder, layout: Layout) -> None:
        self._encoder = encoder
        self._layout = layout
        self._thread = ThreadPoolExecutor(1)
        self._blocks: OrderedDict[int, asyncio.Future[Bytes]] = OrderedDict()
        self._repairs: OrderedDict[int, RepairEncoder] = OrderedDict()
        self._newest = -1

    def prepare(self, burst: Burst) -> asyncio.Future[Bytes]:
        """Start encoding a burst's block, and the next few. `of` may be called once the result is done."""
        block = self._block(burst.block)
        if burst.block > self._newest:
            self._newest = burst.block
            for ahead in range(burst.block + 1, min(burst.block + 1 + _BLOCKS_AHEAD, self._layout.blocks)):
                self._block(ahead)
        return block

    def of(self, burst: Burst) -> Bytes:
        """The symbols of a burst, one a line. That of a heartbeat is noise."""
        block, first, count = burst
        if first == HEARTBEAT:
            return np.frombuffer(os.urandom(self._layout.symbol_bytes), np.uint8).reshape(1, -1)
        source = self._blocks[block].result()
        if first < len(source):
            return source[first : first + count]
        if block not in self._repairs:
            self._repairs[block] = RepairEncoder(source)
            if len(self._repairs) > _BLOCKS_KEPT:
                self._repairs.popitem(last=False)
        return self._repairs[block].symbols(first - len(source), count)

    def release_old_blocks(self) -> None:
        """For a multicast that makes way for another, so that only one at a time keeps many."""
        while len(self._blocks) > 1 + _BLOCKS_AHEAD:
            self._blocks.popitem(last=False)
        self._repairs.clear()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _block(self, block: int) -> asyncio.Future[Bytes]:
        if block not in self._blocks:
            loop = asyncio.get_running_loop()
            self._blocks[block] = loop.run_in_executor(self._thread, self._encoder.block, block)
            if len(self._blocks) > _BLOCKS_KEPT:
                self._blocks.popitem(last=False)
        self._blocks.move_to_end(block)
        return self._blocks[block]
