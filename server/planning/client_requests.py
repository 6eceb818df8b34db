"""What the planner knows of a client: its request, and the limits of its ticket."""

from typing import NamedTuple

from msgspec.structs import replace

from hushcast.protocol import bitmaps
from hushcast.protocol.messages import Request
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning.demands import Sizes
from hushcast.server.planning.id_spaces import catalogue_id


class ClientRequest(NamedTuple):
    """The planner's input for one client: its request, its ticket's name, and what that ticket may see.

    Clones that send the very same request are planned for as one client, with so many `copies`.
    """

    request: Request
    ticket: str
    scope: int | None = None  # the first id of its view's space; None is the whole library
    copies: int = 1
    reads_masks: bool = True
    is_retry: bool = False

    def as_allowed(self, sizes: Sizes, *, is_sealed: bool) -> "ClientRequest":
        """The same, with no want beyond the library as it is now.

        In the paper's modes, which are not sealed, a client has a file whole or not at all.
        """
        sent = Wants(self.request.wants)
        wants = sent.only(end <= sizes.get(content, 0) for content, _, end in sent.plain())
        has_rest = self.request.has_rest and is_sealed
        return self._replace(request=replace(self.request, wants=wants, has_rest=has_rest))

    @property
    def wanted(self) -> set[int]:
        return {want.content for want in self.request.wants}

    @property
    def selection(self) -> tuple[int | None, bytes]:
        """The content that the client asked for, in a form that is the same for the same content."""
        bitmap = self.request.selection or bitmaps.to_bitmap(set(map(catalogue_id, self.wanted)))
        return self.scope, bitmap.rstrip(b"\0")
