"""HOST:PORT as people write it, with an IPv6 address in square brackets."""

import ipaddress
import re

from hushcast.errors import InputError

Address = tuple[str, int]

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]*)):([0-9]{1,5})", re.ASCII)
_LONGEST_LABEL = 63  # between two dots of a name


def parse_address(text: str, *, listening: bool = False) -> Address:
    """Split HOST:PORT. For `listening`, the host may be empty (all addresses) and the port 0 (any)."""
    match = _ADDRESS.fullmatch(text.strip())
    host, port = (match[1] or match[2], int(match[3])) if match else ("", -1)
    if host and not all(0 < len(label) <= _LONGEST_LABEL for label in host.removesuffix(".").split(".")):
        port = -1
    if not 0 <= port <= 65535 or not (listening or (host and port)):
        raise InputError(f"{text[:100]!r} is not HOST:PORT; write it like 192.0.2.7:7477 or [fd00::7]:7477")
    return host, port


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_group(host: str) -> bool:
    """Whether this is the address of a multicast group."""
    try:
        return "%" not in host and ipaddress.ip_address(host).is_multicast
    except ValueError:
        return False
