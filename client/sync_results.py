"""What `sync` tells its caller."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

from hushcast.client.results import first_of
from hushcast.errors import HushcastError

Kind = Literal["file", "folder", "link"]


@dataclass(frozen=True)
class Change:
    """One thing that `sync` did, or in a dry run would do.

    Attributes:
        name: The path below the folder; `.` is the folder itself.
        kind: `file`, `folder` or `link`.
        action: `created`, `updated` in its bytes, mode, time or kind, `deleted`, or `failed`.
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
        super().__init__(first_of(sorted(failures, key=lambda failure: failure[0] != first)))
        self.update = update
