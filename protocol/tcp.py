"""Opens the TCP connection under a channel, and asks the system how it is doing."""

import asyncio
import contextlib
import errno
import os
import re
import socket
import struct
from typing import Any, NamedTuple

from hushcast.errors import UnreachableError, describe
from hushcast.interfaces import LINUX
from hushcast.protocol.addresses import missing_interface, require_interface

SocketAddress = tuple[Any, ...]

_ATTEMPT_DELAY_SECONDS = 0.25  # before a name's next address is tried too, as RFC 8305 advises
_ERROR_NUMBER = re.compile(r"\[Errno ([0-9]+)\]")
_CAUSES = {
    errno.ECONNREFUSED: "nothing listens there",
    errno.EINVAL: "its address is link-local, and has no interface",
}
_REPEATS = slice(2, 4)  # of Linux's `tcp_info`: the retransmissions and the probes since the last answer
_FEWEST_REPEATS = 2  # one may be chance
_PEER_INFO = struct.Struct("52xII60xQ")  # of the same: last_data_recv, last_ack_recv and bytes_acked
_KEEPALIVE_SECONDS = 4  # of quiet, before the system asks for an acknowledgement
_KEEPALIVE_PROBES = 60  # one a second; the channel gives up sooner


class PeerInfo(NamedTuple):
    """What the system has heard from the peer's."""

    silent_seconds: float  # since the last packet
    acknowledged_bytes: int  # of all that we have sent; the opening of a connection may count as one


async def open_stream(host: str, port: int, limit: int) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """Connect to whichever of a host's addresses answers first. Raises `UnreachableError` if all fail."""
    require_interface(host, "--server")
    try:
        return await asyncio.open_connection(
            host, port, limit=limit, happy_eyeballs_delay=_ATTEMPT_DELAY_SECONDS
        )
    except OSError as error:
        # Of several addresses' errors, asyncio keeps only the text.
        numbers = dict.fromkeys(map(int, _ERROR_NUMBER.findall(str(error))))
        causes = ", or ".join(_CAUSES.get(number) or os.strerror(number) for number in numbers)
        raise UnreachableError(missing_interface(host) or causes or describe(error)) from None


def is_unanswered(sock: socket.socket) -> bool:
    """Whether the system keeps repeating itself to the peer's. That one answers even for a frozen process."""
    if LINUX:
        with contextlib.suppress(OSError):
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _REPEATS.stop)
            return sum(info[_REPEATS]) >= _FEWEST_REPEATS
    return False


def keep_alive(sock: socket.socket) -> None:
    """Have the system probe a quiet connection, so that a machine that is there is never silent for long."""
    if LINUX:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _KEEPALIVE_SECONDS)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _KEEPALIVE_PROBES)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)


def peer_info(sock: socket.socket) -> PeerInfo | None:
    """None if the system does not tell."""
    if LINUX:
        with contextlib.suppress(OSError, struct.error):
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _PEER_INFO.size)
            *silent_ms, acknowledged = _PEER_INFO.unpack(info)
            return PeerInfo(min(silent_ms) / 1000, acknowledged) if acknowledged else None
    return None


def is_address_gone(local: SocketAddress) -> bool:
    """Whether this machine no longer has the address."""
    try:
        with _datagram_socket(local) as sock:
            sock.bind((local[0], 0, *local[2:]))
    except OSError as error:
        return error.errno == errno.EADDRNOTAVAIL
    return False


def has_route_changed(local: SocketAddress, peer: SocketAddress) -> bool:
    """Whether a new connection to the peer would come from another address. Nothing is sent to find out."""
    with contextlib.suppress(OSError), _datagram_socket(local) as sock:
        sock.connect(peer)
        return bool(sock.getsockname()[0] != local[0])
    return False


def _datagram_socket(address: SocketAddress) -> socket.socket:
    return socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM)
