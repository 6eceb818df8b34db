"""The socket that clients connect to. It loads little, so `serve` can listen before the rest is loaded."""

import contextlib
import os
import socket
from functools import partial

from hushcast.errors import InputError, describe
from hushcast.protocol import limits
from hushcast.protocol.addresses import format_address, missing_interface, parse_address, require_interface

_RECEIVE_BUFFER_BYTES = 1 << 15  # clients say little, and this is the most that one can leave unread with us


def listen_on(address: str, flag: str = "--listen") -> socket.socket:
    """On `HOST:PORT`, or with no host on all addresses. Raises `InputError` if that is not possible."""
    host, port = parse_address(address, listening=True)
    require_interface(host, flag)
    try:
        sock = _listening_socket(host, port)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else describe(error)
        raise InputError(
            f"cannot listen on {format_address(host, port)}: {missing_interface(host) or reason}; "
            f"choose another with {flag}"
        ) from None
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    sock.setblocking(False)
    return sock


def _listening_socket(host: str, port: int) -> socket.socket:
    create = partial(socket.create_server, backlog=limits.CONNECTIONS)
    if not host:
        with contextlib.suppress(ValueError):  # raised where there is no IPv6
            return create(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    family, *_, address = min(found, key=lambda each: each[0])  # IPv4 first
    return create(address, family=family)
