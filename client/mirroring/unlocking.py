"""Lets an update write to read-only folders, and gives them their modes back."""

import contextlib
import stat

from hushcast.client.mirroring.editing import Editor
from hushcast.content.scanning import ROOT


class UnlockedFolders:
    """Keeps the modes of the folders that have been opened up for their owner."""

    def __init__(self, editor: Editor) -> None:
        self._editor = editor
        self.modes: dict[str, int] = {}  # by name: the one to give back

    def unlock(self, name: str) -> bool:
        """Returns whether the name is a folder that was locked, and no longer is."""
        with contextlib.suppress(OSError):  # what a locked folder hinders will fail, and say why
            status = self._editor.status_of(name)
            if status and stat.S_ISDIR(status.st_mode) and ~status.st_mode & stat.S_IRWXU:
                self._editor.set_folder_mode(name, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
                is_first_time = name not in self.modes  # on a disk that keeps no modes, it stays locked
                self.modes.setdefault(name, stat.S_IMODE(status.st_mode))
                return is_first_time
        return False

    def restore(self) -> None:
        for name in sorted(self.modes, key=lambda name: (name != ROOT, name), reverse=True):
            with contextlib.suppress(OSError):  # it has been deleted
                self._editor.set_folder_mode(name, self.modes[name])
        self.modes = {}
