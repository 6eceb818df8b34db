"""Records what a host with no ticket can see of a round: the multicast, IGMP, and the sizes of TLS records.

`record_round` runs this file on the server's host of a closed LAN, where all three pass.
"""

import contextlib
import json
import os
import signal
import socket
import struct
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import hushcast
from benchmarks.lan import INTERFACE, SERVER, Lan, address
from benchmarks.processes import HUSHCAST, Crew
from hushcast.lab.workloads import stock
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.server.settings import PORT

_LONGEST_SECONDS = 120
_ALL_PROTOCOLS, _IPV4, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 3, 0x0800, 33, 35  # from Linux's headers
_IGMP, _TCP, _UDP = 2, 6, 17
_FIN = 1
_TLS_HEADER_BYTES = 5


class Event(NamedTuple):
    """One thing seen. `host` is the client's number, also for what the server sends to it."""

    at: float
    host: int
    kind: str  # `multicast`, `leaves`, `sends`, `is sent` or `closes`
    detail: Any = None  # a datagram's block and symbol, or a record's length


class Recording(list[Event]):
    def of(self, host: int, kind: str) -> list[Event]:
        return [event for event in self if (event.host, event.kind) == (host, kind)]

    def data(self) -> list[Event]:
        """The multicast, without its heartbeats."""
        return [event for event in self.of(SERVER, "multicast") if event.detail[1] != HEARTBEAT]

    def left_at(self, host: int) -> float:
        """Its first leave once the data has begun. An earlier one was only for joining again."""
        began_at = self.data()[0].at
        return next(event.at for event in self.of(host, "leaves") if event.at > began_at)


def record_round(
    lan: Lan,
    library: Path,
    commands: Sequence[Sequence[object]],
    serve_flags: Sequence[object] = (),
    server_prefix: Sequence[str] = (),
    client_prefix: Sequence[str] = (),
    has: Sequence[Sequence[str]] = (),
    shares_ticket: bool = False,
) -> Recording:
    """Each client runs its command, such as `get NAME`, into a folder with the files that it `has`."""
    with tempfile.TemporaryDirectory(dir=library.parent) as top, Crew(Path(top)) as crew:
        sniffer = crew.start(lan.on(SERVER, sys.executable, "-m", "benchmarks.sniffer"))
        while not sniffer.log.stat().st_size:
            time.sleep(0.01)
        state, gathering = Path(top, "state"), ["--min-clients", len(commands), "--rounds", 1]
        for host, names in zip(lan.clients, has, strict=False):
            stock(library, Path(top, str(host)), names)
        tickets = [
            hushcast.invite(
                "all" if shares_ticket else f"pc-{host}", state=state, address=f"{address(SERVER)}:{PORT}"
            )
            for host in lan.clients
        ]
        crew.start(
            lan.on(
                SERVER,
                *server_prefix,
                *HUSHCAST,
                "serve",
                library,
                "--state",
                state,
                *gathering,
                *serve_flags,
            )
        )
        for host, command, ticket in zip(lan.clients, commands, tickets, strict=True):
            crew.start(
                lan.on(
                    host, *client_prefix, *HUSHCAST, *command, "--into", Path(top, str(host)), "--retry", 60
                ),
                HUSHCAST_TICKET=ticket,
                XDG_CACHE_HOME=str(Path(top, f"cache-{host}")),
            )
        crew.wait(crew.members[1:], _LONGEST_SECONDS)
        time.sleep(0.05)
        os.kill(sniffer.pid, signal.SIGALRM)
        crew.wait([sniffer], _LONGEST_SECONDS)
        return Recording(Event(*each) for each in json.loads(sniffer.log.read_text().splitlines()[-1]))


def _events(packets: Sequence[tuple[float, bytes]]) -> list[Event]:
    """TCP must have lost nothing on this side of the switch, apart from what it sends again."""
    events, streams, next_bytes = [], defaultdict(bytes), {}
    for at, packet in packets:
        protocol, source, target = packet[9], packet[15] - 1, packet[19] - 1
        body = packet[(packet[0] & 15) * 4 : int.from_bytes(packet[2:4])]
        if protocol == _UDP:
            place, symbol = struct.unpack_from("<I8xH", body, 8)
            events.append(Event(at, SERVER, "multicast", (place >> 8, symbol)))
        elif protocol == _IGMP and (
            body[0] == 0x17 or (body[0] == 0x22 and body[8] == 3)
        ):  # versions 2 and 3
            events.append(Event(at, source, "leaves"))
        elif protocol == _TCP:
            host, kind = (target, "is sent") if source == SERVER else (source, "sends")
            stream, first, data = (
                body[:4] + bytes([host]),
                int.from_bytes(body[4:8]),
                body[(body[12] >> 4) * 4 :],
            )
            if data and next_bytes.setdefault(stream, first) == first:
                next_bytes[stream] = (first + len(data)) % 2**32
                streams[stream] += data
            while len(streams[stream]) >= (size := _TLS_HEADER_BYTES + int.from_bytes(streams[stream][3:5])):
                events.append(Event(at, host, kind, size))
                streams[stream] = streams[stream][size:]
            if body[13] & _FIN and kind == "sends":
                events.append(Event(at, host, "closes"))
    return events


def main() -> None:
    packets = []
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(_LONGEST_SECONDS)
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ALL_PROTOCOLS)) as sock:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 28)
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        sock.bind((INTERFACE, _ALL_PROTOCOLS))
        print("listening", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            while True:
                packet, ((_, _, stamp),), _, (_, protocol, *_) = sock.recvmsg(1 << 17, 64)
                if protocol == _IPV4:
                    seconds, nanoseconds = struct.unpack("qq", stamp)
                    packets.append(
                        (seconds + nanoseconds / 1e9, packet[:64] if packet[9] == _UDP else packet)
                    )
    print(json.dumps(_events(packets)))


if __name__ == "__main__":
    main()
