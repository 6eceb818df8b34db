"""The files that a client has asked for, from the first look at its folder until each is in place."""

import contextlib
import logging
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hushcast import stages
from hushcast.client.results import Outcome, Status, StuckError
from hushcast.client.storage.assembly import Assembly
from hushcast.client.storage.basis_files import BasisFiles
from hushcast.client.storage.destination import Destination
from hushcast.client.storage.folder import Folder, failure_of
from hushcast.client.storage.holdings import HashCaches, survey
from hushcast.client.storage.partial import Partial
from hushcast.client.storage.shortfall import find_shortfall, is_in_place, missing_bytes, side_information
from hushcast.client.storage.staging import Staging
from hushcast.client.storage.workspace import Workspace
from hushcast.content.digests import BLAKE3, SHA256
from hushcast.content.hashes import HashCache
from hushcast.content.sources import ChangedError, Source
from hushcast.content.spans import Spans
from hushcast.content.stamps import Stamp
from hushcast.errors import printable
from hushcast.memory import release_free_memory
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, algorithm_in
from hushcast.protocol.causes import Cause
from hushcast.protocol.messages import Want
from hushcast.protocol.packed_tuples import PlainWant, Wants

if TYPE_CHECKING:
    from hushcast.content.chunks import Keys

log = logging.getLogger("hushcast")

_COPY_BYTES = 1 << 20  # at a time
_NEVER_ARRIVED = "it changed on the server or here at every try; try again later"


class DownloadJob:
    """Brings a folder to hold some chosen files, and keeps track of what became of each.

    `review` settles what needs no server, and says what to ask for; `reuse_chunks` makes that less. A file is
    pending from then until its content is complete, which may take `finish` after the round. What does not
    fit into one request is left for `next_batch`. A job touches the disk, so call it in a thread, and in only
    one at a time.
    """

    def __init__(self, folder: Folder, caches: HashCaches, destination: Destination) -> None:
        self._folder = folder
        self._staging = Staging(folder)
        self._destination = destination
        self._caches = caches
        self._algorithm = BLAKE3
        self._chosen: Sequence[Entry] = ()
        self._statuses: dict[str, Status] = {}  # by name, for settled files; `_take_whole` leaves none
        self._errors: dict[str, str] = {}  # by name, for those that have failed
        self._pending: dict[str, tuple[Entry, ...]] = {}  # by digest
        self._partials: dict[str, Partial] = {}  # likewise, for pending content that has been begun
        self._batch: dict[int, Entry] = {}  # by id: the pending content that the workspace wants
        self._later: list[Entry] = []  # that which is left for further batches
        self.workspace = Workspace((), self._partial_of, {}, {}, self._on_complete, self._take_whole)
        self._waits_for_finish: set[Partial] = set()
        self.bases = BasisFiles(caches.home)
        self.other_outcomes: Mapping[str, Outcome] = {}  # by name: asked for, but not among the chosen
        self.resumed_bytes = self.reused_bytes = 0

    @property
    def chosen(self) -> Sequence[Entry]:
        """The files of the last review."""
        return self._chosen

    @property
    def has_pending_files(self) -> bool:
        return bool(self._pending)

    @property
    def has_further_batches(self) -> bool:
        return bool(self._later)

    def failures(self) -> dict[str, str]:
        """By name, why chosen files have failed, if the job ends now. One that is still pending has."""
        pending = {entry.name: _NEVER_ARRIVED for twins in self._pending.values() for entry in twins}
        return pending | self._errors

    def outcomes(self) -> tuple[Outcome, ...]:
        """What became of each file, if the job ends now."""
        chosen = {entry.name: self._outcome(entry) for entry in self._chosen}
        return tuple({**chosen, **self.other_outcomes}.values())

    def partials_under_sha256(self) -> set[str]:
        return self._staging.left_under_sha256()

    def rename_partials(self, entries: Mapping[str, Entry]) -> None:
        """Take up partials that are named by another kind of digest than the catalogue has now.

        Each is opened first, so that one of a later format is refused and stays as it is.
        """
        self._staging.look()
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
    ) -> None:
        """Look at the folder, put in place what it can supply itself, and want the rest in `workspace`.

        With `will_compare`, large files that seem outdated are not hashed. If one `may_be_up_to_date` after
        `reuse_chunks`, review again without.
        """
        self._algorithm = algorithm_in(catalogue)
        destination, cache = self._destination, self._cache
        suspects = chosen if will_compare and destination.overwrite else ()
        hashes, sources = survey(destination.list_files(cache, stop), catalogue, cache, stop, suspects)
        if stop.is_set():
            return
        stages.announce(f"comparing {len(chosen):,} files")
        rewritten = self._keep_in_place(chosen, hashes, sources)
        kept = (
            {name: digest for name, digest in hashes.items() if name not in rewritten}
            if rewritten
            else hashes
        )
        self._pending, usable = find_shortfall(chosen, kept, self._settle_at_sight(chosen, kept))
        if self._partials:
            for digest in self._partials.keys() - {entry.digest for entry in catalogue}:
                self._partials.pop(digest).discard()
        for name in destination.make_room({*self._pending, *self._partials}, stop):
            hashes.pop(name, None)
            sources.pop(name, None)

        self._supply_from_folder(hashes, sources, stop)
        lacking = [entry for twins in self._pending.values() for entry in twins]
        held, current = {}, set()
        if lacking:
            usable = {digest: name for digest, name in usable.items() if name in sources}
            wanted = {entry.id for entry in lacking} if usable else ()
            held = {each: sources[name] for each, name in side_information(catalogue, usable, wanted).items()}
            current = {entry.name for entry in catalogue if is_in_place(entry, hashes)}
        self.bases.find(lacking, sources if lacking else {}, current)
        self.workspace = self.workspace._replace(held=held)
        self._start_batches()
        if self._shortage():
            self.bases.look_for_zeros([entry for entry, *_ in self._pending.values()])

    def next_batch(self) -> None:
        """Let the workspace want as much of the rest as fits into one request."""
        batch: dict[int, Entry] = {}
        rest: dict[int, Assembly] = {}

        def take_wants() -> Iterator[PlainWant]:
            count = 0
            for entry in self._later:
                missing = self._missing_bytes(entry)
                count += len(missing)
                if batch and count > limits.WANTS:
                    return
                batch[entry.id] = entry
                yield from missing
                if missing != [(entry.id, 0, entry.size)]:
                    rest[entry.id] = Assembly(self._open_partial(entry), self.bases.reused.get(entry.digest))

        wants = Wants(take_wants())
        self._batch, self._later = batch, self._later[len(batch) :]
        # Rows for other clients may hold the rest of these, so they stay staged until the round is over.
        self._waits_for_finish = set(map(self._partial_of, rest))
        self.workspace = self.workspace._replace(wants=wants, rest=rest)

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
        cache = self._cache
        for entry, stamp in files:
            cache.remember(entry.name, stamp, entry.digest)
            self.bases.on_installed(entry, stamp)

    def reuse_chunks(self, lists: Sequence["Keys"]) -> None:
        """Want less, given the chunk lists of `bases.targets`."""
        self.bases.match(lists)
        self._start_batches()

    def copy_ahead(self, stop: threading.Event) -> None:
        """Copy reused spans during a round. This alone may run beside the thread that decodes."""
        for assembly in self.workspace.rest.values():
            with contextlib.suppress(ChangedError):
                assembly.copy_ahead(stop)

    def finish(self, zeros: Sequence[Want], stop: threading.Event) -> None:
        """After a round: fill in reused spans and runs of zeros, and conclude all that is then complete."""
        zero_spans = defaultdict(list)
        for content, start, end in zeros:
            zero_spans[content].append((start, end))
        for content, entry in self._batch.items():
            if entry.digest in self._pending and (content in self.workspace.rest or content in zero_spans):
                partial = self._open_partial(entry)
                assembly = self.workspace.rest.get(content) or Assembly(partial, None)
                with contextlib.suppress(ChangedError):  # of the basis file; the next review looks again
                    reused_bytes = assembly.fill_in(zero_spans[content], stop)
                    if partial.complete and self._conclude(partial):
                        self.reused_bytes += reused_bytes
        files, self._batch = len(self._batch), {}
        self._pending = dict(self._pending.items())  # a dict that has shrunk keeps its memory
        self.workspace = self.workspace._replace(wants=(), rest={})
        release_free_memory(files)

    def close(self) -> None:
        for partial in self._partials.values():
            with contextlib.suppress(OSError):  # the next run then fetches a little more
                partial.write_journal()
        self._staging.close()

    @property
    def _cache(self) -> HashCache:
        return self._caches.of(self._algorithm)

    def _supply_from_folder(
        self, hashes: Mapping[str, str], sources: Mapping[str, Source], stop: threading.Event
    ) -> None:
        """Conclude what is staged already or can be copied.

        All is copied before anything is replaced, so that files which swap their names need no download.
        """
        if not self._pending:
            return
        self._staging.look()
        names = {digest: name for name, digest in hashes.items() if digest in self._pending}
        complete: list[tuple[Partial, Status]] = []
        for digest, (entry, *_) in self._pending.items():
            if (
                digest in names
                or digest in self._partials
                or self._staging.may_resume(digest)
                or not entry.size
            ):
                partial = self._open_partial(entry)
                if partial.complete:
                    complete.append((partial, "delivered"))
                elif digest in names and _copy(sources[names[digest]], partial, stop):
                    is_right = partial.verify()
                    complete.append((partial, "copied" if is_right else "delivered"))
                    if not is_right:  # the file has changed and kept its stamp, as one written by `mmap` does
                        self._cache.forget(names[digest])
        for partial, status in complete:
            self._conclude(partial, status)

    def _start_batches(self) -> None:
        self._later = [twins[0] for twins in self._pending.values()]
        self.next_batch()

    def _missing_bytes(self, entry: Entry) -> Sequence[PlainWant]:
        partial, reused = self._partials.get(entry.digest), self.bases.reused.get(entry.digest)
        if partial is None and reused is None:
            return [(entry.id, 0, entry.size)]
        return missing_bytes(entry, partial.final if partial else Spans(), reused.gaps() if reused else None)

    def _partial_of(self, content: int) -> Partial:
        return self._open_partial(self._batch[content])

    def _on_complete(self, partial: Partial) -> None:
        if partial not in self._waits_for_finish:
            self._conclude(partial)

    def _take_whole(self, content: int, data: memoryview) -> bool:
        """A file that has come in one piece needs no `Partial`, which would take longer than the writing."""
        entry, stage = self._batch[content], self._destination.stage_whole
        is_simple = entry.digest not in self._partials and len(self._pending.get(entry.digest, ())) == 1
        if not (
            stage and is_simple and len(data) == entry.size and self._algorithm.of_bytes(data) == entry.digest
        ):
            return False
        stage(entry, data, self._staging.descriptor())
        del self._pending[entry.digest]
        return True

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
                    sources[entry.name] = replace(source, stamp=stamp)
                    self._cache.remember(entry.name, stamp, entry.digest)
        return rewritten

    def _settle_at_sight(self, chosen: Sequence[Entry], hashes: Mapping[str, str]) -> set[str]:
        """Settle the files that are there, cannot be written or are renamed. Returns the last two kinds."""
        earlier, self._statuses, self._errors, self._chosen = self._statuses, {}, {}, chosen
        blocked, missing = set(), []
        for entry in chosen:
            if is_in_place(entry, hashes):
                before = earlier.get(entry.name, "failed")
                self._settle(entry, "present" if before == "failed" else before)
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
        del self._partials[partial.digest]
        if is_installed:
            partial.discard()
        else:
            with contextlib.suppress(OSError):  # a later run then fetches a little more
                partial.complete_journal()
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
        self._statuses[entry.name] = status
        if error:
            self._errors[entry.name] = error

    def _outcome(self, entry: Entry) -> Outcome:
        sha256 = entry.digest if self._algorithm is SHA256 else ""  # `sha256s.py` fills in the others
        status = self._statuses.get(entry.name)
        if status is None and entry.digest in self._pending:
            return Outcome(entry.name, entry.size, sha256, "failed", _NEVER_ARRIVED)
        return Outcome(entry.name, entry.size, sha256, status or "delivered", self._errors.get(entry.name))

    def _shortage(self) -> tuple[int, int] | None:
        """The bytes that are needed and those that are free, if the disk is too full for the round."""
        later = (want for entry in self._later for want in self._missing_bytes(entry))
        needed = Wants(self.workspace.wants).total_bytes() + Wants(later).total_bytes()
        needed += sum(reused.copied_bytes for reused in self.bases.reused.values())
        free = self._folder.free_bytes()
        if free is None or needed <= free or needed <= free + self._staging.used_bytes():
            return None
        return needed, free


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
