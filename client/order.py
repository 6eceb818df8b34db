"""The files that a client has asked for, from the first look at her folder until each is in place."""

import dataclasses
import logging
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hushcast.client import holdings
from hushcast.client.partial import Partial
from hushcast.client.store import Store, explain
from hushcast.errors import HushcastError, InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.folders import ChangedError, Source
from hushcast.protocol.messages import Want

log = logging.getLogger("hushcast")

Status = Literal["delivered", "present", "copied", "failed"]
_CHUNK = 1 << 20


@dataclass(frozen=True)
class Outcome:
    """What became of one file. It was `copied` if the client had its content under another name."""

    name: str
    size: int
    sha256: str
    status: Status
    error: str | None = None


@dataclass(frozen=True)
class Delivery:
    """What `get` did. `fallback` says why the private channel stood in for the multicast, if it did."""

    files: tuple[Outcome, ...]
    rows_read: int
    max_rows_read: int
    received_bytes: int
    resumed_bytes: int
    dropped_datagrams: int
    fallback: str | None

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


class IncompleteError(HushcastError):
    """Some files could not be delivered. The others are in place; `delivery` lists both."""

    def __init__(self, delivery: Delivery) -> None:
        first, *others = (file for file in delivery.files if file.status == "failed")
        super().__init__(f"{first.name}: {first.error}" + (f" ({len(others)} more failed)" if others else ""))
        self.delivery = delivery


class Order:
    """Touches the disk, so it runs in a thread, but in only one at a time."""

    def __init__(self, store: Store, cache_home: Path) -> None:
        self._store = store
        self._cache = holdings.cache_for(store.folder, cache_home)
        self._partials: dict[str, Partial] = {}  # by SHA-256
        self._names: dict[str, list[Entry]] = {}  # likewise: those not in place yet
        self.outcomes: dict[str, Outcome] = {}  # by name
        self.wanted: dict[int, Partial] = {}  # by id
        self.held: dict[int, Source] = {}  # by id
        self.resumed_bytes = 0

    def review(
        self, catalogue: Sequence[Entry], chosen: Sequence[Entry], stop: threading.Event
    ) -> list[Want]:
        """Look at the folder, settle what needs no server, and return the bytes still to ask for."""
        hashes, sources = holdings.survey(self._store.folder, catalogue, self._cache, stop)
        if stop.is_set():
            return []
        self._names = defaultdict(list)
        before, self.outcomes = self.outcomes, {}
        for entry in chosen:
            if hashes.get(entry.name) == entry.sha256:
                earlier = before.get(entry.name)
                self._settle(entry, earlier.status if earlier and not earlier.error else "present")
            elif obstacle := self._store.obstacle(entry.name):
                self._settle(entry, "failed", obstacle)
            else:
                self._settle(
                    entry, "failed", "it changed on the server or here at every try; try again later"
                )
                self._names[entry.sha256].append(entry)
        # A file that is about to be overwritten cannot be relied on during the round.
        doomed = {entry.name for entries in self._names.values() for entry in entries}
        own = {sha256: sources[name] for name, sha256 in hashes.items() if name not in doomed}
        for sha256 in self._partials.keys() - {entry.sha256 for entry in catalogue}:
            self._partials.pop(sha256).discard()

        self.wanted = {}
        for sha256, (entry, *_) in list(self._names.items()):
            if sha256 not in self._partials:
                partial = self._partials[sha256] = self._store.partial(entry)
                self.resumed_bytes += sum(end - start for start, end in partial.final.within(0, entry.size))
            partial = self._partials[sha256]
            copied = sha256 in own and self._copy(own[sha256], partial, stop)
            if not (partial.complete and self.conclude(partial, "copied" if copied else "delivered")):
                self.wanted[entry.id] = partial
        self.held = {
            entry.id: own[entry.sha256]
            for entry in catalogue
            if entry.sha256 in own and entry.size and entry.id not in self.wanted
        }
        wants = [
            Want(file, *gap) for file, each in self.wanted.items() for gap in each.final.gaps(0, each.size)
        ]
        self._check_room(wants)
        return wants

    @property
    def open(self) -> bool:
        """Whether anything that could be fetched is still missing."""
        return bool(self._names)

    def conclude(self, partial: Partial, status: Status = "delivered") -> bool:
        """Verify a complete partial and give it its names. If it is wrong, it starts again from nothing."""
        if not partial.verify():
            name = printable(self._names[partial.sha256][0].name)
            log.warning("%s arrived with the wrong SHA-256, and is fetched again", name)
            partial.discard()
            return False
        entries = self._names.pop(partial.sha256)
        for entry in entries:
            try:
                stamp = self._store.place(partial, entry, keep=entry is not entries[-1])
            except OSError as error:
                self._settle(entry, "failed", explain(error))
                if entry is entries[-1]:
                    partial.note(0, partial.size)  # so that the next run need not fetch it
                    return True
            else:
                self._cache.note(entry.name, stamp, entry.sha256)
                self._settle(entry, status)
        self._partials.pop(partial.sha256).discard()
        return True

    def close(self) -> None:
        self._cache.save()

    def _settle(self, entry: Entry, status: Status, error: str | None = None) -> None:
        self.outcomes[entry.name] = Outcome(entry.name, entry.size, entry.sha256, status, error)

    @staticmethod
    def _copy(source: Source, partial: Partial, stop: threading.Event) -> bool:
        buffer = memoryview(bytearray(min(_CHUNK, partial.size)))
        try:
            for offset in range(0, partial.size, _CHUNK):
                if stop.is_set():
                    return False
                chunk = buffer[: partial.size - offset]
                source.read(offset, chunk)
                partial.write(offset, chunk)
                partial.finalise(offset, chunk)
        except ChangedError:
            return False
        return partial.size > 0

    def _check_room(self, wants: list[Want]) -> None:
        if len(wants) > limits.WANTS:
            raise InputError(f"one request takes at most {limits.WANTS:,} files; fetch a folder at a time")
        needed, free = sum(end - start for _, start, end in wants), self._store.free_bytes()
        if free is not None and needed > free and needed > free + self._store.staged_bytes():
            raise InputError(
                f"the disk of {self._store.folder} is too full: {needed:,} bytes are needed and "
                f"{free:,} are free; free some space and run the same command"
            )
