"""Runs one update of a folder around a download job, which brings the files' bytes."""

import contextlib
import functools
import os
import posixpath
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from hushcast import stages
from hushcast.client.mirroring.applying import Applier
from hushcast.client.mirroring.editing import Editor
from hushcast.client.mirroring.guard import FolderGuard
from hushcast.client.mirroring.inspection import inspect, scan_folder, with_aliases
from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.mirroring.plan import LocalTree, Plan, Result, plan_changes
from hushcast.client.mirroring.routes import follow
from hushcast.client.mirroring.target import Target
from hushcast.client.mirroring.unlocking import UnlockedFolders
from hushcast.client.results import Failure
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.partial import Partial
from hushcast.client.storage.staging import clear_staging
from hushcast.client.sync_results import Change
from hushcast.content.hashes import HashCache
from hushcast.content.layers import flat
from hushcast.content.scanning import ROOT, STAGING
from hushcast.content.sources import Source
from hushcast.content.stamps import Stamp, differ_at_most_in_ctime, mtime_of, stamp_of
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause


class Mirror:
    """One update of a folder. It touches the disk, so call it in a thread, and in only one at a time.

    `prepare` makes the plan. The mirror is then the `Destination` of a download job, and only notes the files
    that the job has verified. `apply` makes all the changes. If the library changes meanwhile, `prepare` is
    called again.
    """

    overwrite = True

    def __init__(
        self,
        folder: Folder,
        options: MirrorOptions,
        guard: FolderGuard,
        before_changing: Callable[[Collection[str]], None],
    ) -> None:
        """`before_changing` is called with names before any of them is changed."""
        self._folder = folder
        self._options = options
        self._guard = guard
        self._before_changing = before_changing
        self._editor = Editor(folder)
        self._unlocked = UnlockedFolders(self._editor)
        self._earlier_changes: dict[str, Change] = {}  # made for the plans before this one
        self._new_files: dict[str, str | None] = {}  # see `NewFiles`
        self._applier: Applier | None = None
        self.scanned_ahead: LocalTree | None = None
        self.looking_seconds = 0.0  # of processor time, for scanning and planning

    @property
    def is_quick(self) -> bool:
        """Whether the plan is for only some names."""
        return self._applier is not None and self.plan.target.only is not None

    @property
    def changes(self) -> dict[str, Change]:
        """All that has been done, by name."""
        done = self._applier.done if self._applier else {}
        return self._earlier_changes | done if self._earlier_changes else done

    def scan_ahead(self, guess: Target, stop: threading.Event) -> None:
        """Scan for the next `prepare`, whose target must exclude the same names as this guess does."""
        started = time.thread_time()
        self.scanned_ahead = self._scan(guess, stop)
        self.looking_seconds += time.thread_time() - started

    def prepare(self, target: Target, stop: threading.Event) -> Plan:
        started = time.thread_time()
        if self._applier:
            self._applier.whole_files.new_folders.close()
        self._earlier_changes, self._new_files = dict(self.changes), {}
        local = with_aliases(self._folder.path, target, self.scanned_ahead or self._scan(target, stop))
        self.scanned_ahead = None
        while not stop.is_set() and (self._unlock_unreadable(target, local) or self._respell(target, local)):
            local = inspect(self._folder.path, target, stop)
        for mount in local.named_mounts:
            clear_staging(self._folder.path / mount, keep=lambda digest: True)
        stages.announce(f"comparing {len(target.files):,} files")
        self.plan = plan_changes(target, local, self._options)
        if self._options.deletes:
            self._guard.check_deletions(self.plan)
        self._applier = Applier(self.plan, self._folder.path, self._editor, self._unlocked)
        self.looking_seconds += time.thread_time() - started
        return self.plan

    def has_all_files(self, cache: HashCache) -> bool:
        """Whether the cache shows at a glance that a download job would have nothing to do."""
        plan, ours = self.plan, self.plan.local.scan.files
        if any(step.kind == "file" for step in plan.changes.values()):
            return False
        return all(cache.shows(entry.name, ours[entry.name].stamp, entry.digest) for entry in plan.files)

    def apply(self, failures: Mapping[str, str], stop: threading.Event) -> Result:
        """Make all the changes, once the job has ended with these `failures`."""
        plan, applier = self.plan, self._current_applier
        applier.failures |= {name: Failure(Cause.OTHER, error) for name, error in failures.items()}
        self._before_changing([*plan.changes, *self._new_files, *plan.deletions])

        def clear_stagings() -> None:
            entries = plan.target.files.values() if applier.failures else ()
            self._clear_staging({entry.digest for entry in entries if entry.name not in applier.done})
            for mount in plan.local.named_mounts:
                clear_staging(self._folder.path / mount, keep=lambda digest: True)
                with contextlib.suppress(OSError):
                    self._editor.remove(f"{mount}/{STAGING}")

        applier.apply(self._new_files, clear_stagings, self._options.delete_before, stop)
        self._new_files = {}
        result = plan.result(self.changes, applier.failures)
        result.warnings.extend(
            f"the link {name} leads nowhere on this machine" for name in self._stray_links()
        )
        if applier.is_inexact or applier.whole_files.is_inexact:
            result.warnings.append(
                "some modes or times cannot be set here, so those differ from the library's"
            )
        return result

    def installed_files(self) -> Iterable[tuple[Entry, Stamp]]:
        """The files that `apply` has made or changed, with the stamps that they have by now. Call it once."""
        applier = self._current_applier
        for folder in applier.moved_folders:
            while folder.files:
                yield folder.files.pop(), folder.stamps.pop()
        with self._editor.keeping_folders_open():
            while applier.stamps:
                name, then = applier.stamps.popitem()
                try:
                    status = None if name in applier.failures else self._editor.status_of(name)
                except PermissionError:  # its folder has the library's mode, and shuts us out
                    continue
                if status and differ_at_most_in_ctime(then, now := stamp_of(status)):
                    yield self.plan.target.files[name], now

    def close(self) -> None:
        """Give the folders their modes back, also if the update was cut short."""
        if self._applier:
            self._applier.whole_files.new_folders.close()
        self._folder.remove_empty_staging()
        self._unlocked.restore()

    # What a download job asks of its destination

    def list_files(self, cache: HashCache, stop: threading.Event) -> dict[str, Source]:
        files, only = self.plan.local.scan.files.copy(), self.plan.target.only
        for deleted in self._current_applier.done:
            files.pop(deleted, None)
        if only is None:
            cache.forget_all_but(files)
        for name in only or ():
            if name not in files:
                cache.forget(name)
        return files

    def obstacle(self, name: str) -> str | None:
        return None  # the plan has left out all files that have one

    def keep_in_place(self, entry: Entry, stamp: Stamp) -> Stamp | None:
        return None if entry.name in self.plan.changes and self._is_shared(entry.name) else stamp

    def take_renamed(self, missing: Sequence[Entry], hashes: Mapping[str, str]) -> Collection[str]:
        """A file whose name is about to go can be linked to its new name, which takes no room.

        It must have its new mode and time already, since it keeps its old name until the end of the update.
        """
        plan, going = self.plan, defaultdict(list)
        leaving = (*plan.deletions, *plan.switches, *(entry.name for entry in missing))
        for name in sorted({name for name in leaving if name in hashes}):
            if not self._is_shared(name):
                mtime_ns = mtime_of(plan.local.scan.files[name].stamp)
                going[hashes[name], plan.local.mode_of(name), mtime_ns].append(name)
        self._new_files = {
            entry.name: sources.pop()
            for entry in missing
            if going and (sources := going.get((entry.digest, plan.target.mode_of(entry), entry.mtime_ns)))
        }
        return set(self._new_files)

    def make_room(self, lacking: Collection[str], stop: threading.Event) -> Collection[str]:
        if lacking and ROOT in self.plan.target:
            self._unlocked.unlock(ROOT)
        self._clear_staging(lacking, remove_if_empty=False)
        if self._options.delete_before and self.plan.deletions:
            self._before_changing(self.plan.deletions)
            self._current_applier.delete_early([each for each in self._new_files.values() if each], stop)
        return self._current_applier.done.keys()

    def stage_whole(self, entry: Entry, data: memoryview, staging: int) -> None:
        whole_files = self._current_applier.whole_files
        if not whole_files.stage_in_new_folder(entry, data, staging):
            whole_files.stage_under_digest(entry, data, staging)
            self._new_files[entry.name] = None

    def install(self, partial: Partial, entry: Entry, *, as_copy: bool) -> None:
        if not partial.size:
            partial.write(0, memoryview(b""))  # which makes its file
        self._new_files[entry.name] = None

    @property
    def _current_applier(self) -> Applier:
        assert self._applier, "`prepare` comes first"
        return self._applier

    def _scan(self, target: Target, stop: threading.Event) -> LocalTree:
        if self._applier is None:  # a hard link that a killed run has left would make a file look shared
            clear_staging(self._folder.path, keep=lambda digest: True)
        return scan_folder(self._folder.path, target, stop)

    def _stray_links(self) -> list[str]:
        """The links that have just been made and are broken, unless the library shows them to be broken."""
        target, stray = self.plan.target, []
        for name, change in self._current_applier.done.items():
            if change.kind == "link" and name in target and not os.path.exists(self._folder.path / name):
                route = follow(name, target.in_library, target.roots)
                if not (route.is_broken and route.end and target.is_visible(route.end)):
                    stray.append(name)
        return stray

    def _is_shared(self, file: str) -> bool:
        """Whether a file has other names, which a change of its mode or time would change too."""
        status = self._editor.status_of(file)
        return status is None or status.st_nlink > 1

    def _clear_staging(self, needed: Collection[str], remove_if_empty: bool = True) -> None:
        """Keep the partial downloads of this content, and those that another selection may resume."""
        target = self.plan.target

        @functools.cache
        def others() -> set[str]:
            return {
                entry.digest for name, entry in flat(target.listing.files).items() if name not in target.files
            }

        clear_staging(self._folder.path, keep=lambda digest: digest in needed or digest in others())
        if remove_if_empty and os.path.lexists(self._folder.path / STAGING):
            if ROOT in target:
                self._unlocked.unlock(ROOT)
            self._folder.remove_empty_staging()

    def _unlock_unreadable(self, target: Target, local: LocalTree) -> bool:
        """Returns whether there is now more to be seen of the selected folders."""
        unreadable = [name for name, node in local.scan.nodes.items() if node.kind == "unreadable"]
        suspects = {*unreadable, *map(posixpath.dirname, unreadable)} - {""}
        selected = {name for name in suspects if name in target}
        if self._options.deletes:
            selected |= target.select(name for name in suspects if not target.in_library(name))
        return any([self._unlocked.unlock(name) for name in sorted(selected)])  # noqa: C419

    def _respell(self, target: Target, local: LocalTree) -> bool:
        """On a disk that ignores case, give names the library's spelling. Returns whether any has changed."""
        has_changed = False
        for name, ours in local.aliases.items():
            if not local.may_respell(name, target) or name in self._earlier_changes:
                continue  # the plan reports the collision
            self._before_changing([name])
            with contextlib.suppress(OSError):
                self._editor.rename(ours, name)
                if self._editor.is_alias(name):  # to some disks that was no change at all
                    self._editor.rename(ours, f"{ours}{STAGING}")
                    self._editor.rename(f"{ours}{STAGING}", name)
                self._earlier_changes[name] = Change(name, local.kind_of(ours), "updated")
                has_changed = True
        return has_changed
