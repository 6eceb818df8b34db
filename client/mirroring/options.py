"""What a user chooses about a mirror, besides the names to fetch."""

from dataclasses import dataclass, field
from pathlib import Path

from hushcast.errors import InputError
from hushcast.protocol.excludes import Excludes


@dataclass(frozen=True, kw_only=True)
class MirrorOptions:
    """The flags of `hushcast sync` that say what to change. `hushcast.sync` describes each of them."""

    delete: bool = False
    delete_before: bool = False
    max_delete: int | None = None
    copy_links: bool = False
    excludes: Excludes = field(default_factory=Excludes)
    own_paths: tuple[Path, ...] = ()  # hushcast's own files, which may lie in the folder

    def __post_init__(self) -> None:
        if self.max_delete is not None and not (type(self.max_delete) is int and self.max_delete >= 0):
            raise InputError(f"max_delete must be a whole number of at least 0, not {self.max_delete!r}")

    @property
    def deletes(self) -> bool:
        return self.delete or self.delete_before
