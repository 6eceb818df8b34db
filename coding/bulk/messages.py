"""The messages of a bulk problem, and the cliques and cycles that its codes are made of."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

LEAST_PIECE_BYTES = 1024  # cutting off a smaller piece saves less than it adds to the grants


class Message(NamedTuple):
    """`length` bytes, with the masks of the clients that want them and of those that hold them."""

    length: int
    wanters: int
    holders: int


class Clique(NamedTuple):
    """One row: the sum of `length` bytes of some messages, in which each wanter holds all but its own."""

    length: int
    members: tuple[int, ...]


class Cycle(NamedTuple):
    """Cliques of which each one's wanters hold all of the next, so that they take one row fewer.

    A row is the first clique plus one of the others. A client reads at most two rows: that of its own
    clique, and that of the next.
    """

    length: int
    cliques: tuple[tuple[int, ...], ...]


class Audience(NamedTuple):
    """Of some messages: the clients that want any, that hold all, and that either want or hold each."""

    readers: int
    holders: int
    insiders: int

    @classmethod
    def of(cls, members: Iterable[int], messages: Sequence[Message]) -> "Audience":
        readers = 0
        common_holders = -1
        insiders = -1
        for member in members:
            _, wanters, holders = messages[member]
            readers |= wanters
            common_holders &= holders
            insiders &= wanters | holders
        return cls(readers, common_holders, insiders)


def total_length(cliques: Iterable[Clique]) -> int:
    return sum(clique.length for clique in cliques)


def count_clients(messages: Iterable[Message]) -> int:
    """How many bits the masks of these messages take."""
    return max(((message.wanters | message.holders).bit_length() for message in messages), default=0)
