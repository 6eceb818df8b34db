"""Hashes the files of a folder, and remembers the hashes so that a file at rest is read only once.

A file's *record* is its stamp, and then its hash. The cache is stored as msgpack:
`[2, [[names, records], ...]]`, with a NUL between the names and nothing between the records. Version 1 is
`[1, [[name, stamp, hash], ...]]`. Each algorithm has a file of its own.
"""

import contextlib
import logging
import math
import os
import struct
import threading
from binascii import unhexlify
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import filterfalse, islice
from pathlib import Path

import msgpack
import msgspec

from hushcast import stages
from hushcast.content.descriptors import reusing_folders
from hushcast.content.digests import HASH_BYTES, Algorithm
from hushcast.content.flushing import drop_cached_bytes, flush_files
from hushcast.content.safe_writes import write_private
from hushcast.content.sources import ChangedError, Source
from hushcast.content.stamps import STAMP_BYTES, Stamp, StampFields, make_stamp, size_of, stamp_in
from hushcast.errors import describe, printable

log = logging.getLogger("hushcast")

VERSION = 2
_RECORD_BYTES = STAMP_BYTES + HASH_BYTES
_HEX_DIGITS = slice(-2 * HASH_BYTES, None)  # of a digest, after its prefix
_PAGE_RECORDS = 4096  # so that a large cache is never in memory twice
_PARALLEL_BYTES = 1 << 22  # smaller files hash faster in one thread than in several
_MOST_THREADS = 4
_WORK_BYTES_PER_FILE = 1 << 15  # opening a file takes as long as hashing so many bytes
_WORK_BYTES_PER_RECORD = 1 << 8  # saving a record takes as long as hashing so many bytes


class HashCache:
    """Knows a file's digest for as long as the file keeps its stamp. Losing the cache costs only time.

    `hash_files` may run in other threads, beside any method. Only one thread at a time may flush or save.
    """

    def __init__(self, path: Path, algorithm: Algorithm, flush_below: Path | None = None) -> None:
        """With `flush_below`, the folder of the files, no hash is saved before its file is on the disk.

        After a power cut, a file may otherwise have its stamp, and zeros in place of its bytes.
        """
        self.algorithm = algorithm
        self.revision = 0  # grows whenever it learns a digest
        self._path = path.with_name(path.name + algorithm.cache_suffix)
        self._flush_below = flush_below
        self._remembering = threading.Lock()
        self._unflushed: list[str] = []  # the files that have been hashed since the last flush
        self._records: dict[str, bytes] = {}
        self._unsaved_work_bytes = 0
        with contextlib.suppress(OSError, ValueError, RecursionError, struct.error, msgspec.MsgspecError):
            self._records = _read_records(self._path.read_bytes())

    def remember(self, name: str, stamp: Stamp, digest: str, *, is_flushed: bool = False) -> None:
        with self._remembering:
            self._records[name] = stamp + unhexlify(digest[_HEX_DIGITS])
            if self._flush_below and not is_flushed:
                self._unflushed.append(name)
        self.revision += 1
        self._unsaved_work_bytes += _WORK_BYTES_PER_FILE + size_of(stamp)

    def record_of(self, name: str, stamp: Stamp) -> bytes | None:
        record = self._records.get(name)
        return record if record and record.startswith(stamp) else None

    def hash_of(self, name: str, stamp: Stamp) -> str | None:
        record = self.record_of(name, stamp)
        return self.algorithm.to_text(record[STAMP_BYTES:]) if record else None

    def shows(self, name: str, stamp: Stamp, digest: str) -> bool:
        """Whether a file with this stamp is known to have this digest."""
        return self._records.get(name) == stamp + unhexlify(digest[_HEX_DIGITS])

    def hashed_stamp(self, name: str) -> Stamp | None:
        """That of the file when it was hashed."""
        record = self._records.get(name)
        return stamp_in(record) if record else None

    def forget(self, name: str) -> None:
        if self._records.pop(name, None):
            self._unsaved_work_bytes += _WORK_BYTES_PER_FILE

    def forget_all_but(self, names: Collection[str]) -> None:
        """This only keeps the cache small, so it is skipped unless there are more records than names."""
        if len(self._records) <= len(names):
            return
        for name in list(filterfalse(names.__contains__, list(self._records))):
            self.forget(name)

    def hash_files(self, files: Mapping[str, Source], stop: threading.Event) -> dict[str, ChangedError]:
        """Read those of the files whose hash is not known. Returns, by name, why some have none."""
        failures = {}

        def hash_file(name: str) -> None:
            source = files[name]
            try:
                if not stop.is_set():
                    self.remember(name, source.stamp, source.digest(self.algorithm, stop))
            except ChangedError as error:
                failures[name] = error

        unknown = [name for name, source in files.items() if not self.record_of(name, source.stamp)]
        large = {name for name in unknown if files[name].size >= _PARALLEL_BYTES}
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool, reusing_folders():
            results = [pool.submit(hash_file, name) for name in unknown if name in large]
            for name in stages.counting("hashing", unknown):
                if name not in large:
                    hash_file(name)
        for result in results:
            result.result()
        return failures

    def flush(self) -> list[str]:
        """Flush the files that have been hashed since the last call. Returns them if that has failed.

        Their hashes are then forgotten, and hashing them again reads what is really on the disk.
        """
        with self._remembering:
            names, self._unflushed = self._unflushed, []
        return self._flush(names)

    def save_if_worthwhile(self) -> list[str]:
        """Saving writes all records. After a small change, it is cheaper to risk hashing that again."""
        return self.save() if self._unsaved_work_bytes >= _WORK_BYTES_PER_RECORD * len(self._records) else []

    def save(self) -> list[str]:
        """It does a `flush` first, and returns the same."""
        if not self._unsaved_work_bytes:
            return []
        with self._remembering:
            records, names = self._records.copy(), self._unflushed
            self._unflushed, self._unsaved_work_bytes = [], 0
        failed = self._flush(names)
        for name in failed:
            records.pop(name, None)
        try:
            write_private(self._path, _write_records(records), durable=False)
        except OSError as error:
            log.debug("hashes are not cached: %s", describe(error))
        return failed

    def _flush(self, names: list[str]) -> list[str]:
        if not (names and self._flush_below):
            return []
        try:
            flush_files(self._flush_below, names)
        except OSError as error:
            log.warning("cannot flush the files in %s: %s", printable(str(self._flush_below)), error.strerror)
            for name in names:
                drop_cached_bytes(self._flush_below, name)
                self.forget(name)
            return names
        return []


def _write_records(records: Mapping[str, bytes]) -> Iterator[bytes]:
    packer, names, values = msgpack.Packer(), iter(records), iter(records.values())
    pages = math.ceil(len(records) / _PAGE_RECORDS)
    yield packer.pack_array_header(2) + packer.pack(VERSION) + packer.pack_array_header(pages)
    for _ in range(pages):
        joined_names = os.fsencode("\0".join(islice(names, _PAGE_RECORDS)))
        yield packer.pack((joined_names, b"".join(islice(values, _PAGE_RECORDS))))


def _read_records(stored: bytes) -> dict[str, bytes]:
    version, body = msgspec.msgpack.decode(stored, type=tuple[int, msgspec.Raw])
    if version == 1:
        lines = msgspec.msgpack.decode(body, type=list[tuple[bytes, StampFields, bytes]])
        return {
            os.fsdecode(name): make_stamp(*fields) + raw
            for name, fields, raw in lines
            if len(raw) == HASH_BYTES
        }
    records: dict[str, bytes] = {}
    for page in msgspec.msgpack.decode(body, type=list[msgspec.Raw]) if version == VERSION else ():
        names, joined = msgspec.msgpack.decode(page, type=tuple[bytes, bytes])
        values = struct.unpack(f"{_RECORD_BYTES}s" * (len(joined) // _RECORD_BYTES), joined)
        records.update(zip(os.fsdecode(names).split("\0"), values, strict=True))
    return records
