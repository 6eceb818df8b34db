"""An index coding instance: m messages, and n clients that each want one and have some others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hushcast.coding import forms, notation
from hushcast.coding.arguments import is_collection, listed, shown, whole
from hushcast.coding.clients import MAX_CLIENTS, Client, ClientLike, RealClient, name_of, read_client
from hushcast.coding.matrices import STAR, MatrixLike, SparseMatrix, bits, check_size
from hushcast.coding.names import MessageNames, Name
from hushcast.errors import InputError

__all__ = ["Client", "Instance", "InstanceLike", "RealClient", "as_instance"]

MAX_MESSAGES = 10_000_000


@dataclass(frozen=True, slots=True, init=False)
class Instance:
    """An index coding problem. Several clients may want one message, and a message may be unwanted.

    Args:
        messages: The number of messages, m, or a list of their names.
        clients: A list of clients, or a mapping from their names to them. Each is a `Client`, a
            `RealClient`, a pair (wants, has), or a mapping with those two keys and perhaps a "name".
            In the last two, `wants` may be a list, and messages may go by their names.

    Attributes:
        messages: The number of messages.
        clients: The paper's clients: one `Client` for each want, in the order given.
        message_names: The name of each message, or None if they only have numbers.
        grouping: The real clients, or None if each is one nameless `Client`. Like the names, it takes
            no part in comparisons. `real_clients` covers both cases.

    Raises:
        InputError: A client is malformed or names a message that does not exist, or a limit is passed.

    >>> Instance(2, [(0, [1]), (1, [0])]).clients[0]
    Client(wants=0, has=frozenset({1}))
    >>> course = Instance(["intro", "proofs", "labs"], [(["intro", "labs"], ["proofs"])])
    >>> [client.wants for client in course.clients]
    [0, 2]
    """

    messages: int
    clients: tuple[Client, ...]
    message_names: Sequence[Name] | None = field(init=False, repr=False, compare=False)
    grouping: tuple[RealClient, ...] | None = field(init=False, repr=False, compare=False)

    def __init__(
        self, messages: int | Iterable[Name], clients: Iterable[ClientLike] | Mapping[Any, ClientLike]
    ) -> None:
        names = MessageNames(messages) if is_collection(messages) else None
        count = messages if names is None else len(names.in_order)
        roster = _Roster(whole(count, "'messages'", most=MAX_MESSAGES), names)
        roster.add_all(clients)
        object.__setattr__(self, "messages", roster.messages)
        object.__setattr__(self, "clients", tuple(roster.clients))
        object.__setattr__(self, "message_names", None if names is None else names.in_order)
        object.__setattr__(self, "grouping", roster.grouping())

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

    @classmethod
    def from_fitting_matrix(cls, G: MatrixLike) -> Self:
        """Build an instance from the paper's G before its completion, even if that has no star.

        Args:
            G: A row for each client, with 1 at the message that it wants, a star at each that it has,
                and else 0. A star is −1, "*", "⋆", "x" or "?".

        Returns:
            The instance, with a client for each row.

        Raises:
            InputError: The matrix is malformed, or a row does not have exactly one 1.

        >>> Instance.from_fitting_matrix(["1*0", "001"]).fitting_matrix().tolist()
        [[1, -1, 0], [0, 0, 1]]
        """
        width, rows = forms.rows_of(G, "the fitting matrix")
        return cls(width, forms.clients_of_matrix(rows, fitting=True))

    def real_clients(self) -> tuple[RealClient, ...]:
        """List the clients as they were given, each with all its wants.

        Returns:
            The real clients. Their wants, taken in order, are those of `clients` and of a plan's `reads`.

        >>> Instance(3, {"lab": ([0, 2], [1])}).real_clients()
        (RealClient(wants=(0, 2), has=frozenset({1}), name='lab'),)
        """
        return self.grouping or tuple(map(_as_real, self.clients))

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


InstanceLike: TypeAlias = Instance | Mapping[str, Any] | str | forms.Graph | MatrixLike


def as_instance(value: InstanceLike) -> Instance:
    """Read an instance from any of the forms that `plan` takes.

    Args:
        value: One of these.
            - An `Instance`, which is returned as it is.
            - Its JSON form: a mapping with "messages" and "clients". Other keys are ignored.
            - Text such as "(1|2,3),(2|1),(3|-)", which counts messages from 1.
            - A networkx graph, in which an edge from u to v means that u has the message that v wants.
            - A matrix with stars, as for `Instance.from_fitting_matrix`.
            - A matrix of 0 and 1, as for `Instance.from_array`. Either matrix may be scipy's sparse.

    Returns:
        The instance, with whatever names the form gives.

    Raises:
        InputError: The value is none of these, or is malformed or too large.

    >>> as_instance("(1|2),(2|1)") == as_instance(["1*", "*1"]) == as_instance([[0, 1], [1, 0]])
    True
    """
    if isinstance(value, Instance):
        return value
    if isinstance(value, str):
        return Instance(*notation.numbered_from_1(notation.parse(value)))
    if isinstance(value, forms.Graph):
        return Instance(*forms.clients_of_graph(value))
    # One of scipy's formats is a dict too.
    if isinstance(value, Mapping) and not isinstance(value, SparseMatrix):
        if "messages" not in value or "clients" not in value:
            raise InputError("an instance needs the keys 'messages' and 'clients'")
        return Instance(value["messages"], value["clients"])
    width, rows = forms.rows_of(value, "the instance's matrix")
    return Instance(width, forms.clients_of_matrix(rows, fitting=forms.has_stars(rows)))


def _as_real(client: Client | RealClient) -> RealClient:
    return RealClient((client.wants,), client.has) if isinstance(client, Client) else client


class _Roster:
    """Collects the clients of a new instance, checks them, and splits each into one `Client` a want."""

    def __init__(self, messages: int, names: MessageNames | None) -> None:
        self.messages = messages
        self.clients: list[Client] = []
        self._names = names
        self._as_given: list[Client | RealClient] = []
        self._grouped = False
        self._sets_in_range: set[frozenset[int]] = set()  # so that a shared `has` is looked through once

    def add_all(self, clients: object) -> None:
        """Add a list of clients, or a mapping from their names to them."""
        keys = list(clients) if isinstance(clients, Mapping) else None
        entries = list(clients.values()) if isinstance(clients, Mapping) else listed(clients, "'clients'")
        self._check_count(len(entries))
        for index, entry in enumerate(entries):
            name = None
            try:
                if keys is None and isinstance(entry, Client):
                    self._add_plain(entry)
                else:
                    name = name_of(entry) if keys is None else keys[index]
                    self._add_real(read_client(entry, self._names, name))
            except InputError as error:
                raise InputError(f"client {index if name is None else shown(name)}: {error}") from None
        self._check_count(len(self.clients))

    def grouping(self) -> tuple[RealClient, ...] | None:
        """The real clients, if they say more than `clients` does."""
        return tuple(map(_as_real, self._as_given)) if self._grouped else None

    def _add_plain(self, client: Client) -> None:
        self._check_range(client.wants, client.has)
        self._as_given.append(client)
        self.clients.append(client)

    def _add_real(self, client: RealClient) -> None:
        self._check_count(len(self.clients) + len(client.wants))
        self._check_range(max(client.wants), client.has)
        for wanted in client.wants:
            if self._names is not None and wanted in client.has:
                raise InputError(f"wants message {shown(self._names.in_order[wanted])}, which it already has")
            self.clients.append(Client(wanted, client.has))
        self._as_given.append(client)
        if len(client.wants) > 1 or client.name is not None:
            self._grouped = True

    def _check_range(self, highest_want: int, has: frozenset[int]) -> None:
        highest = highest_want
        if has not in self._sets_in_range:
            highest = max(highest, max(has, default=0))
            self._sets_in_range.add(has)
        if highest >= self.messages:
            raise InputError(
                f"there is no message {shown(highest)}: 'messages' is {self.messages}, and they count from 0"
            )

    @staticmethod
    def _check_count(clients: int) -> None:
        whole(clients, "the number of clients, with one for each want,", most=MAX_CLIENTS)
