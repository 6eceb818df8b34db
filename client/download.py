"""One run of `get`: lock the folder, connect, see what it lacks, ask for that, receive it, and confirm."""

import asyncio
import contextlib
import os
from collections import ChainMap
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Self

from msgspec import Struct, field

from hushcast import stages
from hushcast.client import legacy, sha256s
from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.choosing import Choice, Chooser
from hushcast.client.connection import Connection, State
from hushcast.client.receiving.decoder import Decoder
from hushcast.client.receiving.receiver import BUFFER_BYTES, Receiver
from hushcast.client.receiving.transfer import OnProgress, Transfer, TransferStats
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import Delivery, IncompleteError, StuckError
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.folder import Folder, failure_of
from hushcast.client.storage.holdings import HashCaches
from hushcast.client.storage.installing import Installer
from hushcast.concurrency import closing_in_thread, in_thread, run_both, supervise
from hushcast.errors import describe
from hushcast.interfaces import USUAL_MTU, Interface, interface_named
from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.protocol.bitmaps import from_mask, to_mask
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.tickets import Ticket, parse_ticket
from hushcast.xdg import cache_home

ChooseFiles = Callable[[Connection], Awaitable[Choice]]


class Download(Struct, frozen=True):
    """Some files to fetch into a folder. `get` describes the fields; experiments add an observer."""

    names: Sequence[str]
    into: Path
    ticket: Ticket
    interface: Interface | None = None
    overwrite: bool = False
    sync: bool = False
    alone: bool = False
    leave_early: bool = False
    retry: float | None = None
    receive_buffer: int = BUFFER_BYTES
    on_progress: OnProgress | None = None
    observer: Observer | None = None
    gives_sha256: bool = False  # otherwise the outcomes may have none
    cache: Path = field(default_factory=cache_home)

    @classmethod
    def from_arguments(
        cls,
        names: str | Sequence[str],
        into: str | os.PathLike[str],
        ticket: str,
        server: str | None,
        interface: str | None,
        alone: bool,
        leave_early: bool,
    ) -> Self:
        """From those that `get`, `sync` and `follow` all take. Raises `InputError` if one is not usable."""
        return cls(
            [names] if isinstance(names, str) else names,
            Path(into),
            parse_ticket(ticket).moved_to(server),
            interface=interface_named(interface) if interface else None,
            alone=alone,
            leave_early=leave_early,
        )

    async def run(self) -> Delivery:
        stats, told_sha256s = TransferStats(), dict[str, str]()
        async with locked_folder(self.into) as folder:
            installer = Installer(folder, overwrite=self.overwrite, sync=self.sync)
            caches = HashCaches(self.into, self.cache)
            async with (
                closing_in_thread(caches),
                closing_in_thread(DownloadJob(folder, caches, installer)) as job,
            ):
                chooser = Chooser(self.names, CatalogueCache(self.cache, self.ticket), job)

                async def fetch(connection: Connection) -> None:
                    connection.will_ask_for_sha256 = self.gives_sha256
                    async with self.running_job(job, stats, chooser.choose, connection):
                        is_intact = not any(outcome.error for outcome in job.outcomes())
                    if self.gives_sha256:
                        told_sha256s.update(await sha256s.ask_server(connection, job.chosen, job.outcomes()))
                    connection.confirm(intact=is_intact)

                await with_connection(self.ticket, self.retry, fetch)
        files = job.outcomes()
        if self.gives_sha256:
            files = await in_thread(partial(sha256s.fill_in, files, told_sha256s, self.into, self.cache))
        delivery = stats.as_delivery(files, chooser.left_out, job.resumed_bytes, job.reused_bytes)
        if any(file.error for file in delivery.files):
            raise IncompleteError(delivery)
        return delivery

    @contextlib.asynccontextmanager
    async def running_job(
        self, job: DownloadJob, stats: TransferStats, choose_files: ChooseFiles, connection: Connection
    ) -> AsyncIterator[None]:
        """Take part in a round for each batch, and then ask again, privately, for what changed or was forged.

        The `with` block is entered once the job is done. Its end waits until the client has left the group.
        """
        if self.alone:
            legacy.require_alone(connection.features)
        has_several_batches = False
        async with contextlib.AsyncExitStack() as listening:
            for _ in range(1 + limits.RETRIES):
                await listening.aclose()
                choice = await choose_files(connection)
                await _take_up_older_partials(job, connection, choice.catalogue)
                await _find_what_is_lacking(job, connection, choice.catalogue, choice.chosen)
                await asyncio.to_thread(job.check_room)
                has_several_batches |= job.has_further_batches
                await self._fetch_batch(job, connection, choice, stats, listening)
                while job.has_further_batches:
                    await listening.aclose()
                    connection.confirm(intact=True)
                    await asyncio.to_thread(job.next_batch)
                    await self._fetch_batch(job, connection, choice, stats, listening)
                if not job.has_pending_files:
                    break
            if has_several_batches:  # installing all of them may take longer than the server would wait
                await listening.aclose()
                connection.confirm(intact=not job.failures())
            yield

    async def _fetch_batch(
        self,
        job: DownloadJob,
        connection: Connection,
        choice: Choice,
        stats: TransferStats,
        listening: contextlib.AsyncExitStack,
    ) -> None:
        zeros: Sequence[Want] = ()
        if job.workspace.wants:
            receiving = self._receive(job, connection, choice, stats, listening)
            zeros = await supervise(receiving, in_thread(job.copy_ahead))
        await in_thread(partial(job.finish, zeros))

    async def _receive(
        self,
        job: DownloadJob,
        connection: Connection,
        choice: Choice,
        stats: TransferStats,
        listening: contextlib.AsyncExitStack,
    ) -> Sequence[Want]:
        """Ask for what the job wants, and decode the rows into its workspace. Returns what is all zeros.

        The client may stay in the group until `listening` is closed.
        """
        interface = self.interface or connection.interface()
        # Joining first means that datagrams which overtake the grant wait in the socket.
        expects_multicast = connection.state is State.IDLE and not self.alone
        receiver = self._join_group(connection, interface, stats) if expects_multicast else None
        if receiver:
            listening.callback(receiver.close)
        workspace, others = job.workspace, choice.others
        has, selection = to_mask(workspace.held), to_mask([entry.id for entry in choice.chosen])
        if others:
            has |= others.mask & ~to_mask([entry.id for entry in choice.catalogue])
            selection |= others.mask
            workspace = workspace._replace(held=ChainMap(workspace.held, others.sources))  # type: ignore[arg-type]
        request = Request(
            wants=workspace.wants,
            has=from_mask(has),
            mtu=interface.mtu() if interface else USUAL_MTU,
            selection=from_mask(selection),
            alone=self.alone,
            has_rest=True,
            inflates=True,
            more=job.has_further_batches,
        )
        stages.announce("waiting for a round")
        grant = await connection.request(request)
        if self.observer:
            self.observer.on_grant_received(choice.catalogue, grant)
        decoder, on_progress = Decoder(grant, workspace), self.on_progress or (lambda done, total: None)
        transfer = Transfer(connection.channel, decoder, stats, on_progress, leave_early=self.leave_early)
        await listening.enter_async_context(
            transfer.running(None if grant.direct else receiver, self.observer)
        )
        if not grant.stay:
            await listening.aclose()  # which frees the grant's memory
        return grant.zeros

    def _join_group(
        self, connection: Connection, interface: Interface | None, stats: TransferStats
    ) -> Receiver | None:
        if interface is None:
            stats.on_fallback("the connection runs over no interface that can multicast")
            return None
        try:
            return Receiver(connection.welcome.group, connection.welcome.port, interface, self.receive_buffer)
        except OSError as error:
            stats.on_fallback(f"cannot join the multicast on {interface.name} ({describe(error)})")
            return None


async def _take_up_older_partials(
    job: DownloadJob, connection: Connection, catalogue: Sequence[Entry]
) -> None:
    """Partials that are named by SHA-256 get the names that this server's catalogue gives their content."""
    if connection.features.blake3 and (older := await asyncio.to_thread(job.partials_under_sha256)):
        by_id = await connection.sha256s(catalogue)
        entries = {by_id[entry.id]: entry for entry in catalogue if by_id.get(entry.id) in older}
        await asyncio.to_thread(job.rename_partials, entries)


async def _find_what_is_lacking(
    job: DownloadJob, connection: Connection, catalogue: Sequence[Entry], chosen: Sequence[Entry]
) -> None:
    """Review the folder, and compare the older versions in it with the library's files, chunk by chunk."""
    review, bases = partial(job.review, catalogue, chosen), job.bases
    if not connection.features.chunks:
        await in_thread(review)
        return
    for will_compare in (True, False):
        await in_thread(partial(review, will_compare=will_compare))
        if not bases.targets:
            break
        stages.announce(f"comparing older versions of {len(bases.targets):,} files")
        lists = await run_both(connection.compare(bases.targets), in_thread(bases.cut_into_chunks))
        await asyncio.to_thread(job.reuse_chunks, lists)
        if not bases.may_be_up_to_date:
            break


@contextlib.asynccontextmanager
async def locked_folder(path: Path) -> AsyncIterator[Folder]:
    """The folder, for this process alone. An `OSError` meanwhile is raised as a `StuckError`."""
    try:
        with contextlib.closing(Folder(path)) as folder:
            await folder.lock()
            yield folder
    except OSError as error:
        cause, message = failure_of(error)
        if isinstance(error, FileExistsError):
            message = "it is not a folder"
        raise StuckError(cause, f"cannot write to {path}: {message}") from None
