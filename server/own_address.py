"""Works out the address that a new ticket should name."""

import contextlib
import ipaddress
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hushcast.errors import InputError, UnreachableError
from hushcast.interfaces import usable_interfaces
from hushcast.protocol.addresses import PORT, Address, format_address, parse_address
from hushcast.server.fleet.status_socket import ask

_ANY_ADDRESS = "::"
_ANY_IPV4_ADDRESS = "0.0.0.0"
_ENDS_IN_PORT = re.compile(r":[0-9]+\s*$")


class OwnAddress(NamedTuple):
    """One of this machine's addresses."""

    ip: ipaddress.IPv4Address | ipaddress.IPv6Address
    interface: str
    has_carrier: bool = True

    @property
    def drawbacks(self) -> tuple[bool, ...]:
        """Reasons why clients may not reach it, the gravest first."""
        return self.ip.is_loopback, not self.has_carrier, self.ip.is_link_local, self.ip.version == 6


def address_for_ticket(state: Path, given: str | None) -> str:
    """`HOST:PORT`. What is not `given` comes from the running server, or else from this machine."""
    if given is not None and _ENDS_IN_PORT.search(given):
        return given
    host, port = _listening_address(state)
    if given is not None:
        host, port = parse_address(given, default_port=port)
    elif host in (_ANY_ADDRESS, _ANY_IPV4_ADDRESS):
        host = clear_choice(
            [each for each in _own_addresses() if host == _ANY_ADDRESS or each.ip.version == 4]
        )
    return format_address(host, port)


def clear_choice(addresses: Iterable[OwnAddress]) -> str:
    """The one address that is better than all others. Raises `InputError` if there is none."""
    # A link-local IPv6 address is of use only with the name of the client's own interface.
    usable = sorted(
        (each for each in addresses if each.ip.version == 4 or not each.ip.is_link_local),
        key=lambda each: (each.drawbacks, each.interface, str(each.ip)),
    )
    if not usable:
        raise InputError("this machine has no address; give the one that clients will use with --address")
    best = {each.ip for each in usable if each.drawbacks == usable[0].drawbacks}
    if len(best) > 1:
        choices = ", ".join(_describe(each) for each in usable if each.ip in best or not each.ip.is_loopback)
        raise InputError(f"this machine has several addresses; choose one with --address: {choices}")
    return str(usable[0].ip)


def _describe(address: OwnAddress) -> str:
    host = f"[{address.ip}]" if address.ip.version == 6 else str(address.ip)
    return f"{host} (on {address.interface})"


def _listening_address(state: Path) -> Address:
    """That of the server that runs with this state folder, or else the default."""
    with contextlib.suppress(UnreachableError):
        if listen := ask(state).get("listen"):  # version 0.2.0 does not tell
            return parse_address(listen)
    return _ANY_ADDRESS, PORT


def _own_addresses() -> list[OwnAddress]:
    return [
        OwnAddress(ipaddress.ip_address(address), interface.name, interface.has_carrier())
        for interface, addresses in usable_interfaces().items()
        for address in addresses
    ]
