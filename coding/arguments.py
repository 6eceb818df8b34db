"""Checks on the plain values that callers pass in."""

import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard

from hushcast.errors import InputError, printable


def shown(value: object) -> str:
    """A value from outside, short and safe enough for a one-line message."""
    return printable(reprlib.repr(value))


def whole(value: object, name: str, least: int = 0, most: int | None = None) -> int:
    """A whole number within limits. 3.0 and numpy's integers count; True does not."""
    if type(value) is int:
        number = value
    elif isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer():
        number = int(math.floor(value))  # noqa: RUF046 (for the type checker)
    else:
        raise InputError(f"{name} must be a whole number, not {shown(value)}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {shown(number)}")
    if most is not None and number > most:
        raise InputError(f"{name} must be at most {most:,}, not {shown(number)}")
    return number


def share(value: object, name: str) -> float:
    """A share or a probability."""
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise InputError(f"{name} must be a share from 0 to 1, not {shown(value)}")
    return float(value)


def is_collection(value: object) -> TypeGuard[Iterable[Any]]:
    """Whether a value is a list, a set, an array or the like. Text and mappings do not count."""
    if type(value) is list:  # the usual case, kept quick
        return True
    is_scalar_array = getattr(value, "ndim", None) == 0
    return (
        isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping) and not is_scalar_array
    )


def listed(value: object, name: str) -> list[Any]:
    """The items of any collection, as a list."""
    if not is_collection(value):
        raise InputError(f"{name} must be a list, not {shown(value)}")
    return list(value)


def duration(seconds: object, default: float) -> float:
    """A time limit in seconds, where None means the default."""
    if seconds is None:
        return default
    if not isinstance(seconds, numbers.Real) or math.isnan(seconds) or float(seconds) < 0:
        raise InputError(f"seconds must be a number that is 0 or more, not {shown(seconds)}")
    return float(seconds)
