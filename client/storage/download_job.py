"""The files that a client has asked for, from the first look at its folder until each is in place."""

import contextlib
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hushcast.client.results import Outcome, Status, StuckError
from hushcast.client.storage.assembly import Assembly
from hushcast.client.storage.basis_files import BasisFiles
from hushcast.client.storage.destination import Destination
from hushcast.client.storage.folder import Folder, failure_of
from hushcast.client.storage.holdings import cache_for, survey
from hushcast.client.storage.partial import Partial
from hushcast.client.storage.shortfall import find_shortfall, is_in_place, missing_bytes, side_information
from hushcast.client.storage.staging import Staging
from hushcast.content.digests import BLAKE3, SHA256, algorithm_of
from hushcast.content.sources import ChangedError, Source, Stamp
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, algorithm_in
from hushcast.protocol.causes import Cause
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

    def __init__(self, folder: Folder, cache_home: Path, destination: Destination) -> None:
        self._folder = folder
        self._staging = Staging(folder)
        self._destination = destination
        self._cache_home = cache_home
        self._cache = cache_for(folder.path, cache_home, BLAKE3)
        self._chosen: Sequence[Entry] = ()
        self._settled: dict[str, Outcome] = {}  # by name
        self._pending: dict[str, list[Entry]] = {}  # by digest
        self._partials: dict[str, Partial] = {}  # likewise
        self._workspace = Workspace((), {}, {}, {}, self._on_complete)
        self._waits_for_finish: set[Partial] = set()
        self.bases = BasisFiles(cache_home)
        self.other_outcomes: Mapping[str, Outcome] = {}  # by name: asked for, but not among the chosen
        self.resumed_bytes = self.reused_bytes = 0

    @property
    def chosen(self) -> Sequence[Entry]:
        """The files of the last review."""
        return self._chosen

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

    def partials_under_sha256(self) -> set[str]:
        return self._staging.left_under_sha256()

    def rename_partials(self, entries: Mapping[str, Entry]) -> None:
        """Take up partials that are named by another kind of digest than the catalogue has now.

        Each is opened first, so that one of a later format is refused and stays as it is.
        """
        for digest, entry in entries.items():
            opened = self._partials.pop(digest, None) or self._staging.open_partial(digest, entry.size)
            opened.write_journal()
            self._staging.rename_partial(digest, entry.digest)

    def review(
        self,
        catalogue: Sequence[Entry],
        chosen: Sequence[Entry],
        stop: threading.Event,
        *,
        will_compare: bool = False,
    ) -> Workspace:
        """Look at the folder, put in place what it can supply itself, and return what is left for a round.

        With `will_compare`, large files that seem outdated are not hashed. If one `may_be_up_to_date` after
        `reuse_chunks`, review again without. Raises `InputError` if too much is left for one request.
        """
        if self._cache.algorithm is not algorithm_in(catalogue):
            self._cache.save()
            self._cache = cache_for(self._folder.path, self._cache_home, algorithm_in(catalogue))
        destination = self._destination
        suspects = chosen if will_compare and destination.overwrite else ()
        hashes, sources = survey(destination.list_files(stop), catalogue, self._cache, stop, suspects)
        if stop.is_set():
            return Workspace((), {}, {}, {}, self._on_complete)
        rewritten = self._keep_in_place(chosen, hashes, sources)
        kept = {name: digest for name, digest in hashes.items() if name not in rewritten}
        self._pending, usable = find_shortfall(chosen, kept, self._settle_at_sight(chosen, kept))
        for digest in self._partials.keys() - {entry.digest for entry in catalogue}:
            self._partials.pop(digest).discard()
        for name in destination.make_room({*self._pending, *self._partials}, stop):
            hashes.pop(name, None)
            sources.pop(name, None)

        partials = self._supply_from_folder(hashes, sources, stop)
        usable = {digest: name for digest, name in usable.items() if name in sources}
        held = {
            content: sources[name] for content, name in side_information(catalogue, usable, partials).items()
        }
        current = {entry.name for entry in catalogue if is_in_place(entry, hashes)}
        self.bases.find([each for twins in self._pending.values() for each in twins], sources, current)
        self._set_workspace(partials, held)
        if len(self._workspace.wants) > limits.WANTS:
            raise InputError(f"one request takes at most {limits.WANTS:,} files; fetch a folder at a time")
        if self._shortage():
            self.bases.look_for_zeros([entry for entry, *_ in self._pending.values()])
        return self._workspace

    def check_room(self) -> None:
        """Raises `StuckError` if the disk cannot hold what is left for a round."""
        if shortage := self._shortage():
            needed, free = shortage
            raise StuckError(
                Cause.DISK_FULL,
                f"the disk of {self._folder.path} is too full: {needed:,} bytes are needed and "
                f"{free:,} are free; free some space and run the same command",
            )

    def on_installed(self, files: Iterable[tuple[Entry, Stamp]]) -> None:
        """These files have got their names, and have these stamps."""
        for entry, stamp in files:
            self._cache.remember(entry.name, stamp, entry.digest)
            self.bases.on_installed(entry, stamp)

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
            if partial.digest in self._pending and (content in self._workspace.rest or content in zero_spans):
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

    def _supply_from_folder(
        self, hashes: Mapping[str, str], sources: Mapping[str, Source], stop: threading.Event
    ) -> dict[int, Partial]:
        """Conclude what is staged already or can be copied. Returns the other partials, by content id.

        All is copied before anything is replaced, so that files which swap their names need no download.
        """
        names = {digest: name for name, digest in hashes.items()}
        opened = {entry.id: self._open_partial(entry) for entry, *_ in self._pending.values()}
        copied = set()
        for each in opened.values():
            if each.digest in names and not each.complete and _copy(sources[names[each.digest]], each, stop):
                if each.verify():
                    copied.add(each)
                else:  # the file has changed and kept its stamp, as one does that is written through `mmap`
                    self._cache.forget(names[each.digest])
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
            reused = self.bases.reused.get(partial.digest)
            missing = missing_bytes(
                self._pending[partial.digest][0], partial.final, reused.gaps() if reused else None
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

    def _keep_in_place(
        self, chosen: Sequence[Entry], hashes: Mapping[str, str], sources: dict[str, Source]
    ) -> set[str]:
        """Returns the files that have the right bytes and must still be written anew. Updates `sources`."""
        rewritten = set()
        for entry in chosen:
            if is_in_place(entry, hashes):
                source = sources[entry.name]
                stamp = self._destination.keep_in_place(entry, source.stamp)
                if stamp is None:
                    rewritten.add(entry.name)
                elif stamp != source.stamp:
                    sources[entry.name] = source._replace(stamp=stamp)
                    self._cache.remember(entry.name, stamp, entry.digest)
        return rewritten

    def _settle_at_sight(self, chosen: Sequence[Entry], hashes: Mapping[str, str]) -> set[str]:
        """Settle the files that are there, cannot be written or are renamed. Returns the last two kinds."""
        earlier, self._settled, self._chosen = self._settled, {}, chosen
        blocked, missing = set(), []
        for entry in chosen:
            if is_in_place(entry, hashes):
                before = earlier.get(entry.name)
                self._settle(entry, before.status if before and not before.error else "present")
            elif obstacle := self._destination.obstacle(entry.name):
                self._settle(entry, "failed", obstacle)
                blocked.add(entry.name)
            else:
                missing.append(entry)
        renamed = self._destination.take_renamed(missing, hashes)
        for entry in missing:
            if entry.name in renamed:
                self._settle(entry, "copied")
                self.reused_bytes += 0 if entry.name in earlier else entry.size
        return blocked.union(renamed)

    def _open_partial(self, entry: Entry) -> Partial:
        if entry.digest not in self._partials:
            partial = self._partials[entry.digest] = self._staging.open_partial(entry.digest, entry.size)
            self.resumed_bytes += sum(end - start for start, end in partial.final.within(0, entry.size))
        return self._partials[entry.digest]

    def _conclude(self, partial: Partial, status: Status = "delivered") -> bool:
        """Verify a complete partial and give it its names. If it is wrong, it starts again from nothing."""
        if not partial.verify():
            name = printable(self._pending[partial.digest][0].name)
            log.warning("%s arrived with the wrong hash, and is fetched again", name)
            partial.discard()
            self.bases.on_wrong_hash(partial.digest)
            return False
        entries, is_installed = self._pending.pop(partial.digest), False
        for entry in entries:  # the last takes the partial itself
            is_installed = self._install(partial, entry, status, as_copy=entry is not entries[-1])
        if is_installed:
            self._partials.pop(partial.digest).discard()
        return True

    def _install(self, partial: Partial, entry: Entry, status: Status, *, as_copy: bool) -> bool:
        """Returns whether the file has its name by now."""
        try:
            stamp = self._destination.install(partial, entry, as_copy=as_copy)
        except OSError as error:
            self._settle(entry, "failed", failure_of(error).message)
            return False
        if stamp:
            self.on_installed([(entry, stamp)])
        if status == "copied":
            self.reused_bytes += entry.size
        self._settle(entry, status)
        return stamp is not None

    def _settle(self, entry: Entry, status: Status, error: str | None = None) -> None:
        self._settled[entry.name] = _outcome(entry, status, error)

    def _shortage(self) -> tuple[int, int] | None:
        """The bytes that are needed and those that are free, if the disk is too full for the round."""
        needed = sum(want.end - want.start for want in self._workspace.wants)
        needed += sum(reused.copied_bytes for reused in self.bases.reused.values())
        free = self._folder.free_bytes()
        if free is None or needed <= free or needed <= free + self._staging.used_bytes():
            return None
        return needed, free


def _outcome(entry: Entry, status: Status, error: str | None) -> Outcome:
    sha256 = entry.digest if algorithm_of(entry.digest) is SHA256 else ""  # `sha256s.py` fills in the others
    return Outcome(entry.name, entry.size, sha256, status, error)


def _copy(source: Source, partial: Partial, stop: threading.Event) -> bool:
    """Fill a partial from a file that has the same content. False if there is none to copy, or it changes."""
    buffer = memoryview(bytearray(min(_COPY_BYTES, partial.size)))
    try:
        for offset in range(0, partial.size, _COPY_BYTES):
            if stop.is_set():
                return False
            data = buffer[: partial.size - offset]
            source.read(offset, data)
            partial.write_with_holes(offset, data)
            partial.finalise(offset, data)
    except ChangedError:
        return False
    except OSError:
        partial.discard()  # it can be copied again, and must not keep a full disk full
        raise
    return partial.size > 0
