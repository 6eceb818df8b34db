"""The clients of an instance: what each wants, and what it has.

The paper's client wants one message. A real one may want several, and is then as many of the paper's
clients, all with the same side information.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

from hushcast.coding.arguments import is_collection, listed, shown, whole
from hushcast.coding.names import MessageNames, Name
from hushcast.errors import InputError

MAX_CLIENTS = 1_000_000  # of the paper's, so a real client counts once for each want

# A client that wants many messages is many `Client`s that share one `has`. So that a large one is
# checked only once, the sets that passed are remembered here by their id, for as long as they live.
_checked_sets: WeakValueDictionary[int, frozenset[int]] = WeakValueDictionary()
_SMALL_SET = 32  # up to this size, a set is checked again rather than remembered


@dataclass(frozen=True, slots=True, init=False)
class Client:
    """The paper's client c_i, which wants one message q_i and has the side information S_i.

    Args:
        wants: The number of the message that it wants. Messages count from 0.
        has: The numbers of the messages that it has. They are kept as a frozenset.

    Raises:
        InputError: One of them is no whole number from 0 up, `has` looks like flags such as [0, 0, 1],
            or the client has what it wants.

    >>> Client(wants=0, has=[1])
    Client(wants=0, has=frozenset({1}))
    """

    wants: int
    has: frozenset[int]

    def __init__(self, wants: int, has: Iterable[int]) -> None:
        object.__setattr__(self, "wants", whole(wants, "'wants'"))
        object.__setattr__(self, "has", _side_information(has))
        if self.wants in self.has:
            raise InputError(f"wants message {self.wants}, which it already has")


class RealClient(NamedTuple):
    """One machine, which may want several messages. `Instance.real_clients` lists them.

    Args:
        wants: The numbers of the messages that it wants.
        has: The numbers of the messages that it has.
        name: What the input called it, or None.

    >>> RealClient(wants=(0, 2), has=frozenset({1})).wants
    (0, 2)
    """

    wants: tuple[int, ...]
    has: frozenset[int]
    name: Name | None = None


ClientLike: TypeAlias = Client | RealClient | tuple[Name | Iterable[Name], Iterable[Name]] | Mapping[str, Any]


def name_of(entry: object) -> Name | None:
    """The name that an entry of 'clients' gives itself, if any."""
    if isinstance(entry, RealClient):
        return entry.name
    name = entry.get("name") if isinstance(entry, Mapping) else None
    return name if isinstance(name, str | int) else None


def read_client(entry: object, names: MessageNames | None, client_name: Name | None) -> RealClient:
    """An entry of 'clients' in any of its forms, checked, with its messages as numbers."""
    wants: Any
    has: Any
    if isinstance(entry, Client | RealClient):
        wants = entry.wants
        has = entry.has
        names = None  # these two always hold numbers
    elif isinstance(entry, Mapping) and "wants" in entry and "has" in entry:
        wants = entry["wants"]
        has = entry["has"]
    elif isinstance(entry, tuple | list) and len(entry) == 2:
        wants, has = entry
    else:
        raise InputError(f"needs 'wants' and 'has', but is {shown(entry)}")
    if names is not None:
        has = _named_side_information(has, names)
    return RealClient(_wanted(wants, names), _side_information(has), client_name)


def _wanted(wants: object, names: MessageNames | None) -> tuple[int, ...]:
    """The numbers of one want or of several."""
    if names is None and type(wants) is int:  # the usual case, kept quick
        return (whole(wants, "'wants'"),)
    is_one_name = names is not None and wants in names  # a name may be a tuple
    given = list(wants) if is_collection(wants) and not is_one_name else [wants]
    if not given:
        raise InputError("wants nothing; give it a message, or leave the client out")
    if names is not None:
        numbers = tuple(map(names.number, given))
    elif isinstance(given[0], str):
        raise InputError(
            f"'wants' must be a whole number, not {shown(given[0])}; to use names, list them in 'messages'"
        )
    else:
        numbers = tuple(whole(message, "'wants'") for message in given)
    if len(set(numbers)) < len(numbers):
        raise InputError(f"'wants' repeats a message in {shown(given)}; list each once, and not as flags")
    return numbers


def _named_side_information(has: object, names: MessageNames) -> frozenset[int]:
    given = [has] if isinstance(has, str) else listed(has, "'has'")
    numbers = [names.number(message) for message in given]
    if not any(isinstance(message, str) for message in given):
        _refuse_flags(numbers)
    return frozenset(numbers)


def _refuse_flags(has: Collection[int]) -> None:
    """Refuse [0, 0, 0, 1], which has a flag for each message and would read as messages 0 and 1."""
    # Flags always include a 0, since no client has what it wants.
    counts = Counter(has)
    if 0 in counts and counts.keys() <= {0, 1} and len(counts) < len(has):
        repeated = " and ".join(str(number) for number in (0, 1) if counts[number] > 1)
        raise InputError(
            f"'has' repeats {repeated}, as if {shown(has)} had a flag for each message; "
            "list only the messages that the client has, each once"
        )


def _side_information(has: Iterable[int]) -> frozenset[int]:
    """The checked set of message numbers. A sound frozenset is returned itself, so it stays shared."""
    known = _checked_sets.get(id(has))
    if known is not None and known is has:
        return known
    numbers: Collection[int] = has if type(has) is frozenset else listed(has, "'has'")
    all_plain_integers = set(map(type, numbers)) <= {int}
    if not all_plain_integers or min(numbers, default=0) < 0:
        numbers = [whole(number, "each message in 'has'") for number in numbers]
    checked = frozenset(numbers)
    if len(checked) < len(numbers):
        _refuse_flags(numbers)
    if len(checked) > _SMALL_SET:
        _checked_sets[id(checked)] = checked
    return checked
