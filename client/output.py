"""`get --output`: one file of the library goes to a file, a block device or a stream.

A file is staged and named by the writer of every `get`. A device and a stream can be neither staged nor
renamed, so each has a job of its own, which takes part in rounds like any other.
"""

import asyncio
import contextlib
import errno
import logging
import os
import stat
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NoReturn, TypeVar

from msgspec.structs import replace

from hushcast import stages
from hushcast.client import legacy
from hushcast.client.connection import Connection
from hushcast.client.download import REMOVED, Download, delivery_of, only_name
from hushcast.client.fetching import Fetcher
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.target import Target
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import UNAVAILABLE, Delivery, Outcome, Status
from hushcast.client.storage.device import Device
from hushcast.client.storage.direct_job import DirectJob
from hushcast.client.storage.restore_job import RestoreJob
from hushcast.client.storage.stream import Stream
from hushcast.client.storage.stream_job import StreamJob
from hushcast.client.updating import Updater
from hushcast.concurrency import call_in_thread, closing_in_thread, in_thread, supervise
from hushcast.content.sections import SectionHashes
from hushcast.content.sources import LARGEST_CHUNKED_BYTES
from hushcast.errors import InputError, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, is_safe

if TYPE_CHECKING:
    from hushcast.client.storage.in_place import Comparison

log = logging.getLogger("hushcast")

_STDOUT = 1
_DEVICES = Path("/dev")
_POLL_SECONDS = 0.1
_NEVER_ARRIVED = "it changed on the server or arrived wrong at every try; try again later"
_Job = TypeVar("_Job", bound=DirectJob)


def is_stdout(output: str | os.PathLike[str]) -> bool:
    """Whether this is `-`, or another name of standard output, such as `/dev/stdout`."""
    if output == "-":
        return True
    with contextlib.suppress(OSError):
        status = os.stat(output)
        is_special = stat.S_ISBLK(status.st_mode) or os.path.samestat(status, os.stat(os.devnull))
        return not is_special and os.path.samestat(status, os.fstat(_STDOUT))
    return False


async def fetch_to(output: str | os.PathLike[str], download: Download) -> Delivery:
    """Fetch the download's one name to this place, and not into its folder."""
    if is_stdout(output):
        with _naming_errors("standard output"):
            sys.stdout.flush()  # what the caller has printed comes first
            return await _stream(os.dup(_STDOUT), "standard output", download)
    path = Path(output)
    with _naming_errors(path):
        mode = _mode_of(path)
        if stat.S_ISBLK(mode):
            return await _restore(path, download)
        if stat.S_ISFIFO(mode) or (mode and path.samefile(os.devnull)):
            return await _stream(await _open_stream(path), path, download)
        if stat.S_ISDIR(mode) or os.fspath(output).endswith("/"):
            _refuse(path, "it is a folder; name a file in it, or pass --into")
        if mode and not stat.S_ISREG(mode):
            _refuse(path, "it is not a file, a block device or a pipe; redirect --output - to it")
        file = _place_for_file(path)
    return await replace(download, into=file.parent, saved_as=file.name).run()


def _mode_of(path: Path) -> int:
    """That of what the path leads to, or 0 if nothing has that name."""
    try:
        return path.stat().st_mode
    except FileNotFoundError:
        if path.is_symlink():
            _refuse(path, "it is a link that leads nowhere; check the path")
        return 0


def _place_for_file(path: Path) -> Path:
    file = path.resolve()
    folder = next(each for each in file.parents if each.exists())
    # A misspelt device would become a file in memory, and the disk would stay as it is.
    if (
        not file.exists()
        and folder.is_relative_to(_DEVICES)
        and folder.stat().st_dev == _DEVICES.stat().st_dev
    ):
        _refuse(path, "there is no such device; lsblk lists them")
    if not is_safe(os.fsencode(file.name)):
        _refuse(path, "that name is reserved for hushcast; choose another")
    if not os.access(folder, os.W_OK | os.X_OK, effective_ids=True):
        _refuse(path, "its folder is read-only; make that writable, or choose another")
    return file


async def _open_stream(path: Path) -> int:
    """A named pipe opens only once it has a reader."""
    while True:
        try:
            return os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
        stages.announce("waiting for a reader of the pipe")
        await asyncio.sleep(_POLL_SECONDS)


async def _restore(path: Path, download: Download) -> Delivery:
    if not download.overwrite:
        _refuse(path, "it is a block device; to replace all that it holds, pass --overwrite")
    async with closing_in_thread(Device(path)) as device:
        await call_in_thread(device.open)
        run = _Restore(download, device)
        outcome = await with_connection(download.ticket, download.retry, run.fetch)
        if device.has_changed and not outcome.error:
            await call_in_thread(device.read_partition_table)
    return delivery_of((outcome,), run.stats, reused_bytes=run.job.reused_bytes if run.job else 0)


async def _stream(descriptor: int, name: Path | str, download: Download) -> Delivery:
    with contextlib.closing(Stream(descriptor)) as stream:
        if os.isatty(descriptor):
            _refuse(name, "it is a terminal; redirect it, or pipe it to cat")
        run = _Streaming(download, stream)
        fetching = with_connection(download.ticket, download.retry, run.fetch)
        outcome = await supervise(fetching, stream.watch())
        if run.job and not outcome.error:
            with ThreadPoolExecutor(1) as thread:  # its own, since the reader may keep it for long
                await in_thread(run.job.write_out, thread)
            await call_in_thread(stream.flush)
    return delivery_of((outcome,), run.stats)


class _FailedError(Exception):
    """The file cannot be delivered. The message has the cause and the cure."""


class _Run(ABC, Generic[_Job]):
    """What a download to a device or a stream keeps across its tries and connections."""

    def __init__(self, download: Download) -> None:
        self._download = download
        self._updater = Updater(download, Policy(is_mirror=False))
        self._name: str | None = None  # in the library, once it has been found there
        self._size = 0
        self.job: _Job | None = None
        self.stats = TransferStats()

    async def fetch(self, connection: Connection) -> Outcome:
        connection.refuse_if_strict("a device or a pipe", "it would take rounds that show the file's size")
        if self._download.alone:
            legacy.require_alone(connection.features)
        fetcher = Fetcher(self._download, connection, self.stats)
        async with fetcher.listening:
            try:
                outcome = await self._keep_trying(connection, fetcher)
            except _FailedError as error:
                outcome = Outcome(self._name or "", self._size, "", "failed", f"{error}{self._damage()}")
        connection.confirm(intact=not outcome.error)
        return outcome

    async def _keep_trying(self, connection: Connection, fetcher: Fetcher) -> Outcome:
        """What has changed or was forged is asked for again, a few times for each round."""
        tries = 0
        while tries <= limits.RETRIES:
            await fetcher.listening.aclose()
            target = await self._updater.choose(connection)
            entry = self._entry_in(target)
            if self.job is None or self.job.entry.digest != entry.digest:
                self.job = await self._start(connection, entry)
            if job := self.job:
                job.entry = entry
                job.next_batch()
                batch = job.batch
                await fetcher.fetch(job, target, None)
                if job.complete and (status := await self._conclude(job)):
                    return Outcome(entry.name, entry.size, job.sha256, status)
                if job.batch != batch:
                    tries = 0
            tries += 1
        raise _FailedError(self._why_not())

    def _entry_in(self, target: Target) -> Entry:
        if target.unmatched:
            if self._name:
                raise _FailedError(REMOVED)
            raise InputError(target.no_match_error(target.unmatched[0]))
        self._name = only_name(target)
        if node := target.nodes.get(self._name):
            raise _FailedError(UNAVAILABLE[node.kind].message)
        self._size = target.files[self._name].size
        return target.files[self._name]

    @abstractmethod
    async def _start(self, connection: Connection, entry: Entry) -> _Job | None:
        """None if the file has just changed on the server."""

    @abstractmethod
    async def _conclude(self, job: _Job) -> Status | None:
        """Verify a complete job. None if another try may help."""

    @abstractmethod
    def _damage(self) -> str:
        """What to add to the message of a failure."""

    def _why_not(self) -> str:
        return _NEVER_ARRIVED


class _Restore(_Run[RestoreJob]):
    """If the library's image changes meanwhile, the device is compared with the new one."""

    def __init__(self, download: Download, device: Device) -> None:
        super().__init__(download)
        self._device = device
        self._was_wrong = False  # when it was last read back

    async def _start(self, connection: Connection, entry: Entry) -> RestoreJob | None:
        self._device.require_room(entry.size)
        make_job = partial(RestoreJob, entry, self._device, with_sha256=self._download.gives_sha256)
        # Two chunks may have the same key, so after a wrong hash they are not trusted.
        by_chunks = connection.features.chunks and entry.size <= LARGEST_CHUNKED_BYTES and not self._was_wrong
        if not entry.size:
            return make_job(None)
        if not (by_chunks or connection.features.sections):
            log.warning("the server is too old to compare the image with the device, so all of it is fetched")
            return make_job(None)
        stages.announce("waiting for the image's hashes")
        comparison = await self._compare(connection, entry, by_chunks)
        return await call_in_thread(make_job, comparison) if comparison else None

    async def _compare(self, connection: Connection, entry: Entry, by_chunks: bool) -> "Comparison | None":
        [keys] = await connection.compare([entry], sections=not by_chunks)
        from hushcast.client.storage.in_place import compare_chunks, compare_sections  # which loads numpy

        if not len(keys):
            return None
        if by_chunks:
            return await in_thread(partial(compare_chunks, self._device, keys, entry.size))
        return await in_thread(
            partial(compare_sections, self._device, SectionHashes(keys.tobytes()), entry.size)
        )

    async def _conclude(self, job: RestoreJob) -> Status | None:
        self._was_wrong = not await in_thread(job.verify)
        if self._was_wrong:
            log.warning("%s reads back with the wrong hash", printable(str(self._device.path)))
            self.job = None
            return None
        return "delivered" if self._device.has_changed else "present"

    def _damage(self) -> str:
        return f"; {self._device.path} is only partly restored" if self._device.has_changed else ""

    def _why_not(self) -> str:
        return "it read back wrong at every try; check the disk" if self._was_wrong else _NEVER_ARRIVED


class _Streaming(_Run[StreamJob]):
    """Once a byte has been written, only that version of the file will do."""

    def __init__(self, download: Download, stream: Stream) -> None:
        super().__init__(replace(download, on_progress=None))  # which would count each window from nothing
        self._on_progress = download.on_progress
        self._stream = stream

    async def _start(self, connection: Connection, entry: Entry) -> StreamJob | None:
        legacy.require_sections(connection.features)
        if self._stream.written_bytes:
            raise _FailedError("it changed on the server meanwhile; run the same command again")
        stages.announce("waiting for the file's hashes")
        [keys] = await connection.compare([entry], sections=True)
        if entry.size and not len(keys):
            return None
        loop = asyncio.get_running_loop()

        def on_written(done: int) -> None:
            if self._on_progress:
                loop.call_soon_threadsafe(self._on_progress, done, entry.size)

        hashes = SectionHashes(keys.tobytes())
        return StreamJob(entry, self._stream, hashes, on_written, with_sha256=self._download.gives_sha256)

    async def _conclude(self, job: StreamJob) -> Status | None:
        if not job.has_right_digest:
            raise _FailedError("it has another hash than the server's catalogue gives; try again later")
        return "delivered"

    def _damage(self) -> str:
        written = self._stream.written_bytes
        return f"; the output ends after {written:,} bytes" if written else ""


@contextlib.contextmanager
def _naming_errors(output: Path | str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cure = "; check the disk, and run the same command again" if error.errno == errno.EIO else ""
        _refuse(output, f"{error.strerror or error}{cure}")


def _refuse(output: Path | str, reason: str) -> NoReturn:
    raise InputError(f"cannot write to {output}: {reason}") from None
