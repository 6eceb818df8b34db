"""The greedy opponent: one ticket that asks for much, and fetches nothing.

Each attack is a way to be put into the rows of as many others as possible, or to see which rows others read.
All its connections name the whole library as their selection, so that together they take up only one place
in a cohort. They ask for the smallest datagrams, since smaller blocks show more exactly which rows are read.
"""

import asyncio
import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from hushcast.client.connection import Connection, connect
from hushcast.client.curious.opponents import by_id, open_wiretap
from hushcast.client.curious.recording import Recording
from hushcast.client.curious.view import Rules
from hushcast.concurrency import run_all
from hushcast.protocol import limits
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Grant, Report, Request, Want
from hushcast.protocol.tickets import Ticket

# claims      Ask for half of the files, and claim the other half.
# bytes       On several connections, ask for one byte of each file and claim all other bytes. Whoever has any
#             file can then be coded with it.
# everything  Ask for everything, leave, and watch which blocks are still sent.
# repair      Ask for everything, stay and report no loss, and watch which blocks are repaired.
Attack = Literal["claims", "bytes", "everything", "repair"]

_BYTE_CONNECTIONS = 2  # with 8, they are coded with each other, and expose fewer requests
_REPORT_SECONDS = 0.01
ENDLESS_WINDOW = 1 << 30  # datagrams


class Evidence(NamedTuple):
    """What an attack has collected. `read_blocks` are those that, as it saw, some other client reads."""

    catalogue: Mapping[int, Entry]
    requests: Sequence[Request]
    grants: Sequence[Grant]
    read_blocks: frozenset[int]


def connections_for(attack: Attack) -> int:
    return _BYTE_CONNECTIONS if attack == "bytes" else 1


async def be_greedy(ticket: Ticket, attack: Attack, rules: Rules, round_is_over: asyncio.Event) -> Evidence:
    """Make one attack on the next round, and listen until that round is over."""
    async with contextlib.AsyncExitStack() as stack:
        connections = [
            await stack.enter_async_context(connect(ticket)) for _ in range(connections_for(attack))
        ]
        catalogue = by_id(await connections[0].browse())
        requests = _requests(attack, catalogue)
        wiretap = stack.enter_context(contextlib.closing(open_wiretap(connections[0], None)))
        grants = await run_all(*map(Connection.request, connections, requests))
        recording = Recording(grants[0].datagram_bytes, grants[0].round)
        wiretap.start(recording)
        if attack == "repair":
            await _pretend_to_listen(connections[0], recording, round_is_over)
        for connection in connections:
            connection.confirm(intact=False)
        await round_is_over.wait()
    layout = Layout(grants[0].datagram_bytes, grants[0].stream_bytes)
    read_blocks = recording.repaired_blocks(layout) if attack == "repair" else recording.heard_blocks()
    if grants[0].stay and not (attack == "repair" and rules.clients_leave_early):
        read_blocks = frozenset()  # every block is sent, and those who stay ask for repair of every block
    return Evidence(catalogue, requests, grants, read_blocks)


def _requests(attack: Attack, catalogue: Mapping[int, Entry]) -> list[Request]:
    """The request of each connection."""
    files = sorted(catalogue)
    if attack == "bytes":
        wants = [
            [_byte_from_end(catalogue[file], back) for file in files] for back in range(_BYTE_CONNECTIONS)
        ]
    else:
        asked = files[::2] if attack == "claims" else files
        wants = [[Want(file, 0, catalogue[file].size) for file in asked]]
    return [
        Request(
            wants=tuple(each),
            has=to_bitmap(set(files) - {want.content for want in each}),
            mtu=limits.SMALLEST_DATAGRAM,
            selection=to_bitmap(files),
            has_rest=True,
        )
        for each in wants
    ]


def _byte_from_end(entry: Entry, back: int) -> Want:
    start = max(0, entry.size - 1 - back)
    return Want(entry.id, start, start + 1)


async def _pretend_to_listen(
    connection: Connection, recording: Recording, round_is_over: asyncio.Event
) -> None:
    """Keep the server sending our rows, and ask for no repair, so that all repair is for the others."""
    while not round_is_over.is_set():
        heard = recording.newest_number
        connection.channel.post(Report(heard, heard, time.time_ns() // 1000, ENDLESS_WINDOW, ()))
        await asyncio.sleep(_REPORT_SECONDS)
