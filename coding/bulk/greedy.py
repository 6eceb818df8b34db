"""Covers all messages with cliques, one after the other.

A clique starts with a message of the client that has most left to receive, since the code cannot end before
that client does. It then takes in the message that shuts out the fewest clients that could still join, until
none fits. It is as long as its shortest message, and the rest of the others stays in play.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hushcast.coding import gf2
from hushcast.coding.bulk.bound import wanted_bytes
from hushcast.coding.bulk.messages import Clique, Message, count_clients

# When one of its messages ends, a clique is either mended or built anew. A new one packs better, but cuts the
# other messages short. So it is built only once this share of them has ended, which keeps the work linear,
_REBUILD_SHARE = 1 / 8  # at a quarter, some rounds of 32 clients no longer reached the bound
# and once as many bytes have been sent as its further pieces will add to the readers' grants.
_GRANT_BYTES_PER_PIECE = 5


def cover_with_cliques(messages: Sequence[Message], is_overdue: Callable[[], bool]) -> list[Clique]:
    """Cliques that carry each byte once. Once it `is_overdue`, each message that is left goes by itself."""
    # The hardest to place come last, since the highest bit of a mask is the quickest to find.
    order = sorted(range(len(messages)), key=lambda index: _difficulty(messages[index]))
    cover = _Cover([messages[index] for index in order])
    cliques = []
    while cover.unfinished and not is_overdue():
        cliques.append(cover.take_clique())
    cliques += [Clique(length, (index,)) for index, length in enumerate(cover.bytes_left) if length]
    return [Clique(length, tuple(order[index] for index in members)) for length, members in cliques]


def _difficulty(message: Message) -> tuple[int, int]:
    return message.wanters.bit_count(), -message.holders.bit_count()


def _hardest(mask: int) -> int:
    return mask.bit_length() - 1


class _Cover:
    """What is left to send of some messages, which are in rising order of difficulty."""

    def __init__(self, messages: Sequence[Message]) -> None:
        self._messages = messages
        self._clients = count_clients(messages)
        self.bytes_left = [message.length for message in messages]
        self.unfinished = (1 << len(messages)) - 1
        self._needs = wanted_bytes(messages, self._clients)
        # By client, masks of messages. A client knows a message that it holds or wants.
        self._wants = gf2.transpose([message.wanters for message in messages], self._clients)
        self._holds = gf2.transpose([message.holders for message in messages], self._clients)
        self._knows = [wants | holds for wants, holds in zip(self._wants, self._holds, strict=True)]
        self._outsiders = gf2.pack(  # to some message
            client
            for client, knows in enumerate(self._knows)
            if self._wants[client] and knows != self.unfinished
        )
        self._partners: dict[int, int] = {}  # by unfinished message
        self._running: list[int] = []  # the last clique's members that did not end with it
        self._ended_since_rebuild = self._bytes_since_rebuild = 0

    def take_clique(self) -> Clique:
        members = self._choose_members()
        length = min(self.bytes_left[member] for member in members)
        readers = 0
        for member in members:
            readers |= self._messages[member].wanters
            self.bytes_left[member] -= length
            if not self.bytes_left[member]:
                self.unfinished ^= 1 << member
                del self._partners[member]
                self._ended_since_rebuild += 1
        self._running = [member for member in members if self.bytes_left[member]]
        self._needs -= np.int64(length) * gf2.to_array([readers], self._clients)[0]
        self._bytes_since_rebuild += length
        if self._should_rebuild(readers):
            self._running = []
            self._ended_since_rebuild = 0
            self._bytes_since_rebuild = 0
        return Clique(length, tuple(members))

    def _should_rebuild(self, readers: int) -> bool:
        cut_short = len(self._running)
        return (
            self._ended_since_rebuild >= _REBUILD_SHARE * cut_short
            and self._bytes_since_rebuild >= _GRANT_BYTES_PER_PIECE * cut_short * readers.bit_count()
        )

    def _choose_members(self) -> list[int]:
        neediest = int(self._needs.argmax())
        members = []
        fitting = self.unfinished
        may_join = self._outsiders
        preferred = [*self._running, _hardest(fitting & self._wants[neediest])]
        while fitting:
            member = preferred.pop() if preferred else self._least_exclusive(fitting, may_join)
            if fitting >> member & 1:
                members.append(member)
                fitting &= self._partners_of(member)
                may_join &= self._messages[member].holders
        return members

    def _least_exclusive(self, fitting: int, may_join: int) -> int:
        """Of the fitting messages, the hardest of those that the fewest clients in `may_join` do not know."""
        unknown_to_none = unknown_to_one = unknown_to_two = fitting  # at most
        for client in gf2.ones(may_join):
            if fitting & self._wants[client]:
                knows = self._knows[client]
                unknown_to_two = unknown_to_two & knows | unknown_to_one
                unknown_to_one = unknown_to_one & knows | unknown_to_none
                unknown_to_none &= knows
        return _hardest(unknown_to_none or unknown_to_one or unknown_to_two or fitting)

    def _partners_of(self, index: int) -> int:
        """The messages that may share a clique with this one."""
        if index not in self._partners:
            _, wanters, holders = self._messages[index]
            partners = self.unfinished
            for client in gf2.ones(wanters):
                partners &= self._holds[client]
            wanted_by_outsiders = 0
            for client in gf2.ones(self._outsiders & ~(wanters | holders)):
                wanted_by_outsiders |= self._wants[client]
            self._partners[index] = partners & ~wanted_by_outsiders
        return self._partners[index]
