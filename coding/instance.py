"""An index coding instance: m messages, and n clients that each want one and have some others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hushcast.coding.arguments import listed, shown, whole
from hushcast.coding.clients import Client
from hushcast.coding.matrices import MatrixLike, bits, check_size
from hushcast.errors import InputError

__all__ = ["Client", "Instance", "as_instance"]

MAX_CLIENTS = 1_000_000
MAX_MESSAGES = 10_000_000

STAR = -1  # stands for the paper's ⋆ in an array

ClientLike: TypeAlias = Client | tuple[int, Iterable[int]] | Mapping[str, Any]


@dataclass(frozen=True, slots=True, init=False)
class Instance:
    """An index coding problem. Several clients may want one message, and a message may be unwanted.

    Args:
        messages: The number of messages, m.
        clients: Each is a `Client`, a pair (wants, has), or a mapping with those two keys.

    Raises:
        InputError: A client is malformed or names a message that does not exist, or a limit is passed.

    >>> Instance(2, [(0, [1]), (1, [0])]).clients[0]
    Client(wants=0, has=frozenset({1}))
    """

    messages: int
    clients: tuple[Client, ...]

    def __init__(self, messages: int, clients: Iterable[ClientLike]) -> None:
        object.__setattr__(self, "messages", whole(messages, "'messages'", most=MAX_MESSAGES))
        entries = listed(clients, "'clients'")
        whole(len(entries), "the number of clients", most=MAX_CLIENTS)
        checked = []
        sets_in_range: set[frozenset[int]] = set()
        for index, entry in enumerate(entries):
            try:
                client = _as_client(entry)
                self._check_range(client, sets_in_range)
            except InputError as error:
                raise InputError(f"client {index}: {error}") from None
            checked.append(client)
        object.__setattr__(self, "clients", tuple(checked))

    @classmethod
    def from_array(cls, has: MatrixLike, wants: ArrayLike | None = None) -> Self:
        """Build an instance from a matrix of side information.

        Args:
            has: An n × m matrix that is 1 where client i has message j, and else 0.
            wants: The message that each client wants. By default client i wants message i.

        Returns:
            The instance, with a client for each row.

        Raises:
            InputError: The matrix is malformed, or the wants do not fit it.

        >>> Instance.from_array([[0, 1], [0, 0]]).fitting_matrix().tolist()
        [[1, -1], [0, 1]]
        """
        held = bits(has, "the side information")
        wanted = list(range(len(held))) if wants is None else listed(wants, "'wants'")
        if len(wanted) != len(held):
            raise InputError(f"there are {len(wanted)} wants for {len(held)} rows of side information")
        clients = [(q, np.flatnonzero(row).tolist()) for q, row in zip(wanted, held, strict=True)]
        return cls(held.shape[1], clients)

    def fitting_matrix(self) -> NDArray[np.int8]:
        """Write the instance as the paper's G before its completion.

        Returns:
            An n × m array with 1 at what a client wants, −1 for ⋆ at what it has, and else 0.

        Raises:
            InputError: The array would be too large.
        """
        check_size(len(self.clients), self.messages, "the fitting matrix")
        G = np.zeros((len(self.clients), self.messages), np.int8)
        for row, client in zip(G, self.clients, strict=True):
            row[list(client.has)] = STAR
            row[client.wants] = 1
        return G

    def _check_range(self, client: Client, sets_in_range: set[frozenset[int]]) -> None:
        """Refuse a message that does not exist. A `has` that clients share is looked through once."""
        highest = client.wants
        if client.has not in sets_in_range:
            highest = max(highest, max(client.has, default=0))
            sets_in_range.add(client.has)
        if highest >= self.messages:
            raise InputError(
                f"there is no message {shown(highest)}: 'messages' is {self.messages}, and they count from 0"
            )


def _as_client(entry: object) -> Client:
    if isinstance(entry, Client):
        return entry
    if isinstance(entry, Mapping) and "wants" in entry and "has" in entry:
        return Client(entry["wants"], entry["has"])
    if isinstance(entry, tuple | list) and len(entry) == 2:
        return Client(*entry)
    raise InputError(f"needs 'wants' and 'has', but is {shown(entry)}")


def as_instance(value: Instance | Mapping[str, Any] | MatrixLike) -> Instance:
    """An instance from itself, from its JSON form, whose other keys are ignored, or from an array."""
    if isinstance(value, Instance):
        return value
    if not isinstance(value, Mapping):
        return Instance.from_array(value)
    if "messages" not in value or "clients" not in value:
        raise InputError("an instance needs the keys 'messages' and 'clients'")
    return Instance(value["messages"], value["clients"])
