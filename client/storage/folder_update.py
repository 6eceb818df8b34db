"""One update of a locked folder: all of it that touches the disk, from the scan to the last flush."""

import contextlib
import errno
import functools
import os
import posixpath
import threading
import time
from collections.abc import Callable, Collection, Iterator
from itertools import filterfalse

from hushcast import stages
from hushcast.client.planning.guard import FolderGuard
from hushcast.client.planning.holdings import survey
from hushcast.client.planning.inspection import inspect
from hushcast.client.planning.plan import LocalTree, Plan, Result, Step, add_steps, plan_changes
from hushcast.client.planning.routes import follow
from hushcast.client.planning.target import Target
from hushcast.client.results import Failure
from hushcast.client.storage.applying import Applier
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.ledger import StoppedError
from hushcast.client.storage.staging import Rescue, clear_staging
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.hashes import HashCache
from hushcast.content.layers import flat
from hushcast.content.names import nearest_in
from hushcast.content.scanning import ROOT, STAGING
from hushcast.content.sources import Source
from hushcast.content.stamps import Stamp
from hushcast.protocol.causes import Cause

INEXACT = "some modes or times cannot be set here, so those differ from the library's"
_NEVER_ARRIVED = Failure(Cause.OTHER, "it changed on the server or here at every try; try again later")


class FolderUpdate:
    """`prepare` makes a plan, `begin` gives it to the `job`, and once that has its bytes, `apply` ends it.

    If the library changes meanwhile, `prepare` is called again. Call it in a thread, and in only one at a
    time. Only `install` may run beside the job.
    """

    plan: Plan
    cache: HashCache

    def __init__(
        self,
        folder: Folder,
        job: DownloadJob,
        guard: FolderGuard,
        before_changing: Callable[[Collection[str]], None] | None,
    ) -> None:
        """`before_changing` is called with names before any of them is changed."""
        self._folder = folder
        self._guard = guard
        self._before_changing = before_changing or (lambda names: None)
        self._writer = FolderWriter(folder)
        self._applier: Applier | None = None  # from `begin` until its plan is ended
        self._is_cut_short = True  # until `apply` has come to its end
        self._written: dict[str, Stamp] = {}  # by name, for a `get` that may replace only its own files
        self.job = job
        self.has_begun = False
        self.is_quick = False  # the plan is for only some names
        self.changes: dict[str, Step] = {}  # made for the plans that are ended
        self.looking_seconds = 0.0  # of processor time, for the scans

    def failures(self) -> dict[str, Failure]:
        """By name, if the update ends now. A file that is still pending has failed."""
        pending = {
            entry.name: _NEVER_ARRIVED for duplicates in self.job.pending.values() for entry in duplicates
        }
        return pending | self._ledger.failures

    def prepare(self, target: Target, cache: HashCache, will_compare: bool, stop: threading.Event) -> Plan:
        """For `will_compare`, see `survey`."""
        self.end_plan()
        self.cache = cache
        self.is_quick = target.only is not None
        path = self._folder.path
        # A hard link that a killed run has left in the staging folder would make a file look shared.
        clear_staging(path, keep=lambda digest: True, rescue=self._rescue_for(target))
        local = self._inspect(target, stop)
        stages.announce(f"comparing {len(target.files):,} files")
        holdings = survey(target, local, cache, stop, will_compare=will_compare and target.policy.overwrite)
        _require_none_lost(cache.save_if_worthwhile())
        self.plan = plan_changes(target, local, holdings, self._written)
        self._guard.check_deletions(self.plan)
        return self.plan

    def begin(self, stop: threading.Event) -> None:
        """Make room, and let the job take from the folder what it can."""
        plan = self.plan
        self._writer.mounts = mounts = plan.local.entered_mounts
        if mounts and not plan.target.policy.is_mirror:  # the others may be some follower's folders
            self._writer.mounts = {mount for name in plan.changes if (mount := nearest_in(name, mounts))}
        self._applier = applier = Applier(plan, self._writer)
        self._ledger = applier.ledger
        self.has_begun = True
        if plan.lacking and ROOT in plan.target:
            self._writer.unlock(ROOT)
        self._clear_staging(plan.lacking)
        if plan.target.policy.delete_before and plan.deletions:
            self._before_changing(plan.deletions)
            with self._until(stop):
                applier.delete_early()
        self.job.review(plan, applier.ledger.done, applier.installer, self.cache, stop)

    def install(self) -> None:
        """Give the files that have arrived their names, ahead of the others."""
        if self._applier and self._applier.installer.has_files:
            self._applier.installer.install()

    def apply(self, may_be_unflushed: bool, stop: threading.Event) -> Result:
        """Make all the changes. If the folder `may_be_unflushed`, as after a kill, all of it is flushed."""
        plan, applier = self.plan, self._applier
        assert applier, "`begin` comes first"
        ledger = applier.ledger
        ledger.failures = self.failures()
        self._before_changing([*plan.changes, *plan.deletions])
        _require_none_lost(self.cache.flush())
        for name, node in plan.local.scan.nodes.items() if may_be_unflushed else ():
            if node.kind == "folder":
                self._writer.note_change(name)
        with self._until(stop):
            applier.apply(self._tidy_up)
            self._is_cut_short = False
        if not os.path.samestat(os.fstat(self._folder.descriptor), self._folder.path.stat()):
            raise OSError("its disk was unmounted, or it was replaced, during the update")
        moved = (plan.target.files[name] for name in plan.renamed if name in ledger.done)
        self.job.reused_bytes += sum(entry.size for entry in moved)
        result = plan.result(ledger.done, ledger.failures)
        result.warnings.extend(self._warn_of_stray_links())
        if ledger.is_inexact:
            result.warnings.append(INEXACT)
        self._take_account(applier)
        return result

    def end_plan(self) -> None:
        """End a plan that is not applied. The files of `get` that have arrived still get their names."""
        if applier := self._applier:
            try:
                if not (self.plan.target.policy.is_mirror or self._writer.flush_error):
                    self.install()
                    self._writer.flush()
            finally:
                self._take_account(applier)

    def close(self) -> None:
        """Also for an update that was cut short. It gives the folders their modes back."""
        with contextlib.closing(self._writer):
            # Of two errors, the one that has cut it short is the one to tell.
            with contextlib.closing(self.job), contextlib.suppress(OSError):
                self.end_plan()
            if self._writer.flush_error:  # what is staged may be lost, so it must be written again
                clear_staging(self._folder.path, keep=lambda digest: digest not in self.plan.lacking)
            elif self.has_begun and self._is_cut_short and not self.plan.target.policy.is_mirror:
                self._tidy_up()
            self._folder.remove_empty_staging()
            self._writer.lock_again()

    @contextlib.contextmanager
    def _until(self, stop: threading.Event) -> Iterator[None]:
        self._ledger.stop = stop
        with contextlib.suppress(StoppedError):
            yield
        self._ledger.stop = threading.Event()

    def _take_account(self, applier: Applier) -> None:
        """The hash cache learns the new files, which were all on the disk before they got their names."""
        self._applier = None
        self.changes = add_steps(self.changes, applier.ledger.done)
        for entry, stamp in applier.installer.take_stamps():
            self.cache.remember(entry.name, stamp, entry.digest, is_flushed=True)
            self.job.bases.on_installed(entry, stamp)
            if not self.plan.target.policy.overwrite and entry.name in self.changes:
                self._written[entry.name] = stamp

    def _inspect(self, target: Target, stop: threading.Event) -> LocalTree:
        """A mirror opens up the folders that it cannot read, and takes the library's spelling of names."""
        started = time.thread_time()
        self._writer.forget_open_folders()
        local = inspect(self._folder.path, target, stop)
        while not stop.is_set() and (self._unlock_unreadable(target, local) or self._respell(target, local)):
            local = inspect(self._folder.path, target, stop)
        self.looking_seconds += time.thread_time() - started
        return local

    def _warn_of_stray_links(self) -> Iterator[str]:
        """Those that have just been made and are broken, unless the library shows them to be broken."""
        target = self.plan.target
        for name in filter(self._ledger.done.__contains__, target.named("link")):
            if not os.path.exists(self._folder.path / name):
                route = follow(name, target.in_library, target.roots)
                if not (route.is_broken and route.end and target.is_visible(route.end)):
                    yield f"the link {name} leads nowhere on this machine"

    def _tidy_up(self) -> None:
        """Keep only the partial downloads that a later run may need, and remove empty staging folders."""
        done = self._ledger.done
        missing = filterfalse(done.__contains__, self.plan.changes)
        unfinished = {entry.digest for name in missing if (entry := self.plan.target.files.get(name))}
        self.job.close()
        self._clear_staging(unfinished)
        for mount in (ROOT, *self._writer.mounts):
            if os.path.lexists(self._folder.path / mount / STAGING):
                if mount in self.plan.target:
                    self._writer.unlock(mount)
                with contextlib.suppress(OSError):
                    self._writer.remove(posixpath.normpath(f"{mount}/{STAGING}"))

    def _clear_staging(self, needed: Collection[str]) -> None:
        """Keep the partial downloads of this content, and those that another selection may resume."""
        plan, target = self.plan, self.plan.target

        @functools.cache
        def unselected() -> set[str]:
            return {
                each.digest for name, each in flat(target.listing.files).items() if name not in target.files
            }

        def keep(digest: str) -> bool:
            if digest in needed:
                return True
            return digest in unselected() if target.policy.is_mirror else digest not in plan.lacking

        clear_staging(self._folder.path, keep, self._rescue_for(target) if needed else None)
        for mount in self._writer.mounts:
            clear_staging(self._folder.path / mount, keep=lambda digest: True)
        self._writer.forget_open_folders()

    def _rescue_for(self, target: Target) -> Rescue:
        """A file that a kill has cut short has a digest that the library lacks."""
        offered = functools.cache(lambda: {entry.digest for entry in flat(target.listing.files).values()})

        def rescue(file: Source) -> str | None:
            digest = file.digest(self.cache.algorithm, threading.Event())
            return digest if digest in offered() else None

        return rescue

    def _unlock_unreadable(self, target: Target, local: LocalTree) -> bool:
        """Returns whether there is now more to be seen of the selected folders."""
        unreadable = [name for name, node in local.scan.nodes.items() if node.kind == "unreadable"]
        suspects = {*unreadable, *map(posixpath.dirname, unreadable)} - {""}
        selected = {name for name in suspects if name in target}
        if target.policy.deletes:
            selected |= target.select(name for name in suspects if not target.in_library(name))
        return any([self._writer.unlock(name) for name in sorted(selected)])  # noqa: C419

    def _respell(self, target: Target, local: LocalTree) -> bool:
        """On a disk that ignores case, give names the library's spelling. Returns whether any has changed."""
        has_changed = False
        for name, ours in local.aliases.items():
            if not local.may_respell(name, target) or name in self.changes:
                continue  # the plan reports the collision
            self._before_changing([name])
            with contextlib.suppress(OSError):
                self._writer.rename_folder(ours, name)
                if self._writer.other_spelling(name):  # to some disks that was no change at all
                    self._writer.rename_folder(ours, f"{ours}{STAGING}")
                    self._writer.rename_folder(f"{ours}{STAGING}", name)
                self.changes[name] = Step(local.kind_of(ours), "updated")
                has_changed = True
        return has_changed


def _require_none_lost(unflushed: Collection[str]) -> None:
    """Files that were found here, and whose flush has failed, may not be what they seemed to be."""
    if unflushed:
        raise OSError(errno.EIO, os.strerror(errno.EIO))
