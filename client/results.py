"""What `get` tells its caller."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from hushcast.errors import HushcastError

Status = Literal["delivered", "present", "copied", "failed"]

# Why a name fails, by the kind of node that the server has sent for it.
UNAVAILABLE_CAUSES = {
    "unreadable": "the server cannot read it; its log says why",
    "unready": "it is not ready, as it is still being written on the server; try again later",
}


@dataclass(frozen=True)
class Outcome:
    """What became of one file that was asked for.

    Attributes:
        name: Its path below the folder.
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
        left_out: The links and special files among the names, which `get` does not copy.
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
            first_of([(file.name, file.error) for file in delivery.files if file.status == "failed"])
        )
        self.delivery = delivery


def first_of(failures: Sequence[tuple[str, str | None]]) -> str:
    """One line for some names that failed, each with its cause."""
    (name, cause), *others = failures
    more = f" ({len(others)} more failed)" if others else ""
    return f"{name}: {cause}{more}"
