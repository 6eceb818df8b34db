"""What one ticket can do against the rest. `abuse.py` times these, and the tests run them too.

Run as a program, it makes one attack with the ticket in `HUSHCAST_TICKET` until it is ended or a minute has
passed: `python -m benchmarks.attacks NAME CONNECTIONS`. All aim at the library's file `wanted`.
"""

import asyncio
import contextlib
import os
import sys
import time
from collections.abc import Awaitable, Callable

import msgspec

from hushcast import Entry, HushcastError
from hushcast.client.connection import Connection, connect
from hushcast.client.receiving.receiver import Receiver
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel, tls_context
from hushcast.protocol.layout import Layout
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.protocol.messages import Fetch, Grant, Ping, Probe, Report, Request, Want, encode
from hushcast.protocol.tickets import Ticket, parse_ticket

_LONGEST_SECONDS = 60
_ENDLESS_WINDOW = 1 << 30
_LONGEST_BITMAP = limits.CLIENT_MESSAGE_BYTES - 100

Files = dict[str, Entry]
Attack = Callable[[Connection, Files, int], Awaitable[None]]  # is given the connection's number


def whole(entry: Entry) -> Request:
    return Request((Want(entry.id, 0, entry.size),), b"", 1500)


async def _take_privately(connection: Connection, request: Request | bytes) -> None:
    """Ask, fetch whatever is granted, and read none of it."""
    connection.channel.post_encoded(request if isinstance(request, bytes) else encode(request))
    while not isinstance(grant := await connection.channel.receive(), Grant):
        pass
    if blocks := Layout(grant.datagram_bytes, grant.stream_bytes).blocks:
        connection.channel.post(Fetch(((0, blocks),)))


def _ranges(entry: Entry, length: int, number: int) -> bytes:
    step = entry.size // limits.WANTS
    starts = range(number % (step - length), step * limits.WANTS, step)
    return msgspec.msgpack.encode(Request([(entry.id, start, start + length) for start in starts], b"", 1500))


async def one_byte_ranges(connection: Connection, files: Files, number: int) -> None:
    await _take_privately(connection, _ranges(files["wanted"], 1, number))


async def chunk_ranges(connection: Connection, files: Files, number: int) -> None:
    """The most wants that a request may have, each as long as an honest one. It needs a file `vast`."""
    await _take_privately(connection, _ranges(files["vast"], 8192, number))


async def longest_has(connection: Connection, files: Files, number: int) -> None:
    has = bytearray(b"\xff" * (_LONGEST_BITMAP - number))
    has[files["wanted"].id // 8] ^= 1 << files["wanted"].id % 8
    await connection.request(Request(whole(files["wanted"]).wants, bytes(has), 1500))


async def no_such_content(connection: Connection, files: Files, number: int) -> None:
    await connection.request(Request((Want(10**6, 0, 2**62),), b"", 1500))


async def never_read(connection: Connection, files: Files, number: int) -> None:
    await _take_privately(connection, Request(whole(files["wanted"]).wants, b"", 1500 + number, alone=True))


async def private_flood(connection: Connection, files: Files, number: int) -> None:
    """Fill the link with private deliveries."""
    await never_read(connection, files, number)
    while True:
        await connection.channel.receive_encoded()


async def longest_messages(connection: Connection, files: Files, number: int) -> None:
    connection.channel.post(whole(files["wanted"]))
    while True:
        connection.channel.post_encoded(_LONGEST_PROBE)
        await connection.channel.send(Ping())


async def pings(connection: Connection, files: Files, number: int) -> None:
    while True:
        for _ in range(100):
            connection.channel.post(Ping())
        await connection.channel.send(Ping())


async def trickle(connection: Connection, files: Files, number: int) -> None:
    """Acknowledge one datagram every 50 ms."""
    await connection.request(whole(files["wanted"]))
    for heard in range(10**6):
        connection.channel.post(Report(heard, heard, time.monotonic_ns() // 1000, 1, ()))
        await asyncio.sleep(0.05)


async def _lie(connection: Connection, files: Files, tell: Callable[[int, int], Report]) -> None:
    """Listen to the group, and make up reports from the newest datagram's number and block."""
    welcome = connection.welcome
    with contextlib.closing(Receiver(welcome.group, welcome.port, connection.interface())) as receiver:
        grant = await connection.request(whole(files["wanted"]))
        connection.channel.post(Report(0, 0, 0, _ENDLESS_WINDOW, ()))
        while True:
            heard = receiver.drain(grant.datagram_bytes)[0].parse(grant.round, verify=False)
            if len(heard.numbers):
                connection.channel.post(tell(heard.numbers[-1], max(heard.blocks)))
            await asyncio.sleep(0.005)


async def false_times(connection: Connection, files: Files, number: int) -> None:
    """By its clock, each datagram takes longer than the one before."""
    await _lie(
        connection, files, lambda newest, _: Report(newest, newest, newest * 20_000, _ENDLESS_WINDOW, ())
    )


async def false_losses(connection: Connection, files: Files, number: int) -> None:
    def tell(newest: int, block: int) -> Report:
        missing = tuple((each, BLOCK_SYMBOLS) for each in range(max(0, block - 2), block))
        return Report(newest, newest, time.monotonic_ns() // 1000, _ENDLESS_WINDOW, missing)

    await _lie(connection, files, tell)


_LONGEST_PROBE = encode(Probe(bytes(_LONGEST_BITMAP)))
ATTACKS: dict[str, Attack] = {
    each.__name__.replace("_", "-"): each
    for each in (
        one_byte_ranges,
        chunk_ranges,
        longest_has,
        no_such_content,
        never_read,
        private_flood,
        longest_messages,
        pings,
        trickle,
        false_times,
        false_losses,
    )
}


async def attack(ticket: Ticket, how: Attack, connections: int) -> None:
    """Until cancelled. A connection stays open after its attack, and one that is refused is not replaced."""

    async def run(number: int) -> None:
        await asyncio.sleep(number / 500)  # within the limit on strangers
        with contextlib.suppress(HushcastError):
            async with connect(ticket) as connection:
                await how(connection, {entry.name: entry for entry in await connection.browse()}, number)
                await asyncio.Event().wait()

    await asyncio.gather(*map(run, range(connections)))


async def pings_before_hello(ticket: Ticket) -> None:
    while True:
        with contextlib.suppress(HushcastError, OSError):
            channel = Channel(
                *await asyncio.open_connection(ticket.host, ticket.port), tls_context(server=False)
            )
            try:
                await channel.handshake()
                while True:
                    await channel.send(Ping())
            finally:
                await channel.close()


async def main(name: str, connections: int) -> None:
    ticket = parse_ticket(os.environ["HUSHCAST_TICKET"])
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LONGEST_SECONDS):
            if name in ATTACKS:
                await attack(ticket, ATTACKS[name], connections)
            else:
                await asyncio.gather(*(pings_before_hello(ticket) for _ in range(connections)))
            await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
