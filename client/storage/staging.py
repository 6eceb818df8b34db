"""The staging folder, `.hushcast`, where content is put together before it gets a name."""

import contextlib
import os

from hushcast.client.storage.folder import SUBFOLDER_FLAGS, Folder
from hushcast.client.storage.partial import Partial
from hushcast.content.scanning import STAGING

_STAT_BLOCK_BYTES = 512  # the unit of `st_blocks`


class Staging:
    """Opens partial downloads. The staging folder is made only when the first is needed."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._descriptor: int | None = None
        self._left_by_earlier_runs: set[str] = set()  # by SHA-256

    def descriptor(self) -> int:
        if self._descriptor is None:
            with contextlib.suppress(FileExistsError):
                os.mkdir(STAGING, 0o700, dir_fd=self._folder.descriptor)
            self._descriptor = os.open(STAGING, SUBFOLDER_FLAGS, dir_fd=self._folder.descriptor)
            self._left_by_earlier_runs = {name.partition(".")[0] for name in os.listdir(self._descriptor)}
        return self._descriptor

    def open_partial(self, sha256: str, size: int) -> Partial:
        """The partial download of some content, with whatever an earlier run has left of it."""
        return Partial(self.descriptor(), sha256, size, resume=sha256 in self._left_by_earlier_runs)

    def clear(self) -> None:
        """Remove what earlier runs have left."""
        with contextlib.suppress(OSError):
            if os.path.lexists(self._folder.path / STAGING):
                for name in os.listdir(self.descriptor()):
                    os.unlink(name, dir_fd=self.descriptor())

    def used_bytes(self) -> int:
        """The space that partials have taken already, though not all their bytes may be final."""
        with os.scandir(self._folder.path / STAGING) as entries:
            return _STAT_BLOCK_BYTES * sum(entry.stat(follow_symlinks=False).st_blocks for entry in entries)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
