"""The library's files in little memory, and a catalogue that makes their entries when asked."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import overload

from msgspec import Struct

from hushcast.content.digests import Algorithm
from hushcast.content.layers import flat
from hushcast.content.sources import STAMP_BYTES, Stamp
from hushcast.protocol.catalogue import Entry


class File(Struct, frozen=True, gc=False):
    """A file's content id, and its record, which it shares with the hash cache."""

    id: int
    record: bytes

    @property
    def content_hash(self) -> bytes:
        return self.record[STAMP_BYTES:]

    def as_entry(self, name: str, algorithm: Algorithm) -> Entry:
        stamp, digest = Stamp.unpack(self.record), algorithm.to_text(self.record[STAMP_BYTES:])
        return Entry(self.id, name, stamp.size, stamp.mtime_ns, stamp.executable, digest)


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
