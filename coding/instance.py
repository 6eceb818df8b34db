"""An index coding instance: m messages, and n clients who each want one and have some others."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from hushcast.coding.arguments import shown, whole
from hushcast.errors import InputError

MAX_CLIENTS = 1_000_000
MAX_MESSAGES = 10_000_000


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
        has: Collection[int] = (
            self.has if isinstance(self.has, frozenset) else list(_items(self.has, "'has'"))
        )
        if not set(map(type, has)) <= {int} or min(has, default=0) < 0:
            has = [whole(message, "each message in 'has'") for message in has]
        object.__setattr__(self, "has", frozenset(has))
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
        for index, entry in enumerate(given):
            try:
                clients.append(self._client(entry))
            except InputError as error:
                raise InputError(f"client {index}: {error}") from None
        object.__setattr__(self, "clients", tuple(clients))

    def _client(self, entry: Any) -> Client:
        if isinstance(entry, Client):
            client = entry
        elif isinstance(entry, Mapping) and "wants" in entry and "has" in entry:
            client = Client(entry["wants"], entry["has"])
        elif isinstance(entry, tuple | list) and len(entry) == 2:
            client = Client(*entry)
        else:
            raise InputError(f"needs 'wants' and 'has', but is {shown(entry)}")
        if (last := max(client.wants, max(client.has, default=0))) >= self.messages:
            raise InputError(
                f"there is no message {shown(last)}: 'messages' is {self.messages}, and they count from 0"
            )
        return client
