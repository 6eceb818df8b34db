"""The files that a client has asked for, from the first look at its folder until each is in place."""

import contextlib
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hushcast.client.results import Outcome, Status
from hushcast.client.storage.assembly import Assembly
from hushcast.client.storage.basis_files import BasisFiles
from hushcast.client.storage.folder import Folder, explain
from hushcast.client.storage.holdings import cache_for, survey
from hushcast.client.storage.installing import Installer
from hushcast.client.storage.partial import Partial
from hushcast.client.storage.shortfall import find_shortfall, is_in_place, missing_bytes, side_information
from hushcast.client.storage.staging import Staging
from hushcast.content.sources import ChangedError, Source
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Want

if TYPE_CHECKING:
    from hushcast.content.chunks import Keys

log = logging.getLogger("hushcast")

_COPY_BYTES = 1 << 20  # at a time
_NEVER_ARRIVED = "it changed on the server or here at every try; try again later"


class Workspace(NamedTuple):
    """The folder as a round sees it: content by id, and no names."""

    wants: Sequence[Want]
    partials: Mapping[int, Partial]  # where wanted content is written
    held: Mapping[int, Source]  # where side information is read
    rest: Mapping[int, Assembly]  # likewise, for wanted content of which a part is not asked for
    on_complete: Callable[[Partial], object]  # to be called when a partial's last byte is final


class DownloadJob:
    """Brings a folder to hold some chosen files, and keeps track of what became of each.

    `review` settles what needs no server, and says what to ask for; `reuse_chunks` makes that less. A file is
    pending from then until its content is complete, which may take `finish` after the round. A job touches
    the disk, so call it in a thread, and in only one at a time.
    """

    def __init__(self, folder: Folder, cache_home: Path, installer: Installer) -> None:
        self._folder = folder
        self._staging = Staging(folder)
        self._installer = installer
        self._cache = cache_for(folder.path, cache_home)
        self._chosen: Sequence[Entry] = ()
        self._settled: dict[str, Outcome] = {}  # by name
        self._pending: dict[str, list[Entry]] = {}  # by SHA-256
        self._partials: dict[str, Partial] = {}  # likewise
        self._workspace = Workspace((), {}, {}, {}, self._on_complete)
        self._waits_for_finish: set[Partial] = set()
        self.bases = BasisFiles(cache_home)
        self.other_outcomes: Mapping[str, Outcome] = {}  # by name: asked for, but not among the chosen
        self.resumed_bytes = self.reused_bytes = 0

    @property
    def has_pending_files(self) -> bool:
        return bool(self._pending)

    def outcomes(self) -> tuple[Outcome, ...]:
        """What became of each file, if the job ends now. One that is still pending has failed."""
        chosen = {
            entry.name: self._settled.get(entry.name) or _outcome(entry, "failed", _NEVER_ARRIVED)
            for entry in self._chosen
        }
        return tuple({**chosen, **self.other_outcomes}.values())

    def review(
        self,
        catalogue: Sequence[Entry],
        chosen: Sequence[Entry],
        stop: threading.Event,
        *,
        will_compare: bool = False,
    ) -> Workspace:
        """Look at the folder, put in place what it can supply itself, and return what is left for a round.

        With `will_compare`, large files that seem outdated are not hashed. If one `may_be_up_to_date`
        after `reuse_chunks`, review again without. Raises `InputError` if what is left is too much for one
        request, or for the disk.
        """
        suspects = chosen if will_compare and self._installer.overwrite else ()
        hashes, sources = survey(self._folder.path, catalogue, self._cache, stop, suspects)
        if stop.is_set():
            return Workspace((), {}, {}, {}, self._on_complete)
        blocked = self._settle_at_sight(chosen, hashes)
        self._refresh_present_files(hashes, sources)
        self._pending, usable = find_shortfall(chosen, hashes, blocked)
        for sha256 in self._partials.keys() - {entry.sha256 for entry in catalogue}:
            self._partials.pop(sha256).discard()

        partials = self._supply_from_folder({sha256: sources[name] for name, sha256 in hashes.items()}, stop)
        held = {
            content: sources[name] for content, name in side_information(catalogue, usable, partials).items()
        }
        current = {entry.name for entry in catalogue if is_in_place(entry, hashes)}
        self.bases.find([each for twins in self._pending.values() for each in twins], sources, current)
        self._set_workspace(partials, held)
        self._check_size(self._workspace.wants)
        return self._workspace

    def reuse_chunks(self, lists: Sequence["Keys"]) -> Workspace:
        """What is left for a round, given the chunk lists of `bases.targets`."""
        self.bases.match(lists)
        self._set_workspace(self._workspace.partials, self._workspace.held)
        return self._workspace

    def copy_ahead(self, stop: threading.Event) -> None:
        """Copy reused spans during a round. This alone may run beside the thread that decodes."""
        for assembly in self._workspace.rest.values():
            with contextlib.suppress(ChangedError):
                assembly.copy_ahead(stop)

    def finish(self, zeros: Sequence[Want], stop: threading.Event) -> None:
        """After a round: fill in reused spans and runs of zeros, and conclude all that is then complete."""
        zero_spans = defaultdict(list)
        for content, start, end in zeros:
            zero_spans[content].append((start, end))
        for content, partial in self._workspace.partials.items():
            if partial.sha256 in self._pending and (content in self._workspace.rest or content in zero_spans):
                assembly = self._workspace.rest.get(content) or Assembly(partial, None)
                with contextlib.suppress(ChangedError):  # of the basis file; the next review looks again
                    reused_bytes = assembly.fill_in(zero_spans[content], stop)
                    if partial.complete and self._conclude(partial):
                        self.reused_bytes += reused_bytes

    def close(self) -> None:
        for partial in self._partials.values():
            with contextlib.suppress(OSError):  # the next run then fetches a little more
                partial.write_journal()
        self._cache.save()
        self._staging.close()

    def _supply_from_folder(self, sources: Mapping[str, Source], stop: threading.Event) -> dict[int, Partial]:
        """Conclude what is staged already or can be copied. Returns the other partials, by content id.

        All is copied before anything is replaced, so that files which swap their names need no download.
        """
        opened = {entry.id: self._open_partial(entry) for entry, *_ in self._pending.values()}
        copied = {
            each
            for each in opened.values()
            if each.sha256 in sources and _copy(sources[each.sha256], each, stop)
        }
        return {
            content: partial
            for content, partial in opened.items()
            if not (
                partial.complete and self._conclude(partial, "copied" if partial in copied else "delivered")
            )
        }

    def _set_workspace(self, partials: Mapping[int, Partial], held: Mapping[int, Source]) -> None:
        wants, rest = [], {}
        for content, partial in partials.items():
            reused = self.bases.reused.get(partial.sha256)
            missing = missing_bytes(
                self._pending[partial.sha256][0], partial.final, reused.gaps() if reused else None
            )
            wants += missing
            if missing != [Want(content, 0, partial.size)]:
                rest[content] = Assembly(partial, reused)
        # Rows for other clients may hold the rest of these, so they stay staged until the round is over.
        self._waits_for_finish = {partials[content] for content in rest}
        self._workspace = Workspace(wants, partials, held, rest, self._on_complete)

    def _on_complete(self, partial: Partial) -> None:
        if partial not in self._waits_for_finish:
            self._conclude(partial)

    def _settle_at_sight(self, chosen: Sequence[Entry], hashes: Mapping[str, str]) -> set[str]:
        """Settle the files that are there, and those that cannot be written. Returns the latter's names."""
        earlier = self._settled
        self._settled = {}
        self._chosen = chosen
        blocked = set()
        for entry in chosen:
            if is_in_place(entry, hashes):
                before = earlier.get(entry.name)
                self._settle(entry, before.status if before and not before.error else "present")
            elif obstacle := self._installer.obstacle(entry.name):
                self._settle(entry, "failed", obstacle)
                blocked.add(entry.name)
        return blocked

    def _refresh_present_files(self, hashes: Mapping[str, str], sources: dict[str, Source]) -> None:
        """Give them the library's executable bit. That changes their stamps, in `sources` too."""
        for entry in self._chosen:
            if is_in_place(entry, hashes) and sources[entry.name].stamp.executable != entry.executable:
                with contextlib.suppress(OSError):  # it is another's file, or this disk keeps no modes
                    stamp = self._installer.refresh(entry, sources[entry.name].stamp)
                    sources[entry.name] = sources[entry.name]._replace(stamp=stamp)
                    self._cache.remember(entry.name, stamp, entry.sha256)

    def _open_partial(self, entry: Entry) -> Partial:
        if entry.sha256 not in self._partials:
            partial = self._partials[entry.sha256] = self._staging.open_partial(entry.sha256, entry.size)
            self.resumed_bytes += sum(end - start for start, end in partial.final.within(0, entry.size))
        return self._partials[entry.sha256]

    def _conclude(self, partial: Partial, status: Status = "delivered") -> bool:
        """Verify a complete partial and give it its names. If it is wrong, it starts again from nothing."""
        if not partial.verify():
            name = printable(self._pending[partial.sha256][0].name)
            log.warning("%s arrived with the wrong SHA-256, and is fetched again", name)
            partial.discard()
            self.bases.on_wrong_hash(partial.sha256)
            return False
        *twins, last = self._pending.pop(partial.sha256)
        for entry in twins:
            self._install(partial, entry, status, as_copy=True)
        if self._install(partial, last, status, as_copy=False):
            self._partials.pop(partial.sha256).discard()
        else:
            partial.write_journal()  # so that the next run need not fetch it
        return True

    def _install(self, partial: Partial, entry: Entry, status: Status, *, as_copy: bool) -> bool:
        try:
            stamp = self._installer.install(partial, entry, as_copy=as_copy)
        except OSError as error:
            self._settle(entry, "failed", explain(error))
            return False
        self._cache.remember(entry.name, stamp, entry.sha256)
        self.bases.on_installed(entry, stamp)
        if status == "copied":
            self.reused_bytes += entry.size
        self._settle(entry, status)
        return True

    def _settle(self, entry: Entry, status: Status, error: str | None = None) -> None:
        self._settled[entry.name] = _outcome(entry, status, error)

    def _check_size(self, wants: Sequence[Want]) -> None:
        if len(wants) > limits.WANTS:
            raise InputError(f"one request takes at most {limits.WANTS:,} files; fetch a folder at a time")
        needed, free = sum(want.end - want.start for want in wants), self._folder.free_bytes()
        if free is not None and needed > free and needed > free + self._staging.used_bytes():
            raise InputError(
                f"the disk of {self._folder.path} is too full: {needed:,} bytes are needed and "
                f"{free:,} are free; free some space and run the same command"
            )


def _outcome(entry: Entry, status: Status, error: str | None) -> Outcome:
    return Outcome(entry.name, entry.size, entry.sha256, status, error)


def _copy(source: Source, partial: Partial, stop: threading.Event) -> bool:
    """Fill a partial from a file that has the same content. False if there is none to copy, or it changes."""
    buffer = memoryview(bytearray(min(_COPY_BYTES, partial.size)))
    try:
        for offset in range(0, partial.size, _COPY_BYTES):
            if stop.is_set():
                return False
            data = buffer[: partial.size - offset]
            source.read(offset, data)
            partial.write(offset, data)
            partial.finalise(offset, data)
    except ChangedError:
        return False
    return partial.size > 0
