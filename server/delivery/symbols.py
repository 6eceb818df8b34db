"""Supplies the datagrams that the schedule asks for. Blocks and RaptorQ symbols are made in threads."""

import asyncio
import os
from collections import OrderedDict
from collections.abc import Awaitable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hushcast.concurrency import shielded
from hushcast.protocol import parity
from hushcast.protocol.datagrams import HEADER_BYTES, HEARTBEAT, Datagrams
from hushcast.protocol.repair import RepairEncoder
from hushcast.protocol.sums import Bytes
from hushcast.server.delivery.schedule import Burst
from hushcast.server.delivery.stream import Stream

_BLOCKS_PER_JOB = 4  # handing work to the thread and back costs about a quarter as much as a block does
_BLOCKS_AHEAD = 3  # the next job starts when no more than these are left
_BLOCKS_KEPT = 32  # and as many repair encoders; older ones are encoded again

Job = asyncio.Future[dict[int, Datagrams]]  # by block


class Symbols:
    """Keeps the blocks around the one being sent, and cuts bursts of source or repair symbols from them."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._round = stream.segments[0].round
        self._thread = ThreadPoolExecutor(1)
        self._repair_thread = ThreadPoolExecutor(1)  # which never waits for the disk
        self._scratch = np.empty((2, self._stream.layout.block_bytes), np.uint8)  # the first thread's
        self._jobs: OrderedDict[int, Job] = OrderedDict()  # by block, the last used at the end
        self._repairs: OrderedDict[int, RepairEncoder] = OrderedDict()
        self._first_unstarted = 0

    def prepare(self, burst: Burst) -> Awaitable[object] | None:
        """Start encoding a burst, and the next few blocks. Returns what `of` must wait for, if anything."""
        if burst.block not in self._jobs:
            self._start([burst.block])
        self._jobs.move_to_end(burst.block)
        first = self._first_unstarted
        if first <= burst.block + _BLOCKS_AHEAD and first < self._stream.layout.blocks:
            self._start(range(first, min(first + _BLOCKS_PER_JOB, self._stream.layout.blocks)))
        if not (job := self._jobs[burst.block]).done():
            return shielded(job)
        payloads = job.result()[burst.block].lines[:, HEADER_BYTES:]
        if burst.picked or burst.symbol < len(payloads):
            return None
        if burst.block not in self._repairs:
            self._repairs[burst.block] = RepairEncoder(payloads)
            if len(self._repairs) > _BLOCKS_KEPT:
                self._repairs.popitem(last=False)
        repair = self._repairs[burst.block]
        wanted = (burst.symbol - len(payloads), burst.size)
        if repair.has_made(*wanted):
            return None
        return asyncio.get_running_loop().run_in_executor(self._repair_thread, repair.symbols, *wanted)

    def of(self, burst: Burst) -> Datagrams:
        """The datagrams of a burst. That of a heartbeat holds noise."""
        block, first, count, picked = burst
        if first == HEARTBEAT:
            noise = np.frombuffer(os.urandom(self._stream.layout.symbol_bytes), np.uint8)
            return Datagrams.of(self._round, block, [HEARTBEAT], noise.reshape(1, -1))
        source = self._jobs[block].result()[block]
        payloads = source.lines[:, HEADER_BYTES:]
        if picked:
            return Datagrams.of(
                self._round, block, picked, np.stack([cheap_symbol(payloads, each) for each in picked])
            )
        if first < len(payloads):
            return source.part(slice(first, first + count))
        symbols = self._repairs[block].symbols(first - len(payloads), count)
        return Datagrams.of(self._round, block, np.arange(first, first + count), symbols)

    def release_blocks_before(self, first_kept: float) -> None:
        for block in [block for block in self._jobs if block < first_kept]:
            self._release(block)
            self._repairs.pop(block, None)

    def release_old_blocks(self) -> None:
        """For a multicast that makes way for another, so that only one at a time keeps many."""
        self._keep_only(_BLOCKS_AHEAD + _BLOCKS_PER_JOB + 1)
        self._repairs.clear()

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._repair_thread.shutdown(wait=False)

    def _start(self, blocks: Sequence[int]) -> None:
        job = asyncio.get_running_loop().run_in_executor(self._thread, self._encode, blocks)
        self._jobs.update(dict.fromkeys(blocks, job))
        self._first_unstarted = max(self._first_unstarted, blocks[-1] + 1)
        self._keep_only(_BLOCKS_KEPT)

    def _encode(self, blocks: Sequence[int]) -> dict[int, Datagrams]:
        encoded = {}
        for block in blocks:
            symbols = self._stream.encoder_of(block).block(block, self._scratch)
            encoded[block] = Datagrams.of(self._round, block, np.arange(len(symbols)), symbols)
        return encoded

    def _keep_only(self, blocks: int) -> None:
        while len(self._jobs) > blocks:
            self._release(next(iter(self._jobs)))

    def _release(self, block: int) -> None:
        job = self._jobs.pop(block)
        if job.done() and not job.exception():
            del job.result()[block]  # or it would live as long as the job's other blocks


def cheap_symbol(source: Bytes, index: int) -> Bytes:
    """A source or parity symbol of the block whose symbols are the lines of `source`."""
    members = (
        parity.MEMBERS[index - parity.FIRST_INDEX] if index in parity.INDICES else range(index, index + 1)
    )
    return np.asarray(np.bitwise_xor.reduce(source[members.start : members.stop : members.step]))
