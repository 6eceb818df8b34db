"""A ticket is one line: `hushcast1://HOST:PORT/PIN/SECRET`, where 1 is the format's version.

PIN is the SHA-256 of the server's certificate and SECRET is 32 random bytes, both in hexadecimal.
No error here quotes the ticket, since it holds the secret.
"""

import re

from msgspec import Struct

from hushcast.errors import InputError
from hushcast.protocol.addresses import format_address, parse_address

VERSION = 1
SECRET_BYTES = 32

_COMMENT = re.compile(r"#[^\r\n]*")
_SCHEME = re.compile(r"hushcast([0-9]{1,9})://")
_VARIABLE = re.compile(r"HUSHCAST_TICKET[ \t]*[=:](.*)")
_REST = re.compile(r"([^/]{1,300}:[0-9]+)/([0-9a-fA-F]{64})/([0-9a-fA-F]{64})")


class Ticket(Struct, frozen=True):
    """What a client needs to find a server, to know it by its key, and to be let in."""

    host: str
    port: int
    pin: bytes
    secret: bytes

    def __repr__(self) -> str:
        return f"<the ticket for {self.address}>"  # and never its secret

    @property
    def address(self) -> str:
        return format_address(self.host, self.port)

    def moved_to(self, address: str | None) -> "Ticket":
        """The same ticket for a server that is now at this `HOST[:PORT]`, if one is given."""
        if address is None:
            return self
        return Ticket(*parse_address(address, default_port=self.port), self.pin, self.secret)

    def line(self) -> str:
        return f"hushcast{VERSION}://{self.address}/{self.pin.hex()}/{self.secret.hex()}"


def holds_ticket(data: bytes) -> bool:
    """Whether a ticket is anywhere in a file's bytes. They may be UTF-16."""
    text = data.replace(b"\0", b"").decode(errors="replace")
    return any(_REST.match(text, scheme.end()) for scheme in _SCHEME.finditer(text))


def parse_ticket(text: str) -> Ticket:
    """Read a ticket, forgiving comments, quotes, a byte-order mark and line breaks.

    The text may also be a file of environment variables, in which the last `HUSHCAST_TICKET=` counts.
    """
    text = _COMMENT.sub("", text.replace("\ufeff", ""))
    if values := _VARIABLE.findall(text):
        text = values[-1]
    line = "".join(text.split()).strip("\"';")
    if not line:
        raise InputError("the ticket is empty; check that `hushcast invite` succeeded, and copy its line")
    scheme = _SCHEME.match(line)
    if scheme and int(scheme[1]) != VERSION:
        raise InputError(f"the ticket has format version {scheme[1]}; upgrade hushcast to use it")
    rest = scheme and _REST.fullmatch(line, scheme.end())
    if not rest:
        raise InputError("the ticket is damaged or incomplete; copy the whole line from `hushcast invite`")
    return Ticket(*parse_address(rest[1]), bytes.fromhex(rest[2]), bytes.fromhex(rest[3]))
