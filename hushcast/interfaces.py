"""This machine's network interfaces and their addresses."""

import contextlib
import fcntl
import socket
import struct
import sys
from typing import Any, NamedTuple

from hushcast.errors import InputError

LINUX = sys.platform == "linux"
USUAL_MTU = 1500  # Ethernet's

# From Linux's headers
_SIOCGIFFLAGS = 0x8913
_SIOCGIFADDR = 0x8915
_IPV4_ADDRESS = slice(20, 24)  # of its answer
_SIOCGIFMTU = 0x8921
_SIOCGIFHWADDR = 0x8927
_HARDWARE_ADDRESS = slice(18, 24)  # of its answer
_IFF_UP = 0x1
_IFF_RUNNING = 0x40
_IFREQ = struct.Struct("16s24x")  # an interface's name, and room for the answer; 32-bit systems use less
_MTU = struct.Struct("16xi")  # of an answer
_FLAGS = struct.Struct("16xH")  # likewise


class Interface(NamedTuple):
    """One of this machine's network interfaces."""

    name: str
    number: int
    ipv4: str  # one of its addresses, or 0.0.0.0

    def mtu(self) -> int:
        return _ask_kernel(self.name, _SIOCGIFMTU, _MTU, USUAL_MTU)

    def has_carrier(self) -> bool:
        """False with the cable out, and for a bridge on which no container or virtual machine runs."""
        return bool(_ask_kernel(self.name, _SIOCGIFFLAGS, _FLAGS, _IFF_RUNNING) & _IFF_RUNNING)

    def hardware_address(self) -> bytes:
        """That of its network card; zeros or nothing if it has none, or the system does not say."""
        return _ask_linux(self.name, _SIOCGIFHWADDR)[_HARDWARE_ADDRESS]

    def ipv4_request(self, group: str) -> bytes:
        """The `ip_mreqn` (on Linux) or `ip_mreq` that names a group on this interface."""
        request = socket.inet_aton(group) + socket.inet_aton(self.ipv4)
        return request + struct.pack("i", self.number) if LINUX else request

    def ipv4_sending_request(self) -> bytes:
        """The `ip_mreqn` (on Linux) or `in_addr` that names this interface for `IP_MULTICAST_IF`."""
        return self.ipv4_request("0.0.0.0") if LINUX else socket.inet_aton(self.ipv4)


def _ask_kernel(name: str, question: int, field: struct.Struct, otherwise: int) -> int:
    """A number that Linux keeps about an interface, or `otherwise` if it cannot be had."""
    answer = _ask_linux(name, question)
    return int(field.unpack_from(answer)[0]) if answer else otherwise


def _ask_linux(name: str, question: int) -> bytes:
    if LINUX:
        with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            return fcntl.ioctl(sock, question, _IFREQ.pack(name.encode()))
    return b""


def _is_up(name: str) -> bool:
    return bool(_ask_kernel(name, _SIOCGIFFLAGS, _FLAGS, _IFF_UP) & _IFF_UP)


def usable_interfaces() -> dict[Interface, set[str]]:
    """The interfaces that are up and have an address, with their addresses."""
    import ifaddr  # which starts a program to find the C library, and so takes 9 ms

    found = {}
    for adapter in ifaddr.get_adapters():
        if adapter.index and _is_up(adapter.name):
            addresses = [ip.ip if isinstance(ip.ip, str) else ip.ip[0] for ip in adapter.ips]
            ipv4 = next((address for address in addresses if ":" not in address), "0.0.0.0")
            found[Interface(adapter.name, adapter.index, ipv4)] = set(addresses)
    return found


def interface_named(name: str) -> Interface:
    """The interface that a user has named. The error lists those that could be named."""
    usable = usable_interfaces()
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
    for number, name in socket.if_nameindex() if LINUX else ():  # the usual case: a first IPv4 address
        address = _ask_linux(name, _SIOCGIFADDR)[_IPV4_ADDRESS]
        if address and socket.inet_ntoa(address) == host and _is_up(name):
            return Interface(name, number, host)
    matches = (
        i for i, addresses in usable_interfaces().items() if host in addresses and scope in (0, i.number)
    )
    return next(matches, None)
