"""Takes part in rounds for a download job: joins the group, asks, and decodes what it is granted."""

import contextlib
from collections import ChainMap
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from hushcast import stages
from hushcast.client.arguments import Arguments
from hushcast.client.baseline import OtherContent
from hushcast.client.connection import Connection, State
from hushcast.client.planning.target import Target
from hushcast.client.receiving.decoder import Decoder
from hushcast.client.receiving.receiver import Receiver
from hushcast.client.receiving.transfer import SliceTaker, Transfer, TransferStats
from hushcast.client.storage.download_job import DownloadJob, Job
from hushcast.concurrency import call_in_thread, in_thread, supervise
from hushcast.content.descriptors import closing_descriptor
from hushcast.errors import UnreachableError, describe
from hushcast.interfaces import USUAL_MTU, Interface
from hushcast.protocol.bitmaps import from_mask, to_mask
from hushcast.protocol.messages import Grant, Request, Want
from hushcast.protocol.size_classes import LEAST_MESSAGE_BYTES

_LONGEST_WANT_BYTES = 24  # in a request


class Fetcher:
    """Fetches over one connection. After a mixed round it `stays` until `listening` is closed."""

    def __init__(self, arguments: Arguments, connection: Connection, stats: TransferStats) -> None:
        self._arguments = arguments
        self._connection = connection
        self._stats = stats
        self.listening = contextlib.AsyncExitStack()
        self.stays = False
        self.has_taken_several_rounds = False

    async def fetch(self, job: Job, target: Target, others: OtherContent | None) -> None:
        """Take part in a round for each of the job's batches. With `others`, the target is only a part."""
        while True:
            zeros: Sequence[Want] = ()
            with ThreadPoolExecutor(1) as thread:  # its own, since a job may keep it for all of a round
                if job.workspace.wants:
                    zeros = await supervise(
                        self._receive(job, target, others), in_thread(job.copy_ahead, thread)
                    )
                await in_thread(partial(job.finish, zeros), thread)
            if not job.has_further_batches:
                return
            self.has_taken_several_rounds = True
            await self.listening.aclose()
            self._connection.confirm(intact=True)
            await call_in_thread(job.next_batch)

    async def fetch_strictly(self, job: DownloadJob, target: Target) -> None:
        """Take part in a strict round, and close the connection before any work that depends on the files."""
        if not job.workspace.wants:
            await in_thread(partial(job.finish, ()))
            return
        from hushcast.client.receiving.slot_spool import SlotSpool  # only a strict round pays for this

        await call_in_thread(job.check_room, 2)  # in the spool, and then as files
        with closing_descriptor(await call_in_thread(job.staging.open_nameless_file)) as descriptor:
            spool = SlotSpool(descriptor)
            await self._receive_strictly(job.workspace.wants, len(target.listing.files), spool)
            await in_thread(lambda stop: spool.empty_into(Decoder(job.workspace), stop))
        await in_thread(partial(job.finish, ()))
        if job.has_further_batches:
            raise UnreachableError("the other files need a further round")

    async def _receive_strictly(self, wants: Sequence[Want], library_files: int, spool: SliceTaker) -> None:
        """The request is as long as if all files were wanted, and does not say what the client has."""
        connection = self._connection
        interface = self._arguments.interface or connection.interface()
        request = Request(wants, has=b"", mtu=interface.mtu() if interface else USUAL_MTU)
        stages.announce("waiting for a round")
        grant = await connection.request(request, LEAST_MESSAGE_BYTES + library_files * _LONGEST_WANT_BYTES)
        async with self.listening:
            receiver = self._join_group(interface)  # earlier, that would show when its request was ready
            await self.listening.enter_async_context(
                self._transfer(grant, spool).running(receiver, self._arguments.observer)
            )
        connection.confirm(intact=True)
        await connection.channel.close()

    async def _receive(self, job: Job, target: Target, others: OtherContent | None) -> Sequence[Want]:
        """Ask for what the job wants, and decode the rows into its workspace. Returns zeros to fill in."""
        arguments, connection, workspace = self._arguments, self._connection, job.workspace
        interface = arguments.interface or connection.interface()
        # Joining first means that datagrams which overtake the grant wait in the socket.
        may_be_multicast = connection.state is State.IDLE or (connection.features.segments and not self.stays)
        receiver = self._join_group(interface) if may_be_multicast and not arguments.alone else None
        has = to_mask(workspace.held)
        selection = to_mask([entry.id for entry in target.files.values()])
        if others:
            has |= others.mask & ~to_mask([entry.id for entry in target.library.files.values()])
            selection |= others.mask
            workspace = workspace._replace(held=ChainMap(workspace.held, others.sources))  # type: ignore[arg-type]
        request = Request(
            wants=workspace.wants,
            has=from_mask(has),
            mtu=interface.mtu() if interface else USUAL_MTU,
            selection=from_mask(selection),
            alone=arguments.alone,
            has_rest=bool(workspace.rest),
            inflates=True,
            more=job.has_further_batches,
        )
        stages.announce("waiting for a round")
        grant = await connection.request(request)
        if arguments.observer:
            arguments.observer.on_grant_received(list(target.library.files.values()), grant)
        decoder = await call_in_thread(Decoder, workspace)
        transfer = self._transfer(grant, decoder)
        await self.listening.enter_async_context(
            transfer.running(None if grant.direct else receiver, arguments.observer)
        )
        self.stays = grant.stay and not arguments.leave_early
        if not grant.stay:
            await self.listening.aclose()  # which frees the grant's memory
        return decoder.last_zeros

    def _transfer(self, grant: Grant, decoder: SliceTaker) -> Transfer:
        on_progress = self._arguments.on_progress or (lambda done, total: None)
        channel = self._connection.channel
        return Transfer(
            channel, grant, decoder, self._stats, on_progress, leave_early=self._arguments.leave_early
        )

    def _join_group(self, interface: Interface | None) -> Receiver | None:
        if interface is None:
            self._stats.on_fallback("the connection runs over no interface that can multicast")
            return None
        welcome = self._connection.welcome
        try:
            receiver = Receiver(welcome.group, welcome.port, interface, self._arguments.receive_buffer)
        except OSError as error:
            self._stats.on_fallback(f"cannot join the multicast on {interface.name} ({describe(error)})")
            return None
        self.listening.callback(receiver.close)
        return receiver
