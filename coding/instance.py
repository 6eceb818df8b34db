"""An index coding instance: m messages, and n clients who each want one and have some others."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hushcast.coding.arguments import shown, whole
from hushcast.coding.matrices import MatrixLike, bits, check_size
from hushcast.errors import InputError

MAX_CLIENTS = 1_000_000
MAX_MESSAGES = 10_000_000

# A client who wants many messages is many `Client`s with one `has`. A large one is checked only once.
_CHECKED: WeakValueDictionary[int, frozenset[int]] = WeakValueDictionary()
_FEW = 32


def _items(value: Any, name: str) -> Iterable[Any]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list, not {shown(value)}")
    return value


@dataclass(frozen=True, slots=True)
class Client:
    """Client c_i: she wants message q_i and has the side information S_i. Messages count from 0.

    >>> Client(wants=0, has=frozenset({1}))
    Client(wants=0, has=frozenset({1}))
    """

    wants: int
    has: frozenset[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "wants", whole(self.wants, "'wants'"))
        if _CHECKED.get(id(self.has)) is not self.has or self.has is None:
            has: Collection[int] = (
                self.has if type(self.has) is frozenset else list(_items(self.has, "'has'"))
            )
            if not set(map(type, has)) <= {int} or min(has, default=0) < 0:
                has = [whole(message, "each message in 'has'") for message in has]
            object.__setattr__(self, "has", frozenset(has))
            if len(has) > _FEW:
                _CHECKED[id(self.has)] = self.has
        if self.wants in self.has:
            raise InputError(f"wants message {self.wants}, which she already has")


@dataclass(frozen=True, slots=True)
class Instance:
    """m messages and the clients. Several may want one message, and a message may be unwanted.

    >>> Instance(2, (Client(0, frozenset({1})), Client(1, frozenset({0})))).messages
    2
    """

    messages: int
    clients: tuple[Client, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "messages", whole(self.messages, "'messages'", most=MAX_MESSAGES))
        given = list(_items(self.clients, "'clients'"))
        whole(len(given), "the number of clients", most=MAX_CLIENTS)
        clients = []
        within: set[frozenset[int]] = set()
        for index, entry in enumerate(given):
            try:
                clients.append(self._client(entry, within))
            except InputError as error:
                raise InputError(f"client {index}: {error}") from None
        object.__setattr__(self, "clients", tuple(clients))

    @classmethod
    def from_array(cls, has: MatrixLike, wants: ArrayLike | None = None) -> Self:
        """From an n × m array that is 1 where client i has message j. By default she wants message i.

        >>> Instance.from_array([[0, 1], [0, 0]]).fitting_matrix().tolist()
        [[1, -1], [0, 1]]
        """
        held = bits(has, "the side information")
        wanted = list(range(len(held)) if wants is None else _items(wants, "'wants'"))
        if len(wanted) != len(held):
            raise InputError(f"there are {len(wanted)} wants for {len(held)} rows of side information")
        clients: Any = [(q, np.flatnonzero(row).tolist()) for q, row in zip(wanted, held, strict=True)]
        return cls(held.shape[1], clients)

    def fitting_matrix(self) -> NDArray[np.int8]:
        """The paper's G before completion: 1 at what a client wants, −1 for ⋆ at what she has, else 0."""
        check_size(len(self.clients), self.messages, "the fitting matrix")
        G = np.zeros((len(self.clients), self.messages), np.int8)
        for row, client in zip(G, self.clients, strict=True):
            row[list(client.has)] = -1
            row[client.wants] = 1
        return G

    def _client(self, entry: Any, within: set[frozenset[int]]) -> Client:
        if isinstance(entry, Client):
            client = entry
        elif isinstance(entry, Mapping) and "wants" in entry and "has" in entry:
            client = Client(entry["wants"], entry["has"])
        elif isinstance(entry, tuple | list) and len(entry) == 2:
            client = Client(*entry)
        else:
            raise InputError(f"needs 'wants' and 'has', but is {shown(entry)}")
        last = client.wants if client.has in within else max(client.wants, max(client.has, default=0))
        within.add(client.has)
        if last >= self.messages:
            raise InputError(
                f"there is no message {shown(last)}: 'messages' is {self.messages}, and they count from 0"
            )
        return client


def as_instance(value: Any) -> Instance:
    """An instance from itself, from its JSON form, whose other keys are ignored, or from an array."""
    if isinstance(value, Instance):
        return value
    if not isinstance(value, Mapping):
        return Instance.from_array(value)
    if "messages" not in value or "clients" not in value:
        raise InputError("an instance needs the keys 'messages' and 'clients'")
    return Instance(value["messages"], value["clients"])
