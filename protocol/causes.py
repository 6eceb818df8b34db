"""The causes for which a follower is stuck. It tells the server one, and `hushcast status` shows it."""

import enum
from typing import Self


class Cause(enum.Enum):
    """Why a folder is not like the library. The value is sent and shown, so it names no file."""

    DISK_FULL = "disk full"
    NOT_WRITABLE = "no permission"
    IN_THE_WAY = "name in the way"
    NO_MATCH = "selection not found"
    LINK_TARGET = "link target not selected"
    DISK_GONE = "disk not mounted"
    WRONG_FOLDER = "wrong folder"
    EMPTY_LIBRARY = "library empty"
    TOO_MANY_DELETIONS = "too many deletions"
    HOOK_FAILED = "hook failed"
    HOOK_TIMED_OUT = "hook timed out"
    UNREADABLE_ON_SERVER = "file unreadable on server"
    NOT_READY = "file not ready"
    OTHER = "see its log"

    # Only the server knows these.
    TICKET_EXPIRED = "ticket expired"
    TICKET_UNREADABLE = "ticket record unreadable"
    LIBRARY_UNREADABLE = "library unreadable"

    @classmethod
    def from_wire(cls, text: str) -> Self:
        """A follower of an earlier version sends none, and one of a later version may send a new one."""
        return cls(text if text in {cause.value for cause in cls} else cls.OTHER.value)
