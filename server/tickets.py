"""Who may connect: giving tickets, looking them up, and ending them.

The state folder has a record for each ticket, `tickets/HASH.json`, under the SHA-256 of its secret. So
`invite` and `revoke` can run beside a server, and beside each other, with no lock.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

from hushcast.content.safe_writes import write_private
from hushcast.errors import InputError, RefusedError, printable
from hushcast.protocol.addresses import parse_address
from hushcast.protocol.tickets import SECRET_BYTES, Ticket
from hushcast.server.state import StateFolder, read_field

_RECORDS = "tickets"
_NAME_CHARACTERS = 100


class Admission(NamedTuple):
    """What the server knows of a ticket that a client has shown."""

    name: str  # fit for a log
    record: Path

    def check_still_valid(self) -> None:
        if not self.record.exists():
            raise RefusedError("the ticket was revoked; ask the operator for a new one")


def invite(name: str, *, state: str | os.PathLike[str], address: str) -> str:
    """Make a ticket that lets a client list and fetch the library. The name's earlier tickets stay valid.

    Args:
        name: What the client is called in the log and by `revoke`.
        state: The server's state folder, which is made at first use.
        address: The `HOST:PORT` at which the client will find the server.

    Returns:
        The ticket: one line of text, to be kept as secret as a password.

    Raises:
        InputError: The name or the address is not usable, or the state folder is damaged.
        OSError: The state folder cannot be written.
    """
    if not (name.strip() and name.isprintable() and len(name) <= _NAME_CHARACTERS):
        raise InputError(f"a client's name needs 1 to {_NAME_CHARACTERS} printable characters")
    host, port = parse_address(address)
    if host in ("0.0.0.0", "::"):
        raise InputError(f"clients cannot connect to {host}; give the address that they know the server by")
    folder = StateFolder(state)
    ticket = Ticket(host, port, folder.pin(), os.urandom(SECRET_BYTES))
    write_private(_record_path(folder, ticket.secret), json.dumps({"name": name}).encode())
    return ticket.line()


def revoke(name: str, *, state: str | os.PathLike[str]) -> int:
    """End all tickets of a name, and their open connections to a running server.

    Args:
        name: The name that was given to `invite`.
        state: The server's state folder.

    Returns:
        How many tickets there were.

    Raises:
        InputError: The name holds no ticket there, or a ticket's record is damaged.
    """
    records = [path for path in Path(state, _RECORDS).glob("*.json") if read_field(path, "name") == name]
    if not records:
        raise InputError(f"nobody named {name!r} holds a ticket in {os.fspath(state)}; check name and folder")
    for path in records:
        path.unlink(missing_ok=True)
    return len(records)


def look_up(state: StateFolder, secret: bytes) -> Admission:
    """The ticket that has this secret. Raises `RefusedError` if there is none."""
    record = _record_path(state, secret)
    try:
        return Admission(printable(str(read_field(record, "name"))), record)
    except FileNotFoundError:
        raise RefusedError(
            "the ticket's secret is wrong or was revoked; ask the operator for a new ticket"
        ) from None


def _record_path(state: StateFolder, secret: bytes) -> Path:
    """Looking up a hash tells someone with a timer nothing about a secret."""
    return state.path / _RECORDS / f"{hashlib.sha256(secret).hexdigest()}.json"
