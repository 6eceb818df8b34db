"""What an update may change in a folder. This is all that sets `get` apart from `sync`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hushcast.content.metadata import require_support
from hushcast.errors import InputError
from hushcast.protocol.excludes import Excludes, PatternFiles, Patterns, pattern_files


@dataclass(frozen=True, kw_only=True)
class Policy:
    """A mirror takes the library's links, folders, modes and times. `get` takes only files.

    `hushcast.get` describes `overwrite`, and `hushcast.sync` the other flags.
    """

    is_mirror: bool = True
    overwrite: bool = True
    delete: bool = False
    delete_before: bool = False
    max_delete: int | None = None
    archive: bool = False
    copy_links: bool = False
    all_or_nothing: bool = False
    excludes: Excludes = field(default_factory=Excludes)
    own_paths: tuple[Path, ...] = ()  # files that the next run needs, and that may lie in the folder

    @classmethod
    def from_arguments(
        cls, exclude: Patterns, exclude_from: PatternFiles, ticket_file: str | None = None, **flags: Any
    ) -> Self:
        """Raises `InputError` if one is not usable."""
        files = pattern_files(exclude_from)
        own_paths = (*files, Path(ticket_file)) if ticket_file and ticket_file != "-" else tuple(files)
        return cls(excludes=Excludes.from_options(exclude, files), own_paths=own_paths, **flags)

    def __post_init__(self) -> None:
        if self.max_delete is not None and not (type(self.max_delete) is int and self.max_delete >= 0):
            raise InputError(f"max_delete must be a whole number of at least 0, not {self.max_delete!r}")
        if self.archive:
            require_support()
        if self.all_or_nothing and self.delete_before:
            raise InputError(
                "delete_before removes names before all has arrived; with all_or_nothing, use delete"
            )

    @property
    def deletes(self) -> bool:
        return self.delete or self.delete_before
