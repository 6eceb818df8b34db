"""Gathers the content that a plan lacks, verifies it, and hands it to the installer."""

import contextlib
import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hushcast.client.planning.plan import Plan
from hushcast.client.results import StuckError
from hushcast.client.storage.assembly import Assembly
from hushcast.client.storage.basis_files import BasisFiles
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.installing import Installer
from hushcast.client.storage.partial import Destination, Partial
from hushcast.client.storage.staging import Staging
from hushcast.content.duplicates import NamesByContent
from hushcast.content.hashes import HashCache
from hushcast.content.sources import ChangedError, Source
from hushcast.content.spans import Spans
from hushcast.errors import printable
from hushcast.memory import release_free_memory
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause
from hushcast.protocol.messages import Want
from hushcast.protocol.packed_tuples import PlainWant, Wants

if TYPE_CHECKING:
    from hushcast.content.chunks import Keys

log = logging.getLogger("hushcast")

_COPY_BYTES = 1 << 20  # at a time


class Workspace(NamedTuple):
    """What a client asks for in one round, and where it reads and writes to decode the rows."""

    wants: Sequence[Want]
    partial_of: Callable[[int], Destination]  # where a wanted content is written
    held: Mapping[int, Source]  # where side information is read
    rest: Mapping[int, Assembly | Destination]  # likewise, for wanted content of which it holds a part
    on_complete: Callable[[int], object]  # to be called when a content's last byte is final
    # Is offered final bytes from the start of a wanted content. If it takes them, the content is done.
    take_whole: Callable[[int, memoryview], bool]


class Job(Protocol):
    """What takes part in rounds. `DownloadJob` describes the methods."""

    @property
    def workspace(self) -> Workspace: ...

    @property
    def has_further_batches(self) -> bool: ...

    def copy_ahead(self, stop: threading.Event) -> None: ...

    def finish(self, zeros: Sequence[Want], stop: threading.Event) -> None: ...

    def next_batch(self) -> None: ...


class DownloadJob:
    """Says what to ask a round for, and takes what the round brings.

    `review` settles what needs no server, and `reuse_chunks` makes the rest less. Content is `pending` until
    it is complete, which may take `finish` after the round. What does not fit into one request is left for
    `next_batch`. A job touches the disk, so call it in a thread, and in only one at a time.
    """

    def __init__(self, folder: Folder, cache_home: Path) -> None:
        self._folder = folder
        self._partials: dict[str, Partial] = {}  # by digest, for pending content that has been begun
        self._resumable: set[str] = set()  # the digests of those that were left in the staging folder
        self._batch: dict[int, Entry] = {}  # by id: the pending content that the workspace wants
        self._later: list[Entry] = []  # that which is left for further batches
        self._wants = Wants(())
        self._held: Mapping[int, Source] = {}
        self._rest: dict[int, Assembly] = {}
        self.pending: dict[str, tuple[Entry, ...]] = {}  # by digest
        self.copied: set[str] = set()  # the digests of what the folder has supplied itself
        self.staging = Staging(folder)
        self.bases = BasisFiles(cache_home)
        self.resumed_bytes = 0
        self.reused_bytes = 0

    @property
    def workspace(self) -> Workspace:
        return Workspace(
            self._wants, self._partial_of, self._held, self._rest, self._on_complete, self._take_whole
        )

    @property
    def has_further_batches(self) -> bool:
        return bool(self._later)

    def rename_partials(self, entries: Mapping[str, Entry]) -> None:
        """Take up partials that are named by another kind of digest than the catalogue has now.

        Each is opened first, so that one of a later format is refused and stays as it is.
        """
        for digest, entry in entries.items():
            opened = self._partials.pop(digest, None) or self.staging.open_partial(
                digest, entry.size, resume=True
            )
            opened.write_journal()
            self.staging.rename_partial(digest, entry.digest)

    def review(
        self,
        plan: Plan,
        deleted: Collection[str],
        installer: Installer,
        cache: HashCache,
        stop: threading.Event,
    ) -> None:
        """Hand over what is staged already or can be copied, and want the rest."""
        self._installer = installer
        self._cache = cache
        self.pending = dict(plan.lacking)
        self._set_aside_unwanted_partials(plan)
        content = plan.content_here(deleted) if self.pending else {}
        sources = NamesByContent(content).described(plan.local.scan.files.__getitem__)
        self._supply_from_folder(sources, stop)
        lacking = [entry for duplicates in self.pending.values() for entry in duplicates]
        _remove_unreliable(content, plan, lacking)
        self._held = sources if lacking else {}
        self.bases.find(lacking, plan, deleted)
        self._start_batches()
        if self._shortage():
            self.bases.look_for_zeros([entry for entry, *_ in self.pending.values()])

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

        self._wants = Wants(take_wants())
        self._batch = batch
        self._later = self._later[len(batch) :]
        self._rest = rest

    def check_room(self, copies: int = 1) -> None:
        """Raises `StuckError` if the disk cannot hold so many copies of what is left for a round."""
        if shortage := self._shortage(copies):
            needed, free = shortage
            raise StuckError(
                Cause.DISK_FULL,
                f"the disk of {self._folder.path} is too full: {needed:,} bytes are needed and "
                f"{free:,} are free; free some space and run the same command",
            )

    def reuse_chunks(self, lists: Sequence["Keys"]) -> None:
        """Want less, given the chunk lists of `bases.targets`."""
        self.bases.match(lists)
        self._start_batches()

    def copy_ahead(self, stop: threading.Event) -> None:
        """Copy reused spans during a round. This alone may run beside the thread that decodes."""
        for assembly in self._rest.values():
            with contextlib.suppress(ChangedError):
                assembly.copy_ahead(stop)

    def finish(self, zeros: Sequence[Want], stop: threading.Event) -> None:
        """After a round: fill in reused spans and runs of zeros, and conclude all that is then complete."""
        zero_spans = defaultdict(list)
        for content, start, end in zeros:
            zero_spans[content].append((start, end))
        for content in self._batch.keys() & {*self._rest, *zero_spans}:
            if (entry := self._batch[content]).digest in self.pending:
                partial = self._open_partial(entry)
                assembly = self._rest.get(content) or Assembly(partial, None)
                with contextlib.suppress(ChangedError):  # of the basis file; the next review looks again
                    reused_bytes = assembly.fill_in(zero_spans[content], stop)
                    if partial.complete and self._conclude(partial):
                        self.reused_bytes += reused_bytes
        files = len(self._batch)
        self._batch = {}
        self._wants = Wants(())
        self._rest = {}
        self.pending = dict(self.pending.items())  # a dict that has shrunk keeps its memory
        release_free_memory(files)

    def close(self) -> None:
        """Leave the partials for a later review or run to resume."""
        while self._partials:
            with contextlib.suppress(OSError):  # it then fetches a little more
                self._partials.popitem()[1].write_journal()
        self.staging.close()

    def _set_aside_unwanted_partials(self, plan: Plan) -> None:
        """Those of content that has left the library go."""
        if unwanted := self._partials.keys() - self.pending.keys():
            offered = {entry.digest for entry in plan.target.library.files.values()}
            for digest in unwanted:
                partial = self._partials.pop(digest)
                (partial.write_journal if digest in offered else partial.discard)()

    def _supply_from_folder(self, content: Mapping[int, Source], stop: threading.Event) -> None:
        """Conclude what is staged already or can be copied.

        Nothing is replaced before all is copied, so files that swap their names need no download.
        """
        if not self.pending:
            return
        left_behind = {name.partition(".")[0] for name in self.staging.names()}
        self._resumable = (left_behind & self.pending.keys()) - self._partials.keys()
        self.staging.distrust_memory(self._resumable)
        for digest, (entry, *_) in list(self.pending.items()):
            source = content.get(entry.id)
            if source or digest in left_behind or not entry.size:
                partial = self._open_partial(entry)
                if partial.complete:
                    self._conclude(partial)
                elif source and _copy(source, partial, stop):
                    self._conclude_copy(partial, source)

    def _conclude_copy(self, partial: Partial, source: Source) -> None:
        if partial.verify():
            self.copied.add(partial.digest)
            self.reused_bytes += partial.size * len(self.pending[partial.digest])
        else:  # the file has changed and kept its stamp, as one written by `mmap` does
            self._cache.forget(source.name)
        self._conclude(partial)

    def _start_batches(self) -> None:
        self._later = [duplicates[0] for duplicates in self.pending.values()]
        self.next_batch()

    def _missing_bytes(self, entry: Entry) -> Sequence[PlainWant]:
        """The ranges to ask for: those that are neither staged nor reused."""
        partial, reused = self._partials.get(entry.digest), self.bases.reused.get(entry.digest)
        if partial is None and reused is None:
            return [(entry.id, 0, entry.size)]
        staged, gaps = partial.final if partial else Spans(), reused.gaps() if reused else [(0, entry.size)]
        return [(entry.id, start, end) for gap in gaps for start, end in staged.gaps(*gap)]

    def _partial_of(self, content: int) -> Partial:
        return self._open_partial(self._batch[content])

    def _on_complete(self, content: int) -> None:
        # Rows for other clients may hold the rest of a content, so that stays staged until the round is over.
        if content not in self._rest:
            self._conclude(self._partial_of(content))

    def _take_whole(self, content: int, data: memoryview) -> bool:
        """A file that has come in one piece needs no `Partial`, which would take longer than the writing."""
        entry = self._batch[content]
        is_simple = entry.digest not in self._partials and len(self.pending.get(entry.digest, ())) == 1
        is_right = (
            is_simple and len(data) == entry.size and self._cache.algorithm.of_bytes(data) == entry.digest
        )
        if is_right and self._installer.add_whole(entry, data):
            del self.pending[entry.digest]
            return True
        return False

    def _open_partial(self, entry: Entry) -> Partial:
        if entry.digest not in self._partials:
            partial = self.staging.open_partial(
                entry.digest, entry.size, resume=entry.digest in self._resumable
            )
            self._partials[entry.digest] = partial
            self.resumed_bytes += sum(end - start for start, end in partial.final.within(0, entry.size))
        return self._partials[entry.digest]

    def _conclude(self, partial: Partial) -> bool:
        """Verify a complete partial and hand it over. If it is wrong, it starts again from nothing."""
        if not partial.verify():
            name = printable(self.pending[partial.digest][0].name)
            log.warning("%s arrived with the wrong hash, and is fetched again", name)
            partial.discard()
            self.bases.on_wrong_hash(partial.digest)
            return False
        partial.complete_journal()
        del self._partials[partial.digest]
        self._installer.add_download(self.pending.pop(partial.digest))
        return True

    def _shortage(self, copies: int = 1) -> tuple[int, int] | None:
        """The bytes that are needed and those that are free, if the disk is too full for the round."""
        later = (want for entry in self._later for want in self._missing_bytes(entry))
        needed = copies * self._wants.total_bytes() + Wants(later).total_bytes()
        needed += sum(reused.copied_bytes for reused in self.bases.reused.values())
        free = self._folder.free_bytes()
        if free is None or needed <= free or needed <= free + self.staging.used_bytes():
            return None
        return needed, free


def _remove_unreliable(content: dict[int, str], plan: Plan, lacking: Sequence[Entry]) -> None:
    """A file that is about to be replaced is no side information, and nor is one that could not be copied."""
    replaced = plan.changes.keys() - set(plan.retouched) if content else set()
    for each in list(compress(content, map(replaced.__contains__, content.values()))):
        del content[each]
    for entry in lacking if content else ():
        content.pop(entry.id, None)


def _copy(source: Source, partial: Partial, stop: threading.Event) -> bool:
    """Fill a partial from a file that has the same content. False if that file changes."""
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
    return True
