"""The client's side of its connection to the server that a ticket names.

A connection is always in one of three states, and may go round them any number of times.

    State       Meaning                  Next
    IDLE        in no round              `request` joins the next one
    WAITING     has asked for its rows   the grant arrives
    GRANTED     has a grant              `confirm` leaves the round; `request` tries again
"""

import asyncio
import contextlib
import enum
import hmac
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, TypeVar

from hushcast import stages
from hushcast.client import legacy
from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.listing import EMPTY, Listing
from hushcast.concurrency import call_in_thread, hide_time_since
from hushcast.content.digests import HASH_BYTES, SHA256
from hushcast.content.layers import flat
from hushcast.content.scanning import Node
from hushcast.errors import HushcastError, ProtocolError, RefusedError, UnreachableError, printable
from hushcast.interfaces import Interface, interface_of
from hushcast.protocol import limits
from hushcast.protocol.addresses import is_group
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.catalogue import Entry, read_page
from hushcast.protocol.causes import Cause
from hushcast.protocol.changes import Copy
from hushcast.protocol.channel import READ_BYTES, Channel, tls_context, unexpected
from hushcast.protocol.features import ClientFeatures, ServerFeatures
from hushcast.protocol.grants import expand
from hushcast.protocol.messages import (
    VERSION,
    Browse,
    Changed,
    Chunks,
    Compare,
    Confirm,
    Digest,
    Digests,
    Fallback,
    Follow,
    Grant,
    Hello,
    Notice,
    Page,
    Piece,
    Ping,
    Probe,
    Request,
    Tree,
    TreeNotes,
    Void,
    Welcome,
    encode,
)
from hushcast.protocol.size_classes import LEAST_MESSAGE_BYTES, pad
from hushcast.protocol.tcp import open_stream
from hushcast.protocol.tickets import Ticket
from hushcast.protocol.tree import check_xattr_bytes, read_tree, xattr_bytes

if TYPE_CHECKING:
    from hushcast.content.chunks import Keys

log = logging.getLogger("hushcast")

_WANTS_THAT_TAKE_LONG_TO_PLAN = 10_000
_Answer = TypeVar("_Answer", Page, Tree, Chunks, Digests, Changed, Grant)


class State(enum.Enum):
    """Where a connection is in its round."""

    IDLE = enum.auto()
    WAITING = enum.auto()
    GRANTED = enum.auto()


class BrowseWait(enum.Enum):
    """What a client waits for when it browses."""

    NONE = enum.auto()
    WRITERS = enum.auto()  # for a moment, to see whether files that have just been written are finished
    HASHES = enum.auto()  # of new files, however long they take


class Connection:
    """An open connection whose ticket the server has accepted. A `Transfer` receives a grant's rows on it."""

    def __init__(self, channel: Channel, welcome: Welcome) -> None:
        self.channel = channel
        self.welcome = welcome
        self.features = ServerFeatures.from_abilities(welcome.abilities)
        self.state = State.IDLE
        self.will_ask_for_sha256 = False  # if so, the server can compute it during the transfer
        self.wants_archive = False  # trees then have all metadata
        self.changed_names: set[str] | None = None  # since `wait_for_change`; None if all may have changed
        self._listing: Listing | None = None
        self._has_only_browsed = False
        self._unsaved_catalogue: Callable[[], None] | None = None  # saves it
        self._browsed_at: float | None = None  # until the time since then has been hidden

    def interface(self) -> Interface | None:
        """The interface that the connection runs over, where the multicast will arrive too."""
        return interface_of(self.channel.local_address)

    @property
    def has_listing(self) -> bool:
        return self._listing is not None

    @property
    def browse_waits(self) -> list[BrowseWait]:
        """The ways to browse, in the order to try them in."""
        if self.features.strict_privacy:  # browsing again would show that a chosen file was not ready
            return [BrowseWait.HASHES]
        waits = list(BrowseWait)
        if self.state is State.GRANTED:  # a file has changed during the round, so a quick look will not do
            waits.remove(BrowseWait.NONE)
        if not self.features.omissions:
            waits.remove(BrowseWait.WRITERS)
        return waits

    async def browse(self, cache: CatalogueCache | None = None) -> list[Entry]:
        """The catalogue."""
        return list((await self.browse_files(cache, BrowseWait.WRITERS)).files.values())

    async def browse_files(self, cache: CatalogueCache | None, wait: BrowseWait) -> Listing:
        """The catalogue, and if the server can tell, the nodes of what that leaves out besides folders."""
        entries = await self._browse(cache, wait, tree=False)
        if not self.features.omissions:
            return await call_in_thread(EMPTY.changed, entries, {}, TreeNotes())
        nodes, last = await self._receive_nodes()
        return await call_in_thread(EMPTY.changed, entries, nodes, last.notes or TreeNotes())

    async def browse_tree(self, cache: CatalogueCache | None, wait: BrowseWait = BrowseWait.NONE) -> Listing:
        """The catalogue and the tree. After the first time, the server sends only what has changed."""
        earlier = self._listing
        entries = await self._browse(None if earlier else cache, wait, tree=True)
        nodes, last = await self._receive_nodes()
        if last.whole or not earlier:
            self._listing = await call_in_thread(EMPTY.changed, entries, nodes, last.notes)
            self.changed_names = None
        else:
            self._listing = earlier.changed(entries, nodes, last.notes)
            if self.changed_names is not None:
                self.changed_names.update(nodes)
        if earlier and cache and cache.is_stale_after(len(entries) if last.whole else len(nodes)):
            self._unsaved_catalogue = partial(cache.save, flat(self._listing.files).values())
        return self._listing

    def announce_hook(self) -> None:
        """Say that a follower's hook runs, from now until `wait_for_change`."""
        self.channel.post(Ping(hook=True))

    async def wait_for_change(self, stuck_on: Cause | None, seconds: float) -> bool:
        """Say why the folder is not like the last listing, if it is not, and wait for a reason to browse.

        Returns False if none has come within so many seconds.
        """
        self.channel.post(Follow(intact=stuck_on is None, cause=stuck_on.value if stuck_on else ""))
        self.changed_names = set()
        await self.save_catalogue()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._await_answer(Changed)
                return True
        return False

    async def _browse(self, cache: CatalogueCache | None, wait: BrowseWait, tree: bool) -> list[Entry]:
        stages.announce("reading the server's catalogue")
        cached = await call_in_thread(cache.load) if cache else Copy()
        self._has_only_browsed = True
        self.channel.post(
            Browse(
                fresh=wait is BrowseWait.HASHES,
                settled=wait is BrowseWait.WRITERS or self.features.strict_privacy,
                cached=cached.digests,
                tree=tree,
                omissions=not tree,
                prepare_sha256=self.will_ask_for_sha256,
                archive=self.wants_archive,
            )
        )
        sent: list[Entry] = []
        while True:
            page = await self._await_answer(Page)
            sent += read_page(page)
            if len(sent) > limits.FILES:
                raise ProtocolError(f"the catalogue lists over {limits.FILES:,} files")
            if page.last:
                break
        kept = await call_in_thread(cached.kept_entries, page)
        entries = sorted(sent + kept, key=attrgetter("name")) if sent and kept else sent or kept
        if cache and cache.is_stale_after(max(len(sent), len(cached.entries) - len(kept))):
            self._unsaved_catalogue = partial(cache.save, entries)
        return entries

    async def _receive_nodes(self) -> tuple[dict[str, Node | None], Tree]:
        """The nodes that follow a catalogue, and the last of their pages."""
        nodes: dict[str, Node | None] = {}
        size = 0
        while True:
            page = await self._await_answer(Tree)
            nodes |= (more := read_tree(page, archive=self.wants_archive))
            size = check_xattr_bytes(size + xattr_bytes(more.values()))
            if len(nodes) > limits.FILES:
                raise ProtocolError(f"the tree lists over {limits.FILES:,} names")
            if page.last:
                self._browsed_at = time.monotonic()
                return nodes, page

    async def compare(self, entries: Sequence[Entry], *, sections: bool = False) -> list["Keys"]:
        """These files' chunk lists, or their sections' hashes. One is empty if the server cannot give it."""
        self.channel.post_padded(Compare(tuple(entry.id for entry in entries), sections))
        from hushcast.protocol.chunk_lists import ListReader  # only an update pays for numpy

        lists = []
        for entry in entries:
            reader = ListReader(entry.id, entry.size, of_sections=sections)
            while (keys := reader.add(await self._await_answer(Chunks))) is None:
                pass
            lists.append(keys)
        return lists

    async def sha256s(self, entries: Sequence[Entry], *, at_once: bool = False) -> dict[int, str]:
        """By id, the SHA-256 of the entries that the library still has; `at_once`, of those hashed so far."""
        if not self.features.blake3:
            return {entry.id: entry.digest for entry in entries}
        contents = sorted({entry.id for entry in entries})
        self.channel.post_padded(Digest(to_bitmap(contents), at_once))
        hashes = (await self._await_answer(Digests)).hashes
        if len(hashes) != len(contents) * HASH_BYTES:
            raise ProtocolError("the server sent another number of digests than was asked for")
        found = (hashes[start : start + HASH_BYTES] for start in range(0, len(hashes), HASH_BYTES))
        return {
            content: SHA256.to_text(raw) for content, raw in zip(contents, found, strict=True) if any(raw)
        }

    def refuse_if_strict(self, what: str, why: str) -> None:
        """Raises `RefusedError` if the server keeps strict privacy, which `what` would break."""
        if self.features.strict_privacy:
            raise RefusedError(f"the server keeps strict privacy, so {what} cannot be used: {why}")

    async def hide_planning_time(self) -> None:
        """With strict privacy, wait until a set time after the catalogue before doing anything visible."""
        if self.features.strict_privacy and self._browsed_at is not None:
            await hide_time_since(self._browsed_at, limits.STRICT_CLIENT_SECONDS)
            self._browsed_at = None

    async def request(self, request: Request, least_bytes: int = LEAST_MESSAGE_BYTES) -> Grant:
        """Ask for some bytes, and wait for the rows that carry them. It is padded to `least_bytes`."""
        encoded = encode(legacy.shortest_readable_form(request, self.features))
        encoded = pad(encoded, least_bytes, limits.CLIENT_MESSAGE_BYTES)
        await self.hide_planning_time()
        self.channel.post_encoded(encoded)
        self.state, self._has_only_browsed = State.WAITING, False
        if len(request.wants) >= _WANTS_THAT_TAKE_LONG_TO_PLAN and not self.features.strict_privacy:
            await self.channel.drain()
            await self.save_catalogue()
        grant = expand(await self._await_answer(Grant))
        self.state = State.GRANTED
        return grant

    def confirm(self, *, intact: bool) -> None:
        """Leave the round, and say whether all that was asked for is in place.

        A client that needed no round says so too, or the server might keep others waiting for it. With
        strict privacy it does not, since only those who take part in a round hide each other.
        """
        checks_in = self._has_only_browsed and self.features.check_in and not self.features.strict_privacy
        if self.state is State.GRANTED or checks_in:
            self.channel.post(Confirm(intact))
        self.state, self._has_only_browsed = State.IDLE, False

    async def save_catalogue(self) -> None:
        """Bring the cached catalogue up to date. That takes a while, so call it when there is time."""
        if save := self._unsaved_catalogue:
            self._unsaved_catalogue = None
            await call_in_thread(save)

    async def _await_answer(self, kind: type[_Answer]) -> _Answer:
        """Skips what the server sent about an earlier grant or wait, before it knew that we had moved on."""
        while True:
            message = await self.channel.receive()
            if isinstance(message, kind):
                return message
            if isinstance(message, Notice):
                log.info("waiting: %s", printable(message.reason))
            elif not isinstance(message, Piece | Void | Fallback | Probe | Changed):
                raise unexpected(message)


@contextlib.asynccontextmanager
async def connect(ticket: Ticket) -> AsyncIterator[Connection]:
    """Open a connection for the length of a `with` block."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            async with asyncio.timeout(limits.HELLO_SECONDS):
                reader, writer = await open_stream(ticket.host, ticket.port, READ_BYTES)
                channel = Channel(reader, writer, tls_context(server=False))
                stack.push_async_callback(channel.close)
                welcome = await _show_ticket(channel, ticket)
        except TimeoutError:
            raise UnreachableError(f"no answer within {limits.HELLO_SECONDS:g} s") from None
        connection = Connection(channel, welcome)
        try:
            yield connection
        except HushcastError:
            await connection.save_catalogue()
            raise
        await connection.hide_planning_time()
        await connection.save_catalogue()


async def _show_ticket(channel: Channel, ticket: Ticket) -> Welcome:
    """The secret is sent only to a server that has shown the ticket's key."""
    channel.watch_own_address()
    await channel.handshake()
    if not hmac.compare_digest(channel.peer_pin(), ticket.pin):
        raise RefusedError(
            f"the server at {ticket.address} has another key than the ticket names, so nothing "
            "was sent to it; ask its operator for a new ticket"
        )
    channel.post(Hello(VERSION, ticket.secret, abilities=ClientFeatures().as_abilities()))
    welcome = await channel.expect(Welcome)
    if not is_group(welcome.group):
        raise ProtocolError("the server named a group that is not a multicast address")
    return welcome
