"""The library's files in little memory, and the catalogue that is made of them when a client asks."""

import os
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, overload

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from hushcast.content.digests import Algorithm
from hushcast.content.layers import flat
from hushcast.content.stamps import STAMP_BYTES, fields_of, size_of
from hushcast.errors import ProtocolError
from hushcast.protocol.catalogue import PAGE_ENTRIES, Entry, write_pages
from hushcast.protocol.changes import entry_hashes, short_hashes
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import deflate

_DIGEST = np.dtype("<u8")
_MOST_CHANGED_SHARE = 1 / 16  # of the names; after more changes, the table is made anew


class File(Struct, frozen=True, gc=False):
    """A file's content id, and its record, which it shares with the hash cache."""

    id: int
    record: bytes

    @property
    def content_hash(self) -> bytes:
        return self.record[STAMP_BYTES:]

    @property
    def size(self) -> int:
        return size_of(self.record)

    def as_entry(self, name: str, algorithm: Algorithm) -> Entry:
        size, mtime_ns, _, _, executable = fields_of(self.record)
        return Entry(self.id, name, size, mtime_ns, executable, algorithm.to_text(self.record[STAMP_BYTES:]))


class _Table(NamedTuple):
    """A row for each file, in the order of the names' bytes. `protocol/changes.py` explains the hashes."""

    names: NDArray[np.object_]
    numbers: NDArray[np.uint64]  # the id, the hash of the name, and the hash of the entry


class Entries(Sequence[Entry]):
    """The catalogue of some files, sorted by name."""

    def __init__(self, files: Mapping[str, File], algorithm: Algorithm) -> None:
        self._files = files
        self._algorithm = algorithm
        self._table: _Table | None = None  # once someone has needed it
        self._outdated: frozenset[str] = frozenset()  # the names that have changed since it was made

    def __len__(self) -> int:
        return len(self._files)

    @overload
    def __getitem__(self, place: int) -> Entry: ...

    @overload
    def __getitem__(self, place: slice) -> list[Entry]: ...

    def __getitem__(self, place: int | slice) -> Entry | list[Entry]:
        if isinstance(place, slice):
            return list(map(self._entry, self._names[place]))
        return self._entry(self._names[place])

    def __iter__(self) -> Iterator[Entry]:
        return map(self._entry, self._names)

    def take_over(self, earlier: "Entries", changed: Collection[str]) -> None:
        """Begin with the table of an earlier catalogue, so that only the `changed` entries are hashed."""
        outdated = earlier._outdated  # first, since another thread may be bringing that table up to date
        if earlier._table and len(outdated) + len(changed) <= _MOST_CHANGED_SHARE * len(self):
            self._table = earlier._table
            self._outdated = outdated.union(changed)

    def hash_sum(self) -> int:
        """The sum of the entries' hashes."""
        return int(sum(self._current_table().numbers[:, 2].tolist()))

    def pages_for(self, cached: bytes) -> list[Page]:
        """The answer to a client whose copy has these digests of its buckets."""
        if len(cached) % _DIGEST.itemsize:
            raise ProtocolError("the digests of the cached catalogue are cut short")
        theirs = np.frombuffer(cached, _DIGEST)
        table = self._current_table()
        ids, name_hashes, hashes = table.numbers.T
        buckets = (name_hashes % len(theirs)).astype(np.intp)
        ours = np.zeros(len(theirs), np.uint64)
        np.add.at(ours, buckets, hashes)
        is_same = ours == theirs
        is_kept = is_same[buckets]
        *pages, last = write_pages(list(map(self._entry, table.names[~is_kept])))
        kept = np.packbits(is_same, bitorder="little").tobytes().rstrip(b"\0")
        steps = np.diff(ids[is_kept].astype(np.int64), prepend=0)
        return [*pages, replace(last, kept=kept, kept_ids=deflate(steps.tolist()))]

    def _current_table(self) -> _Table:
        if self._table is None:
            self._table = self._rows_of(self._names)
        elif self._outdated:
            names, numbers = self._table
            places = {name: _place_of(name, names) for name in self._outdated}
            old = [place for name, place in places.items() if place < len(names) and names[place] == name]
            names = np.delete(names, old)
            numbers = np.delete(numbers, old, axis=0)
            new = self._rows_of([name for name in self._outdated if name in self._files])
            before = [_place_of(name, names) for name in new.names]
            self._table = _Table(
                np.insert(names, before, new.names), np.insert(numbers, before, new.numbers, 0)
            )
            self._outdated = frozenset()
        return self._table

    def _rows_of(self, names: list[str]) -> _Table:
        names = sorted(names, key=None if all(map(str.isascii, names)) else os.fsencode)
        numbers = np.empty((len(names), 3), np.uint64)
        for start in range(0, len(names), PAGE_ENTRIES):
            some = names[start : start + PAGE_ENTRIES]
            entries = list(map(self._entry, some))
            columns = [entry.id for entry in entries], short_hashes(some), entry_hashes(entries)
            numbers[start : start + PAGE_ENTRIES] = np.array(columns, np.uint64).T
        return _Table(np.array(names, object), numbers)

    def _entry(self, name: str) -> Entry:
        return self._files[name].as_entry(name, self._algorithm)

    @cached_property
    def _names(self) -> list[str]:
        return sorted(flat(self._files))


def _place_of(name: str, names: NDArray[np.object_]) -> int:
    return bisect_left(names, os.fsencode(name), key=os.fsencode)
