"""Builds an update's new top-level folders in the staging folder, so that each gets its name in one step.

Naming 100,000 small files one by one takes almost as long as writing them. A file in such a folder also keeps
the stamp that it had when it was written, so it need not be looked at again.

Only top-level folders are built in this way. They inherit the same group and ACL in the staging folder as in
their own place, which a deeper folder might not.
"""

import os
import stat
from collections import defaultdict
from dataclasses import dataclass, field

from hushcast.client.mirroring.plan import Plan, Step
from hushcast.client.storage.staging import NEW_FOLDERS
from hushcast.content.descriptors import FOLDER_FLAGS
from hushcast.content.stamps import Stamp
from hushcast.protocol.catalogue import Entry

_NEW_FOLDER = Step("folder", "created")
_NEW_FILE_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_EXCL


@dataclass
class NewFolder:
    """What has been built of one top-level folder. Its `folders` include itself."""

    folders: set[str] = field(default_factory=set)
    files: list[Entry] = field(default_factory=list)
    stamps: list[Stamp] = field(default_factory=list)  # of the files that have their mode and time

    @property
    def is_ready(self) -> bool:
        return bool(self.folders) and len(self.stamps) == len(self.files)


class NewFolders:
    """Makes the files of one plan's new folders. `built` has those folders by name."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.built: dict[str, NewFolder] = defaultdict(NewFolder)
        self._last_name: str | None = None  # the folder of the last file
        self._last: tuple[NewFolder, int] | None = None  # what `_open_folder` gave for it

    def create_file(self, name: str, staging: int) -> tuple[NewFolder, int] | None:
        """Make an empty file. Returns its top-level folder, and a descriptor of the file.

        Returns None if the file must be staged in the usual way, as when the disk refuses its name.
        The usual way then finds out why, and reports it.
        """
        folder, _, leaf = name.rpartition("/")
        try:
            if folder != self._last_name:
                self.close()
                self._last_name = folder
                self._last = self._open_folder(folder, staging)
            if self._last is None:
                return None
            top, parent = self._last
            return top, os.open(leaf, _NEW_FILE_FLAGS, 0o666, dir_fd=parent)
        except OSError:
            return None

    def close(self) -> None:
        if self._last:
            os.close(self._last[1])
        self._last_name = self._last = None

    def _open_folder(self, folder: str, staging: int) -> tuple[NewFolder, int] | None:
        """Make the folder and those above it, if all of them are new."""
        parts = folder.split("/")
        names = ["/".join(parts[: depth + 1]) for depth in range(len(parts))]
        if any(self._plan.changes.get(name) != _NEW_FOLDER for name in names):
            return None
        if not self.built:
            os.mkdir(NEW_FOLDERS, stat.S_IRWXU, dir_fd=staging)
        top = self.built[names[0]]
        parent = os.open(NEW_FOLDERS, FOLDER_FLAGS, dir_fd=staging)
        try:
            for name, part in zip(names, parts, strict=True):
                if name not in top.folders:
                    mode = self._plan.target.nodes[name].mode | stat.S_IRWXU
                    os.mkdir(part, mode, dir_fd=parent)  # fails if the disk takes it for another name
                    top.folders.add(name)
                child = os.open(part, FOLDER_FLAGS, dir_fd=parent)
                os.close(parent)
                parent = child
            return top, os.dup(parent)
        finally:
            os.close(parent)
