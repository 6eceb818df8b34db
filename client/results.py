"""What `ls`, `get` and `sync` tell their caller."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hushcast.errors import HushcastError, InputError
from hushcast.protocol.causes import Cause

Kind = Literal["file", "folder", "link", "special"]
Status = Literal["delivered", "present", "copied", "failed"]


class Failure(NamedTuple):
    """Why a name could not be made like the library's: for a program, and for a person with the cure."""

    cause: Cause
    message: str


# By the kind of node that the server has sent for the name
UNAVAILABLE = {
    "unreadable": Failure(Cause.UNREADABLE_ON_SERVER, "the server cannot read it; its log says why"),
    "unready": Failure(
        Cause.NOT_READY, "it is not ready, as it is still being written on the server; try again later"
    ),
}
UNSENDABLE = "whose name is too long or is reserved for hushcast"  # why a name is left out


class StuckError(InputError):
    """Nothing can be fetched into a folder, for a cause that a follower tells its server."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Entry(NamedTuple):
    """A file of the library, as `ls` lists it.

    Attributes:
        id: The number of its content. Files with the same bytes share one. It may differ on a later call.
        name: Its path below the library, with `/` between the parts.
        size: Its length in bytes.
        mtime_ns: When it was last modified, in nanoseconds since 1970.
        executable: Whether its owner may run it.
        sha256: The hash of its bytes, in hexadecimal.
    """

    id: int
    name: str
    size: int
    mtime_ns: int
    executable: bool
    sha256: str


@dataclass(frozen=True)
class Outcome:
    """What became of one file that was asked for.

    Attributes:
        name: Its path in the library, and so below the folder.
        size: Its length in bytes.
        sha256: The hash of the library's file, in hexadecimal. Empty, with size 0, if the server had none.
        status: `delivered`, `present` already, `copied` from another name in the folder, or `failed`.
        error: For a file that failed, the cause and the cure.
    """

    name: str
    size: int
    sha256: str
    status: Status
    error: str | None = None


@dataclass(frozen=True)
class Delivery:
    """What `get` did.

    Attributes:
        files: An `Outcome` for each file that was asked for.
        rows_read: The rows that the client was granted.
        max_rows_read: The most rows that gave one byte.
        received_bytes: The bytes of rows that it received.
        resumed_bytes: The bytes of files that an earlier run had left.
        dropped_datagrams: Those that were corrupt, of the wrong size or of another round.
        fallback: Why the private channel stood in for the multicast, if it did.
        saved_bytes: What the client `reused` of files that it had, what `compression` took off its rows, and
            with `coding` how many bytes for other clients those rows carried besides.
        left_out: What `get` does not copy of the names: links, special files, and names that are too long
            or reserved.
    """

    files: tuple[Outcome, ...]
    rows_read: int
    max_rows_read: int
    received_bytes: int
    resumed_bytes: int
    dropped_datagrams: int
    fallback: str | None
    saved_bytes: dict[str, int] = dataclasses.field(default_factory=dict)
    left_out: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The result as `get --json` prints it."""
        return dataclasses.asdict(self)


class IncompleteError(HushcastError):
    """Some files could not be delivered. The others are in place; `delivery` lists both."""

    def __init__(self, delivery: Delivery) -> None:
        super().__init__(
            _first_of([(file.name, file.error) for file in delivery.files if file.status == "failed"])
        )
        self.delivery = delivery


@dataclass(frozen=True)
class Change:
    """One thing that `sync` did, or in a dry run would do.

    Attributes:
        name: The path below the folder; `.` is the folder itself.
        kind: `file`, `folder`, `link`, or with `archive` also `special`.
        action: `created`, `updated` in its bytes, metadata or kind, `deleted`, or `failed`.
        error: For one that failed, the cause and the cure.
    """

    name: str
    kind: Kind
    action: Literal["created", "updated", "deleted", "failed"]
    error: str | None = None


@dataclass(frozen=True)
class Update:
    """What `sync` did to make the folder like the library.

    Attributes:
        changes: Each `Change`, sorted by name. There is none if the folder was up to date.
        received_bytes: As in `Delivery`.
        saved_bytes: Likewise.
        fallback: Likewise.
        left_out: The selected names that are not copied, such as special files. They are no failure.
    """

    changes: tuple[Change, ...]
    received_bytes: int
    saved_bytes: dict[str, int]
    fallback: str | None
    left_out: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The result as `sync --json` prints it."""
        return dataclasses.asdict(self)


class SyncError(HushcastError):
    """The folder is not quite like the library. `update` lists what was done, and what failed."""

    def __init__(self, update: Update, first: str | None = None) -> None:
        """The message names the failure of `first`, or by default the first by name."""
        failures = [(change.name, change.error) for change in update.changes if change.error]
        super().__init__(_first_of(sorted(failures, key=lambda failure: failure[0] != first)))
        self.update = update


def _first_of(failures: Sequence[tuple[str, str | None]]) -> str:
    """One line for some names that failed, each with its cause."""
    (name, cause), *others = failures
    more = f" ({len(others)} more failed)" if others else ""
    return f"{name}: {cause}{more}"
