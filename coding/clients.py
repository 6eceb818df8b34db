"""The clients of an instance: what each wants, and what it has."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from weakref import WeakValueDictionary

from hushcast.coding.arguments import listed, whole
from hushcast.errors import InputError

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
        InputError: One of them is no whole number from 0 up, or the client has what it wants.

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
    if len(checked) > _SMALL_SET:
        _checked_sets[id(checked)] = checked
    return checked
