"""Finds the network interface to multicast on."""

import fcntl
import socket
import struct
import sys
from typing import Any, NamedTuple

import ifaddr

from hushcast.errors import InputError

LINUX = sys.platform == "linux"
_SIOCGIFFLAGS, _SIOCGIFMTU, _IFF_UP = 0x8913, 0x8921, 1


class Interface(NamedTuple):
    name: str
    number: int
    ipv4: str  # one of its addresses, or 0.0.0.0

    def mtu(self) -> int:
        return _ask(self.name, _SIOCGIFMTU, 1500)

    def ipv4_request(self, group: str) -> bytes:
        """The `ip_mreqn` (on Linux) or `ip_mreq` that names a group on this interface."""
        request = socket.inet_aton(group) + socket.inet_aton(self.ipv4)
        return request + struct.pack("i", self.number) if LINUX else request


def _ask(name: str, question: int, otherwise: int) -> int:
    if not LINUX:
        return otherwise
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            answer = fcntl.ioctl(sock, question, struct.pack("16s24x", name.encode()))
    except OSError:
        return otherwise
    return int(struct.unpack_from("i", answer, 16)[0])


def _usable() -> dict[Interface, set[str]]:
    """The interfaces that are up and have an address, with their addresses."""
    found = {}
    for adapter in ifaddr.get_adapters():
        if adapter.index and _ask(adapter.name, _SIOCGIFFLAGS, _IFF_UP) & _IFF_UP:
            addresses = [ip.ip if isinstance(ip.ip, str) else ip.ip[0] for ip in adapter.ips]
            ipv4 = next((address for address in addresses if ":" not in address), "0.0.0.0")
            found[Interface(adapter.name, adapter.index, ipv4)] = set(addresses)
    return found


def interface_named(name: str) -> Interface:
    usable = _usable()
    for interface in usable:
        if interface.name == name:
            return interface
    names = ", ".join(interface.name for interface in usable) or "none"
    raise InputError(f"there is no usable interface {name!r}; those that are up with an address: {names}")


def interface_of(local_address: tuple[Any, ...]) -> Interface | None:
    """The interface that a connection with this local address runs over."""
    host = local_address[0].partition("%")[0].removeprefix("::ffff:")
    scope = local_address[3] if len(local_address) > 2 else 0
    if host.startswith("127."):
        host = "127.0.0.1"
    matches = (i for i, addresses in _usable().items() if host in addresses and scope in (0, i.number))
    return next(matches, None)
