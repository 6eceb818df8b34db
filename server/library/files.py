"""The library's files in little memory, and a catalogue that makes their entries when asked."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import overload

from msgspec import Struct

from hushcast.content.digests import Algorithm
from hushcast.content.layers import flat
from hushcast.content.stamps import STAMP_BYTES, fields_of, size_of
from hushcast.protocol.catalogue import Entry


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


class Entries(Sequence[Entry]):
    """The catalogue of some files, sorted by name."""

    def __init__(self, files: Mapping[str, File], algorithm: Algorithm) -> None:
        self._files = files
        self._algorithm = algorithm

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

    def _entry(self, name: str) -> Entry:
        return self._files[name].as_entry(name, self._algorithm)

    @cached_property
    def _names(self) -> list[str]:
        return sorted(flat(self._files))
