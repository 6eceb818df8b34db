"""The one way for an experiment or a test to look inside a running server or client."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Grant, Row

if TYPE_CHECKING:
    from hushcast.protocol.sums import Bytes


class Observer:
    """Is told what a server or a client does. This one ignores it all; override what is of interest.

    Every method is called on the event loop.
    """

    def on_round_planned(
        self, catalogue: Sequence[Entry], rows: Sequence[Row], cohorts: Sequence[Collection[str]]
    ) -> None:
        """The server has chosen a round's coded rows, and its cohorts, here by their tickets' names."""

    def on_grant_received(self, catalogue: Sequence[Entry], grant: Grant) -> None:
        """The client has been granted its rows, and has not yet said that it listens."""

    def on_datagrams_received(self, datagrams: "Bytes") -> "Bytes":
        """The client has read these datagrams, one a line. It goes on with those that are returned.

        So an observer can stand for a bad link. The array is reused: copy what is to be kept.
        """
        return datagrams

    def on_group_left(self) -> None:
        """The client has left the multicast group. On a network, IGMP tells any listener so."""
