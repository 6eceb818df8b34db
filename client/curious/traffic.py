"""Two opponents that look for the ends of other clients' rows, which would give away their files' sizes.

One has no ticket, and notes what is being sent when each client leaves the group. The other has a ticket, and
asks for repair of others' blocks, to see which of them the server no longer repairs.
"""

import asyncio
import time
from collections.abc import Mapping
from typing import NamedTuple

from hushcast.client.connection import Connection
from hushcast.client.curious.greed import ENDLESS_WINDOW
from hushcast.client.receiving.receiver import Receiver
from hushcast.concurrency import supervise
from hushcast.interfaces import USUAL_MTU
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.layout import Layout
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.protocol.messages import Report, Request, Want

_POLL_SECONDS = 0.002
_PROBE_SECONDS = 0.01
_PROBE_LAG = 3  # blocks; a row's reader has left by the time that its last whole block is this far behind
_CLAIMED_LOSS = 0.02  # which entitles it to prompt repair


class Traffic(NamedTuple):
    """What such an opponent has seen. `end_blocks` are those in which rows seem to end, in order."""

    layout: Layout
    end_blocks: list[int]
    own_span: tuple[int, int] | None = None  # of a ticket's rows, which also tell it the exact layout


class Tap:
    """Follows how far a round has come, and which blocks get repair. It keeps none of their bytes."""

    def __init__(self, receiver: Receiver, datagram_bytes: int) -> None:
        self._receiver = receiver
        self._datagram_bytes = datagram_bytes
        self.block = 0  # the first that has not been sent whole
        self.symbols_sent = 0  # of the first pass
        self.newest_number = 0
        self.repaired: set[int] = set()

    async def run(self) -> None:
        while True:
            self.catch_up()
            await asyncio.sleep(_POLL_SECONDS)

    def catch_up(self) -> None:
        more_wait = True
        while more_wait:
            buffer, more_wait = self._receiver.drain(self._datagram_bytes)
            if buffer.count:
                batch = buffer.parse(buffer.claimed_round, verify=False)
                for number, block, symbol in zip(batch.numbers, batch.blocks, batch.symbols, strict=True):
                    self._on_datagram(number, block, symbol)

    def _on_datagram(self, number: int, block: int, symbol: int) -> None:
        self.newest_number = number
        self.block = max(self.block, block)
        if block < self.block:
            self.repaired.add(block)
        elif symbol != HEARTBEAT:
            self.symbols_sent = block * BLOCK_SYMBOLS + symbol + 1


def traffic_from_leaves(leaves: Mapping[int, int], symbols: int, datagram_bytes: int) -> Traffic:
    """`leaves` has, for each client in the order of leaving, how many of the `symbols` had been sent."""
    layout = Layout(datagram_bytes, symbols * Layout(datagram_bytes).symbol_bytes)
    ends = [layout.blocks - 1 if sent == symbols else sent // BLOCK_SYMBOLS - 1 for sent in leaves.values()]
    return Traffic(layout, ends)


async def probe_repairs(connection: Connection, wanted: Entry, receiver: Receiver) -> Traffic:
    """Ask for one file, and then for a repair symbol of each block, a little after it was sent."""
    grant = await connection.request(Request((Want(wanted.id, 0, wanted.size),), b"", USUAL_MTU))
    layout = Layout(grant.datagram_bytes, grant.stream_bytes)
    tap = Tap(receiver, grant.datagram_bytes)
    probed: set[int] = set()

    async def probe() -> None:
        while tap.symbols_sent * layout.symbol_bytes < layout.stream_bytes and tap.block < layout.blocks:
            missing = ((tap.block - _PROBE_LAG, 1),) if tap.block >= _PROBE_LAG else ()
            probed.update(block for block, _ in missing)
            received = int(tap.newest_number * (1 - _CLAIMED_LOSS))
            micros = time.monotonic_ns() // 1000
            connection.channel.post(Report(received, tap.newest_number, micros, ENDLESS_WINDOW, missing))
            await asyncio.sleep(_PROBE_SECONDS)

    await supervise(probe(), tap.run())
    connection.confirm(intact=False)
    refused = probed - tap.repaired - {max(probed, default=0)}  # the last answer may be on its way
    own_span = grant.rows[0].position, layout.end(grant.rows[-1])
    # The block after the last refused one is still read, for the sake of the row that begins in it.
    ends = {block + 1 for block in refused if block + 1 not in refused}
    return Traffic(layout, sorted({*ends, own_span[1] // layout.block_bytes, layout.blocks - 1}), own_span)
