"""Names for messages and clients, where the caller uses them in place of numbers."""

import numbers
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TypeAlias

from hushcast.coding.arguments import listed, shown, whole
from hushcast.errors import InputError

Name: TypeAlias = Hashable  # usually a string; for a graph, whatever labels its nodes


class MessageNames:
    """The distinct names of an instance's messages, in the order of the columns, and the way back."""

    def __init__(self, names: object) -> None:
        self.in_order: Sequence[Name]
        if isinstance(names, range):
            self.in_order = names  # distinct already, and of any length at no cost
            return
        self.in_order = tuple(listed(names, "'messages'"))
        seen = set()
        for name in self.in_order:
            if not _is_hashable(name):
                raise InputError(f"{shown(name)} in 'messages' is not a name; use a string or a number")
            if name in seen:
                raise InputError(f"{shown(name)} is in 'messages' twice; give each message its own name")
            seen.add(name)

    def __contains__(self, value: object) -> bool:
        return _is_hashable(value) and not isinstance(value, bool) and value in self._number_of

    def number(self, message: object) -> int:
        """A message's column, from its name. The column itself will do, unless a name looks like one."""
        if message in self:
            return self._number_of[message]
        if isinstance(message, numbers.Real) and not self._some_are_numbers:
            return whole(message, "a message's number")
        raise InputError(f"there is no message {shown(message)}; 'messages' lists {shown(self.in_order)}")

    @cached_property
    def _number_of(self) -> dict[Name, int]:
        return {name: number for number, name in enumerate(self.in_order)}

    @cached_property
    def _some_are_numbers(self) -> bool:
        return any(isinstance(name, numbers.Real) or str(name).isdigit() for name in self.in_order)


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
