"""Answers one client's questions about the library: its catalogue, tree, chunk lists and digests."""

import asyncio
import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from msgspec.structs import replace

from hushcast.content.digests import HASH_BYTES, SHA256
from hushcast.content.disks import folder_id
from hushcast.content.sources import Source
from hushcast.errors import InputError, ProtocolError, RefusedError, UnreachableError, printable
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.messages import Browse, Digest, Digests, Page, Tree, TreeNotes, encode
from hushcast.protocol.size_classes import LEAST_MESSAGE_BYTES, pad
from hushcast.server import legacy
from hushcast.server.access.quotas import Pool, Reservation
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.library.hashing import SCAN_WAIT_SECONDS
from hushcast.server.library.library import Library
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.library.views import View
from hushcast.server.planning import id_sets

log = logging.getLogger("hushcast")

_MEMORY_PER_NAME = 64  # of memory, in the pages that are made for one client
_CONTENT_BYTES_PER_LIST_BYTE = 1000
_MOST_PADDED_BYTES = 1 << 16  # of digests, whose length would show how many files a client chose


class CatalogueResponder:
    """Answers one client's catalogue requests, within its ticket's scope."""

    def __init__(
        self,
        channel: Channel,
        ticket: TicketRecord,
        features: ClientFeatures,
        library: Library,
        view: View,
        memory: Pool,
    ) -> None:
        self._channel = channel
        self._ticket_name = ticket.name
        self._scope = ticket.scope
        self._features = features
        self._library = library
        self._view = view
        self._memory = memory
        self._questions = 0
        self.sent_number: int | None = None  # of the snapshot whose tree was sent last
        self._sent_unhashed = False  # files were being hashed when the last catalogue was made
        self.sent_digest: str | None = None
        self._sent_link_groups: Mapping[str, int] = {}

    def start_next_round(self) -> None:
        self._questions = 0

    def release_ids(self) -> None:
        """The client will not use the ids of any catalogue that it has been sent."""
        self._view.ids.unpin(self)

    async def send_catalogue(self, browse: Browse, *, is_in_round: bool) -> None:
        """A client that asks during its round has met a changed file, which may have caused no event."""
        self._count_question("the catalogue was")
        library = self._library
        view = self._view
        if browse.archive and not (library.is_archive and self._features.blake3):
            raise ProtocolError("an archive was asked for, which the server has not offered")
        earlier = self.sent_number if browse.tree else None
        # A client that has a tree asks again because it was told to, and so after an update.
        if earlier is None or browse.fresh or browse.settled:
            settled = browse.settled or legacy.needs_stand_ins(browse)
            await self._update(everything=is_in_round, settled=settled, fresh=browse.fresh)
        visible = shown = view.snapshot
        view.ids.pin(self, visible.number)
        is_first_tree = browse.tree and self.sent_number is None
        digest = await visible.digest() if browse.tree and not is_first_tree else self.sent_digest
        if browse.tree:
            self.sent_number = visible.number
        if browse.prepare_sha256:
            await library.sha256s.start(view)
        if not self._features.blake3:
            await self._wait_for_sha256(visible.sources.values(), legacy.sha256_wait_seconds(browse))
            shown = await legacy.sha256_view(visible, library.sha256s)
            earlier = None if browse.fresh else earlier  # the history does not show a corrected SHA-256
        self._sent_unhashed = library.is_hashing(view) or library.sha256s.is_busy_with(shown.named("unready"))
        changed = None if earlier is None else view.history.changed_between(earlier, visible.number)
        names = len(shown.entries) + len(shown.nodes) if changed is None else len(changed)
        with await self._reserve(names * _MEMORY_PER_NAME):
            self.sent_digest = digest
            for page in await shown.work_out(partial(self._pages, browse, shown, changed)):
                await self._channel.send(page)
        if is_first_tree:  # this may take a while, in which the client can look at its folder
            self.sent_digest = await visible.digest()

    async def send_digests(self, question: Digest) -> None:
        self._count_question("digests were")
        visible = self._view.snapshot
        if int.from_bytes(question.contents).bit_count() > limits.FILES:
            raise ProtocolError(f"over {limits.FILES:,} digests were asked for at once")
        contents = await asyncio.to_thread(id_sets.common_ids, [question.contents])
        with await self._reserve(len(contents) * _MEMORY_PER_NAME):
            sources = (visible.sources[each] for each in contents if each in visible.sources)
            await self._wait_for_sha256(() if question.at_once else sources)
            known = await self._library.sha256s.known(visible, contents)
            hashes = b"".join(
                SHA256.to_raw(known[each]) if each in known else bytes(HASH_BYTES) for each in contents
            )
            await self._channel.send_encoded(
                pad(encode(Digests(hashes)), LEAST_MESSAGE_BYTES, _MOST_PADDED_BYTES)
            )

    async def _wait_for_sha256(self, sources: Iterable[Source], seconds: float = math.inf) -> None:
        await self._library.sha256s.start(self._view)
        await self._library.sha256s.wait_for(sources, seconds)

    def _pages(self, browse: Browse, visible: Snapshot, changed: set[str] | None) -> Sequence[Page | Tree]:
        if legacy.needs_stand_ins(browse):
            return legacy.pages_with_stand_ins(visible)
        if browse.archive:  # a name joins or leaves a group of hard links with no change of its own
            sent, self._sent_link_groups = self._sent_link_groups, visible.link_groups
            if changed is not None:
                changed |= {name for name, _ in sent.items() ^ visible.link_groups.items()}
        if changed is None:
            pages = visible.entries.pages_for(browse.cached) if browse.cached else visible.pages
            tree = (
                visible.archive_tree if browse.archive else visible.tree if browse.tree else visible.omissions
            )
        else:
            pages, tree = visible.pages_of(changed, archive=browse.archive)
        if self._features.tree_notes:
            tree = [*tree[:-1], replace(tree[-1], notes=self._notes(visible, browse))]
        elif browse.tree:
            tree = legacy.with_excluded_names(tree, visible.excluded)
        return [*pages, *tree]

    def _notes(self, visible: Snapshot, browse: Browse) -> TreeNotes:
        """They tell nothing of the names outside the scope, nor of paths that no visible link has."""
        shown = sorted(visible.unsendable)[: limits.UNSENDABLE_NAMES]
        unsendable = tuple(os.fsencode(name)[: limits.NAME_BYTES] for name in shown)
        if not browse.tree:
            return TreeNotes(unsendable=unsendable)
        paths = None if self._scope is None else sorted(self._scope.paths)
        roots = {os.fsencode(form(self._library.root)) for form in (os.path.abspath, os.path.realpath)}
        return TreeNotes(
            scope=None if paths is None else tuple(map(os.fsencode, paths)),
            excludes=legacy.readable_patterns(self._library.excludes.patterns_for(paths), self._features),
            roots=tuple(
                root
                for root in sorted(roots)
                if any((target + b"/").startswith(root + b"/") for target in visible.absolute_links)
            ),
            unsendable=unsendable,
            library_id=folder_id(self._library.root),
            state_id=folder_id(self._library.state),
            unarchived=() if browse.archive else self._library.scanner.unarchived.in_view(visible),
        )

    async def on_stand_in_wanted(self) -> None:
        """If its file may only have lacked a hash, the client must start again, and so joins a round."""
        if self._sent_unhashed:
            await self._update(fresh=True)
            await self._wait_for_sha256(self._view.snapshot.sources.values())
            raise UnreachableError("a file that was asked for has only now been hashed")

    async def send_chunk_lists(self, contents: Sequence[int], *, of_sections: bool) -> None:
        self._count_question("chunk lists were")
        if len(set(contents)) < len(contents):
            raise ProtocolError("a chunk list was asked for twice at once")
        visible = self._view.snapshot
        for content in contents:
            with await self._reserve(visible.sizes.get(content, 0) // _CONTENT_BYTES_PER_LIST_BYTE):
                source = visible.sources.get(content)
                lists = self._library.chunk_lists
                for page in await lists.pages_of(self._ticket_name, content, source, of_sections=of_sections):
                    await self._channel.send(page)

    async def _reserve(self, size: int) -> Reservation:
        return await self._memory.reserve(self._ticket_name, min(size, limits.TICKET_OUTGOING_BYTES // 2))

    async def _update(self, *, everything: bool = False, settled: bool = False, fresh: bool) -> None:
        try:
            await self._library.update(self._view, everything=everything)
            if settled:
                await self._library.wait_for_writers(self._view)
            if settled or fresh:
                await self._library.wait_for_hashes(self._view, None if fresh else SCAN_WAIT_SECONDS)
        except (OSError, InputError) as error:
            log.error("cannot scan the library: %s", printable(str(error)))
            raise RefusedError("the server cannot read its library; its log says why") from None

    def _count_question(self, subject: str) -> None:
        self._questions += 1
        if self._questions > limits.BROWSES:
            raise ProtocolError(f"{subject} asked for over {limits.BROWSES} times for one round")
