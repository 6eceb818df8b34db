"""One run of `get`: an update that takes only files, and an account of each name that was asked for."""

import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from hushcast.client.arguments import Arguments
from hushcast.client.connection import Connection
from hushcast.client.listing import Listing
from hushcast.client.planning.plan import Result
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.target import Target
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import UNAVAILABLE, Delivery, IncompleteError, Outcome, Status
from hushcast.client.storage.folder_update import INEXACT, FolderUpdate
from hushcast.client.updating import Updater
from hushcast.concurrency import call_in_thread, closing_in_thread, in_thread, supervise
from hushcast.content.digests import SHA256
from hushcast.content.hashes import HashCache
from hushcast.content.names import composed, nearest_in
from hushcast.content.scanning import ROOT
from hushcast.content.sources import Source
from hushcast.content.stamps import stamp_of
from hushcast.errors import InputError, RefusedError, UnreachableError
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import TreeNotes

log = logging.getLogger("hushcast")

# The server is asked for the SHA-256 of larger files, so that many clients need not each compute it. For a
# small file that would cost more bytes than it is worth, so the client hashes its own copy.
_LEAST_ASKED_BYTES = 1 << 18
REMOVED = "it was removed from the library before it arrived"


class Download(Arguments, frozen=True):
    """Some files to fetch into a folder."""

    overwrite: bool = False
    gives_sha256: bool = False  # otherwise the outcomes may have none
    saved_as: str | None = None  # the name in the folder of the one file that is asked for

    async def run(self) -> Delivery:
        updater = Updater(self, Policy(is_mirror=False, overwrite=self.overwrite))
        async with closing_in_thread(updater.caches), updater.locked() as update:
            run = _Run(self, updater, update)
            await supervise(
                with_connection(self.ticket, self.retry, run.fetch), updater.keep_installing(update)
            )
            result = run.result or await updater.apply(update, may_be_unflushed=False)
            files = await call_in_thread(run.outcomes)
            if self.gives_sha256:
                cache = await call_in_thread(updater.caches.of, SHA256)
                files = await in_thread(partial(_with_sha256s, files, run.told_sha256s, self.into, cache))
        if INEXACT in result.warnings:
            log.warning(INEXACT)
        if run.library_name:
            files = tuple(dataclasses.replace(each, name=run.library_name) for each in files)
        job = update.job
        return delivery_of(files, run.stats, job.resumed_bytes, job.reused_bytes, result.left_out)


def delivery_of(
    files: tuple[Outcome, ...],
    stats: TransferStats,
    resumed_bytes: int = 0,
    reused_bytes: int = 0,
    left_out: tuple[str, ...] = (),
) -> Delivery:
    """Raises `IncompleteError` if a file has failed."""
    delivery = Delivery(
        files,
        stats.rows_read,
        stats.max_rows_read,
        stats.received_bytes,
        resumed_bytes,
        stats.dropped_datagrams,
        stats.fallback,
        stats.saved_bytes(reused_bytes),
        left_out,
    )
    if any(file.error for file in files):
        raise IncompleteError(delivery)
    return delivery


def only_name(target: Target) -> str:
    """The file that the target's one pattern stands for. Raises `InputError` unless there is just one."""
    _check_each_name_has_a_file(target)
    [pattern] = target.patterns
    names = [*target.files, *target.nodes]
    if pattern == ROOT or any(composed(name).startswith(f"{pattern}/") for name in names):
        raise InputError(f"{pattern!r} is a folder, and --output takes one file; name one, or pass --into")
    if len(names) != 1:
        raise InputError(
            f"{pattern!r} matches {len(names):,} files, and --output takes one; name one, or pass --into"
        )
    return names[0]


class _Run:
    """What a download keeps across its tries and connections, between which the library may change."""

    def __init__(self, download: Download, updater: Updater, update: FolderUpdate) -> None:
        self._download = download
        self._updater = updater
        self._update = update
        self._earlier: tuple[Outcome, ...] = ()  # as they stood after the last try
        self.stats = TransferStats()
        self.told_sha256s: dict[str, str] = {}
        self.result: Result | None = None
        self.library_name: str | None = None  # of a file that is saved under another

    async def fetch(self, connection: Connection) -> None:
        """After a mixed round, the last files are left to be installed once the connection is closed.

        The time that their flush takes would show a listener who had the last rows.
        """
        update = self._update
        connection.will_ask_for_sha256 = (
            self._download.gives_sha256 and not connection.features.strict_privacy
        )
        choose = partial(self._choose, connection)
        async with self._updater.fetching(update, connection, self.stats, choose) as fetcher:
            self.result = None if fetcher.stays else await self._updater.apply(update, may_be_unflushed=False)
        failures = update.failures()
        if connection.will_ask_for_sha256:
            self.told_sha256s |= await _ask_for_sha256s(connection, update.plan.target.files, failures)
        is_any_removed = any(each.error and each.name not in update.plan.target for each in self._earlier)
        connection.confirm(intact=not (failures or is_any_removed))

    def outcomes(self) -> tuple[Outcome, ...]:
        """What became of each file, if the download ends now."""
        now = tuple(self._outcomes_of_plan())
        names = {each.name for each in now} if self._earlier else ()
        gone = (each for each in self._earlier if each.name not in names)
        return now + tuple(dataclasses.replace(each, error=each.error and REMOVED) for each in gone)

    async def _choose(self, connection: Connection) -> Target:
        """Once files have been chosen, a name that is gone fails only those, unless nothing is left."""
        if self._update.has_begun:
            await call_in_thread(self._update.end_plan)
            self._earlier = await call_in_thread(self.outcomes)
        target = await self._updater.choose(connection)
        if target.unmatched and (target.matches_nothing or not self._earlier):
            raise InputError(target.no_match_error(target.unmatched[0]))
        if saved_as := self._download.saved_as:
            self.library_name = only_name(target)
            return _renamed(target, self.library_name, saved_as)
        if not self._earlier:
            _check_each_name_has_a_file(target)
        return target

    def _outcomes_of_plan(self) -> Iterator[Outcome]:
        update, failures = self._update, self._update.failures()
        target = update.plan.target
        has_sha256 = update.cache.algorithm is SHA256  # else `_with_sha256s` adds them
        for name, entry in target.files.items():
            sha256 = entry.digest if has_sha256 else ""
            if failures and (failed := nearest_in(name, failures)):
                yield Outcome(name, entry.size, sha256, "failed", failures[failed].message)
                continue
            status: Status = "copied" if entry.digest in update.job.copied else "delivered"
            yield Outcome(name, entry.size, sha256, status if name in update.changes else "present")
        for name, node in target.nodes.items():
            yield Outcome(name, 0, "", "failed", UNAVAILABLE[node.kind].message)


def _renamed(target: Target, name: str, new_name: str) -> Target:
    """A target of one file alone. Nothing else in the folder is looked at, which may be a whole home."""
    files = {new_name: replace(target.files[name], name=new_name)} if name in target.files else {}
    nodes = {new_name: target.nodes[name]} if name in target.nodes else {}
    return Target(Listing(files, nodes, TreeNotes()), [ROOT], target.policy, (), only=[new_name])


def _check_each_name_has_a_file(target: Target) -> None:
    uncopied = target.left_out.keys() & target.library.nodes.keys()
    has_only_those = [uncopied.issuperset(names) for names in target.matches.values()]
    if uncopied and (any(has_only_those) or not (target.files or target.nodes)):
        raise InputError(
            f"a name stands only for links or special files, such as {min(uncopied)!r}, which `get` does not "
            "copy; `hushcast sync` copies links"
        )


async def _ask_for_sha256s(
    connection: Connection, chosen: Mapping[str, Entry], failures: Collection[str]
) -> dict[str, str]:
    """By name, for the files that are large or have failed. A download never fails for want of these.

    It waits for the server only if a file has failed, since there is then no copy to hash. Otherwise the
    wait would show a listener how far into the library the files lie.
    """
    failed = {name for name in chosen if nearest_in(name, failures)} if failures else ()
    asked = [entry for name, entry in chosen.items() if entry.size >= _LEAST_ASKED_BYTES or name in failed]
    with contextlib.suppress(UnreachableError, RefusedError):
        by_id = await connection.sha256s(asked, at_once=not failures)
        return {entry.name: by_id[entry.id] for entry in asked if entry.id in by_id}
    return {}


def _with_sha256s(
    outcomes: Sequence[Outcome],
    told: Mapping[str, str],
    folder: Path,
    cache: HashCache,
    stop: threading.Event,
) -> tuple[Outcome, ...]:
    """The outcomes with their `sha256`. What the server has not `told` is computed from the folder."""
    files = {}
    for name in (each.name for each in outcomes if not (each.sha256 or each.error or each.name in told)):
        with contextlib.suppress(OSError):
            files[name] = Source(str(folder), name, stamp_of(os.lstat(os.path.join(folder, name))))
    cache.hash_files(files, stop)
    known = {name: digest for name, each in files.items() if (digest := cache.hash_of(name, each.stamp))}
    known.update(told)
    return tuple(dataclasses.replace(each, sha256=known.get(each.name, each.sha256)) for each in outcomes)
