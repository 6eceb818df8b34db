"""Carries out a plan, in the one order that loses nothing, wherever the power is cut.

1. New files and folders are put together in the staging folder. The disk is flushed.
2. They get their names, and new links and special files are made. The disk is flushed.
3. The switches are made, each in one step. The disk is flushed.
4. What the library lacks is deleted, but only if nothing has failed. The disk is flushed.
5. Folders get their modes and times. The disk is flushed.

A plan of `get` has only files. It takes the first two steps for a few at a time, while the others arrive.

With `--all-or-nothing`, step 2 begins only if nothing has failed. It makes the new names first, and flushes
them before it replaces any file. If the disk then refuses a name, steps 2 and 3 are undone.
"""

import errno
import threading
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import cached_property

from hushcast.client.planning.plan import NOT_EMPTY, Plan, shared_step
from hushcast.client.planning.switches import order_switches
from hushcast.client.storage.installing import Installer, Staged
from hushcast.client.storage.ledger import FailedError, Ledger
from hushcast.client.storage.rollback import Rollback
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.names import all_parents, nearest_in
from hushcast.content.scanning import MODE_BITS, ROOT


class Applier:
    """Applies one plan. Its `installer` takes the files as they arrive, and its `ledger` has the outcome."""

    def __init__(self, plan: Plan, writer: FolderWriter) -> None:
        self._plan = plan
        self._writer = writer
        self._held: Collection[str] = ()
        self.ledger = Ledger(plan)
        self.installer = Installer(plan, writer, self.ledger)
        self._rollback = Rollback(plan, writer, self.ledger, self.installer.temporary_name)

    def delete_early(self) -> None:
        """For `--delete-before`. The old names of renamed files are needed, and go at the usual time.

        Nothing is deleted if the update is already known to fail.
        """
        if not (self.ledger.failures or order_switches(self._plan, ()).held):
            later = {*self._plan.renamed.values(), *all_parents(self._plan.renamed.values())}
            self._delete([name for name in self._plan.deletions if name not in later])

    def apply(self, clear_staging: Callable[[], None]) -> None:
        is_called_off = False
        if self._plan.target.policy.all_or_nothing:
            is_called_off = not self._change_all_or_nothing()
        else:
            self._change_what_can_be()
        self._writer.flush()
        if not (self.ledger.failures or is_called_off):
            self._delete(self._plan.deletions)
            self._writer.flush()
        clear_staging()
        if not is_called_off:
            self.ledger.try_each(reversed(self._plan.target.named("folder")), self._finish_folder)
        self._writer.lock_again()
        self._writer.flush()

    def _change_what_can_be(self) -> None:
        plan, installer, try_each = self._plan, self.installer, self.ledger.try_each
        self._hold_back()
        installer.give_names(self._stage(self._changed("folder")))
        try_each(plan.retouched, installer.retouch)
        self._hold_back()
        try_each(reversed(self._changed("link", "special")), installer.make_node)
        self._writer.flush()
        self._switch()

    def _change_all_or_nothing(self) -> bool:
        """Returns whether the names have been changed. Files that stay get their modes and times last."""
        plan, installer, ledger = self._plan, self.installer, self.ledger
        self._hold_back()
        if ledger.failures or plan.refusal:
            return False
        folders = self._changed("folder")
        old_folders = {name for name in folders if plan.local.kind_of(name) == "folder"}
        staged = installer.largest_first(self._stage([name for name in folders if name not in old_folders]))
        links = self._changed("link", "special")[::-1]
        # Of a switch, giving the name only prepares the replacement.
        replacing = {name for name in (*staged, *links) if plan.local.lookup(name)} - plan.switches
        self._rollback.keep(replacing | plan.switches)
        ledger.stop = threading.Event()  # what is left takes a moment, so only a kill ends it halfway

        def give_names(is_chosen: Callable[[str], bool]) -> None:
            if not ledger.failures:
                installer.give_names({name: each for name, each in staged.items() if is_chosen(name)})
            if not ledger.failures:
                ledger.try_each(filter(is_chosen, links), installer.make_node)
            self._writer.flush()

        ledger.try_each(sorted(old_folders), installer.make_folder)
        give_names(lambda name: name not in replacing)
        give_names(lambda name: name in replacing)
        if not ledger.failures:
            self._switch()
        if ledger.failures:
            self._rollback.undo(old_folders)
            return False
        ledger.try_each(plan.retouched, installer.retouch)
        return True

    def _stage(self, folders: Collection[str]) -> Staged:
        """Step 1, with these of the folders that change."""
        self._unlock_above([*self._plan.changes, *self._plan.renamed.values()])
        self.ledger.try_each(folders, self.installer.make_folder)
        self.installer.add_renamed()
        return self.installer.take_staged()

    def _hold_back(self) -> list[str]:
        """Note what must wait, given all that has failed so far. Returns the other switches, in order."""
        ledger = self.ledger
        switches, held = order_switches(self._plan, ledger.failures.keys() - set(self._held))
        held = {name: why for name, why in held.items() if name not in ledger.done}
        self._held = {*self._held, *held}
        ledger.failures = held | ledger.failures
        return [name for name in switches if name not in self._held]

    def _switch(self) -> None:
        def switch_or_hold_back(name: str) -> None:
            self.ledger.attempt(name, self._make_switch)
            if name in self.ledger.failures:  # the order of the others may rely on it
                self._hold_back()

        self.ledger.try_each(self._hold_back(), switch_or_hold_back)

    def _make_switch(self, name: str) -> None:
        plan, writer = self._plan, self._writer
        contents, replacement = self._deleted_by_switch[name], self.installer.replacements[name]
        if plan.local.kind_of(name) == "folder":
            for each in (name, *reversed(contents)):
                if plan.local.kind_of(each) == "folder":
                    writer.unlock(each)
            if not {f"{name}/{each}" for each in writer.names_in(name)} <= set(contents):
                raise FailedError(NOT_EMPTY)
        if "folder" not in (plan.local.kind_of(name), plan.changes[name].kind):
            writer.rename(replacement, name)
        else:
            try:
                writer.exchange(replacement, name)  # what was there goes with the staging folder
                self._rollback.on_exchanged(name, replacement)
            except OSError as error:
                if error.errno != errno.EXDEV:  # overlayfs cannot move a folder of its lower layer
                    raise
                for each in (*contents, name):
                    writer.remove(each)
                writer.rename_folder(replacement, name)
        self.installer.on_switched(name)
        for each in contents:
            self._note_deleted(each)

    @cached_property
    def _deleted_by_switch(self) -> dict[str | None, list[str]]:
        contents = defaultdict(list)
        for name in self._plan.deletions:
            contents[nearest_in(name, self._plan.switches)].append(name)
        return contents

    def _delete(self, names: Collection[str]) -> None:
        names = [name for name in names if name not in self.ledger.done]
        self._unlock_above(names)
        for name in self.ledger.until_stopped(names):
            self.ledger.attempt(name, self._remove)

    def _remove(self, name: str) -> None:
        self._writer.remove(name)
        self._note_deleted(name)

    def _note_deleted(self, name: str) -> None:
        self.ledger.done[name] = shared_step(self._plan.local.kind_of(name), "deleted")

    def _finish_folder(self, name: str) -> None:
        plan, ledger = self._plan, self.ledger
        if name in plan.local.other_mounts:
            return
        node, ours = plan.target.nodes[name], plan.local.lookup(name)
        try:
            mode = self._writer.set_folder_mode_and_time(name, node.mode, node.mtime_ns, node.metadata)
        except PermissionError:
            if name != ROOT:
                raise
            ledger.is_inexact = True  # the folder is another user's, and we may only write to it
            return
        ledger.is_inexact |= mode != node.mode
        mode_before = self._writer.locked_modes.pop(name, ours.mode if ours else 0) & MODE_BITS
        if name not in ledger.done and (mode != mode_before or (node.metadata and name in plan.changes)):
            ledger.done[name] = shared_step("folder", "updated")

    def _changed(self, *kinds: str) -> list[str]:
        """Each comes after its parent."""
        return sorted(name for name, step in self._plan.changes.items() if step.kind in kinds)

    def _unlock_above(self, names: Collection[str]) -> None:
        """Of the folders above these names, unlock those that the update may change."""
        plan, deleted = self._plan, set(self._plan.deletions)
        for folder in [ROOT, *sorted(all_parents(names))] if names else ():
            if folder in plan.target or folder in deleted:
                self._writer.unlock(folder)
