"""HOST or HOST:PORT as people write it, with an IPv6 address in square brackets."""

import contextlib
import ipaddress
import re
import socket

from hushcast.errors import InputError

Address = tuple[str, int]

PORT = 7477

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]*))(?::([0-9]{1,5}))?", re.ASCII)
_HIGHEST_PORT = 65535
_LONGEST_LABEL = 63  # between two dots of a name


def parse_address(text: str, *, listening: bool = False, default_port: int = PORT) -> Address:
    """Split HOST[:PORT]. For `listening`, the host may be empty (all addresses) and the port 0 (any)."""
    if match := _ADDRESS.fullmatch(text.strip()):
        host = match[1] or match[2]
        port = int(match[3] or default_port)
        is_complete = _is_host(host) and port > 0
        is_for_listening = _is_host(host) if host else bool(match[3])
        is_only_a_port = host.isdecimal() and not match[3]
        if (is_for_listening if listening else is_complete) and port <= _HIGHEST_PORT and not is_only_a_port:
            return host, port
    raise InputError(
        f"{text[:100]!r} is not HOST:PORT or HOST; write it like 192.0.2.7, 192.0.2.7:{PORT} or [fd00::7]"
    )


def _is_host(text: str) -> bool:
    return all(0 < len(label) <= _LONGEST_LABEL for label in text.removesuffix(".").split("."))


def require_interface(host: str, flag: str) -> None:
    """Raises `InputError` for a link-local IPv6 address with no interface. `flag` is where to give one."""
    with contextlib.suppress(ipaddress.AddressValueError):
        address = ipaddress.IPv6Address(host)
        if address.is_link_local and not address.ipv4_mapped and not address.scope_id:
            raise InputError(
                f"{host} is link-local, and needs the name of an interface of the machine that uses it; "
                f"give it like {flag} '[{host}%eth0]'"
            )


def missing_interface(host: str) -> str | None:
    """Says so, if the address names an interface that this machine lacks."""
    name = host.partition("%")[2]
    if name and not any(name in (str(number), each) for number, each in socket.if_nameindex()):
        return f"this machine has no interface {name!r}"
    return None


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_group(host: str) -> bool:
    """Whether this is the address of a multicast group."""
    try:
        return "%" not in host and ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False
