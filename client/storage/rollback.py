"""Puts the names of a folder back as they were, when the disk refuses a step of `sync --all-or-nothing`."""

import contextlib
from collections.abc import Callable, Iterable

from hushcast.client.planning.plan import Plan
from hushcast.client.storage.ledger import FailedError, Ledger
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.names import all_parents, nearest_in


class Rollback:
    """Keeps what is replaced in the staging folder, until the update has succeeded or is undone."""

    def __init__(
        self, plan: Plan, writer: FolderWriter, ledger: Ledger, temporary_name: Callable[[str], str]
    ) -> None:
        self._local = plan.local
        self._files = plan.target.files
        self._writer = writer
        self._ledger = ledger
        self._temporary_name = temporary_name
        self._linked: dict[str, str] = {}  # by name: a hard link to the file or link that had it
        self._exchanged: dict[str, str] = {}  # by name: where that which had it is now

    def keep(self, names: Iterable[str]) -> None:
        """Call this before files or links take these names."""
        for name in names:
            if (node := self._local.lookup(name)) and node.kind != "folder":
                with contextlib.suppress(OSError):  # not every disk has hard links
                    link = self._temporary_name(name)
                    self._writer.make_hard_link(name, link)
                    self._linked[name] = link

    def on_exchanged(self, name: str, place: str) -> None:
        self._exchanged[name] = place

    def undo(self, folders: Iterable[str]) -> None:
        """Undo the steps, the latest first, and give these folders their modes back.

        What cannot be undone stays in the ledger as done.
        """
        done, lookup = self._ledger.done, self._local.lookup
        # What is below a folder that has been exchanged goes back together with it.
        names = [name for name in reversed(done) if nearest_in(name, self._exchanged) in (None, name)]
        new = {name for name in (*names, *all_parents(names)) if not lookup(name)}
        restored = set()
        for name in [*(name for name in names if name not in new), *sorted(new, reverse=True)]:
            with contextlib.suppress(OSError):
                if self._restore(name, is_new=name in new):
                    restored.add(name)
        for name in [name for name in done if (nearest_in(name, self._exchanged) or name) in restored]:
            del done[name]
        for name in folders:
            node = self._local.scan.nodes[name]
            with contextlib.suppress(OSError, FailedError):
                self._writer.set_folder_mode_and_time(name, node.mode, None, node.metadata)

    def _restore(self, name: str, *, is_new: bool) -> bool:
        """A new file goes back to the staging folder, where the next try finds it."""
        if name in self._exchanged:
            self._writer.exchange(self._exchanged[name], name)
        elif name in self._linked:
            self._writer.rename(self._linked[name], name)
        elif not is_new:
            return False
        elif name in self._files:
            self._writer.rename(name, self._temporary_name(name))
        else:
            self._writer.remove(name)
        return True
