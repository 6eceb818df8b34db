"""Who may connect: giving tickets, looking them up, and ending them.

The state folder has a record for each ticket, under the SHA-256 of its secret. So `invite` and `revoke` can
run beside a server, and beside each other, with no lock.

    tickets/HASH.json           {"name": ...}, for a ticket with no limits
    tickets/HASH.limited.json   {"version": 2, "name": ..., "only": [PATH, ...], "expires": UNIX TIME}

The second has a file name of its own, so that a server of version 0.1.0 refuses the ticket. It would
otherwise ignore the limits.
"""

import contextlib
import datetime
import hashlib
import json
import logging
import math
import os
import re
import shutil
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from hushcast.arguments import check_path
from hushcast.content.flushing import flush_path
from hushcast.content.safe_writes import give_to_owner_of, write_private
from hushcast.errors import InputError, RefusedError, describe, printable
from hushcast.protocol.addresses import parse_address, require_interface
from hushcast.protocol.scopes import Scope
from hushcast.protocol.tickets import SECRET_BYTES, Ticket
from hushcast.server.access.state import StateFolder, read_field

log = logging.getLogger("hushcast")

_LIMITED = ".limited.json"
_RECORDS = "tickets"
_CHUNK_LISTS = "chunks"
_NAME_CHARACTERS = 100
_FOLDER_NAME_CHARACTERS = 32
_DURATION = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([smhdw])")
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}


class _LimitedRecord(msgspec.Struct, forbid_unknown_fields=True):
    """The record of a ticket with limits. A limit that this version does not know must not be ignored."""

    version: Literal[2]
    name: str
    only: list[str] | None
    expires: float | None


class TicketRecord(NamedTuple):
    """What the state folder says about one ticket: whose it is, and what limits it has."""

    name: str  # fit for a log
    path: Path
    scope: Scope | None = None  # None is the whole library
    expires: float | None = None  # in seconds since 1970

    @property
    def has_expired(self) -> bool:
        return self.expires is not None and time.time() >= self.expires

    def check_still_valid(self) -> None:
        if not self.path.exists():
            raise RefusedError("the ticket was revoked; ask the operator for a new one")
        if self.has_expired:
            raise RefusedError("the ticket has expired; ask the operator for a new one")


def invite(
    name: str,
    *,
    state: str | os.PathLike[str],
    address: str,
    only: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None = None,
    expires: str | float | datetime.timedelta | None = None,
) -> str:
    """Make a ticket that lets a client list and fetch the library. The name's earlier tickets stay valid.

    Args:
        name: What the client is called in the log and by `revoke`. Clients that share a name share a cohort.
        state: The server's state folder, which is made at first use.
        address: The `HOST:PORT` at which the client will find the server. The port is 7477 by default.
        only: One or more files or folders of the library. The ticket then sees nothing else.
        expires: How long the ticket lasts: seconds, or text such as `45m`, `12h`, `30d` or `2w`.

    Returns:
        The ticket: one line of text, to be kept as secret as a password.

    Raises:
        InputError: An argument is not usable, or the state folder is damaged.
        OSError: The state folder cannot be written.
    """
    if not (name.strip() and name.isprintable() and len(name) <= _NAME_CHARACTERS):
        raise InputError(f"a client's name needs 1 to {_NAME_CHARACTERS} printable characters")
    host, port = parse_address(address)
    require_interface(host, "--address")
    if host in ("0.0.0.0", "::"):
        raise InputError(f"clients cannot connect to {host}; give the address that they know the server by")
    paths = (
        None
        if only is None
        else sorted(Scope.of([only] if isinstance(only, str | os.PathLike) else only).paths)
    )
    expires_at = None if expires is None else time.time() + _seconds(expires)

    folder = StateFolder(state)
    if folder.is_new:
        log.info(
            "made a new server key in %s; the ticket works only with a server that has this --state",
            printable(str(folder.path)),
        )
    ticket = Ticket(host, port, folder.pin(), os.urandom(SECRET_BYTES))
    plain, limited = _record_paths(folder, ticket.secret)
    _make_records_folder(folder)
    if paths is None and expires_at is None:
        write_private(plain, json.dumps({"name": name}).encode())
    else:
        record = msgspec.structs.asdict(_LimitedRecord(2, name, paths, expires_at))
        write_private(limited, json.dumps(record).encode())
    return ticket.line()


def revoke(name: str, *, state: str | os.PathLike[str]) -> int:
    """End all tickets of a name, and their open connections, and drop the name's cached chunk lists.

    Args:
        name: The name that was given to `invite`.
        state: The server's state folder.

    Returns:
        How many tickets there were, with those that had expired.

    Raises:
        InputError: The name holds no ticket there. A record that cannot be read is logged and passed over.
    """
    check_path("state", state)
    records = [path for path in Path(state, _RECORDS).glob("*.json") if _name_in(path) == name]
    if not records:
        raise InputError(f"nobody named {name!r} holds a ticket in {os.fspath(state)}; check name and folder")
    for path in records:
        path.unlink(missing_ok=True)
    flush_path(Path(state, _RECORDS))  # or a power cut could bring the tickets back
    drop_ended_caches(Path(state))
    return len(records)


def cache_folder_name(name: str) -> str:
    """That of the folder with a ticket name's chunk lists."""
    return hashlib.sha256(name.encode()).hexdigest()[:_FOLDER_NAME_CHARACTERS]


def drop_ended_caches(state: Path) -> dict[str, TicketRecord | None]:
    """Remove the chunk lists of every name that has no valid ticket. Returns `all_records`."""
    folders = list((state / _CHUNK_LISTS).glob("[0-9a-f]" * _FOLDER_NAME_CHARACTERS + "/"))
    records = all_records(state)
    valid = {cache_folder_name(each.name) for each in records.values() if each and not each.has_expired}
    for folder in folders:
        if folder.name not in valid:
            shutil.rmtree(folder, ignore_errors=True)
    return records


def look_up(state: StateFolder, secret: bytes) -> TicketRecord:
    """The valid ticket that has this secret. Raises `RefusedError` if there is none."""
    plain, limited = _record_paths(state, secret)
    try:
        record = _read_record(limited if limited.exists() else plain)
    except FileNotFoundError:
        raise RefusedError(
            "the ticket's secret is wrong or was revoked; ask the operator for a new ticket"
        ) from None
    except PermissionError as error:
        log.error("cannot read a ticket's record (%s); give it to this user with chown", describe(error))
        raise RefusedError("the server cannot read its record of this ticket; its log says why") from None
    record.check_still_valid()
    return record


def all_records(state: Path) -> dict[str, TicketRecord | None]:
    """The tickets that are not revoked, by the file names of their records. None if one cannot be read."""
    records: dict[str, TicketRecord | None] = {}
    for path in (state / _RECORDS).glob("*.json"):
        try:
            records[path.name] = _read_record(path)
        except FileNotFoundError:
            pass  # it was revoked just now
        except (OSError, InputError):
            records[path.name] = None
    return records


class TicketScopes:
    """Tells which scopes the tickets have. It reads each record only once, so it may be asked often."""

    def __init__(self, state: Path) -> None:
        self._folder = state / _RECORDS
        self._known: dict[str, Scope | None] = {}  # by the file names of the records

    def read(self) -> set[Scope]:
        """While the records cannot be listed, the answer stays as it was."""
        with contextlib.suppress(OSError):
            limited = [name for name in os.listdir(self._folder) if name.endswith(_LIMITED)]
            self._known = {name: self._known[name] for name in limited if name in self._known}
            for name in limited - self._known.keys():
                with contextlib.suppress(OSError, InputError):  # such a ticket gives no access
                    self._known[name] = _read_record(self._folder / name).scope
        return {scope for scope in self._known.values() if scope}


def _make_records_folder(state: StateFolder) -> None:
    (state.path / _RECORDS).mkdir(0o700, exist_ok=True)
    flush_path(state.path)
    with contextlib.suppress(NotADirectoryError):  # a link, whose target is not ours to give away
        descriptor = os.open(state.path / _RECORDS, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        give_to_owner_of(state.path, descriptor)
        os.close(descriptor)


def _name_in(record: Path) -> object:
    """None if the record cannot be read, which must not keep other tickets from being revoked."""
    try:
        return read_field(record, "name")
    except (OSError, InputError) as error:
        cause = describe(error) if isinstance(error, OSError) else str(error)
        log.warning("passing over a ticket whose name cannot be read: %s", printable(cause))
        return None


def _read_record(path: Path) -> TicketRecord:
    if not path.name.endswith(_LIMITED):
        return TicketRecord(printable(str(read_field(path, "name"))), path)
    try:
        record = msgspec.convert(json.loads(path.read_bytes()), _LimitedRecord)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        raise InputError(f"{path} is damaged or of a later format; upgrade hushcast, or delete it") from None
    scope = None if record.only is None else Scope.of(record.only)
    return TicketRecord(printable(record.name), path, scope, record.expires)


def _record_paths(state: StateFolder, secret: bytes) -> tuple[Path, Path]:
    """Where a ticket's record is, without limits and with. Looking up a hash tells a timer nothing."""
    folder = state.path / _RECORDS
    digest = hashlib.sha256(secret).hexdigest()
    return folder / f"{digest}.json", folder / (digest + _LIMITED)


def _seconds(duration: str | float | datetime.timedelta) -> float:
    if isinstance(duration, str):
        match = _DURATION.fullmatch(duration.strip())
        seconds = float(match[1]) * _UNIT_SECONDS[match[2]] if match else math.nan
    else:
        seconds = duration.total_seconds() if isinstance(duration, datetime.timedelta) else duration
    if not 0 < seconds < math.inf:
        raise InputError(
            f"{duration!r} is not a time that a ticket can last; write it like 45m, 12h, 30d or 2w"
        )
    return seconds
