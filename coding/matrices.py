"""Matrices of 0 and 1 as callers pass them: arrays, lists of lists, or strings such as "0110"."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hushcast.coding import gf2
from hushcast.coding.arguments import shown
from hushcast.errors import InputError

MatrixLike: TypeAlias = ArrayLike | Sequence[str]

MAX_ROWS = 1 << 20
MAX_ENTRIES = 1 << 26


class Matrix(NamedTuple):
    rows: list[int]
    width: int


def check_size(rows: int, columns: int, name: str) -> None:
    if rows > MAX_ROWS or max(rows, 1) * columns > MAX_ENTRIES:
        raise InputError(
            f"{name} is too large at {rows:,} × {columns:,}; "
            f"the most is {MAX_ROWS:,} rows and {MAX_ENTRIES:,} entries"
        )


def bits(value: Any, name: str) -> gf2.Bits:
    """A checked two-dimensional array of 0 and 1."""
    if hasattr(value, "__array__"):
        value = np.asarray(value)
        if value.ndim == 2 and value.dtype.kind in "biuf":
            check_size(len(value), value.shape[1], name)
            if ((value == 0) | (value == 1)).all():
                return np.asarray(value, np.uint8)
        value = value.tolist()
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Sequence):
        raise InputError(f"{name} must be a list of rows, not {shown(value)}")
    lines: list[str] = []
    for index, row in enumerate(value):
        try:
            lines.append(_digits(row))
        except InputError as error:
            raise InputError(f"{name}, row {index}: {error}") from None
        if not index:
            check_size(len(value), len(lines[0]), name)
        if len(lines[-1]) != len(lines[0]):
            raise InputError(f"{name}, row {index}: {len(lines[-1])} entries, but row 0 has {len(lines[0])}")
    digits = np.frombuffer("".join(lines).encode(), np.uint8) & np.uint8(1)
    return digits.reshape(len(lines), len(lines[0]) if lines else 0)


def _digits(row: Any) -> str:
    if isinstance(row, str):
        digits = "".join(row.replace(",", " ").split())
        if wrong := digits.strip("01"):
            raise InputError(f"{shown(wrong[0])} is not 0 or 1")
        return digits
    if isinstance(row, np.ndarray):
        row = row.tolist()
    if not isinstance(row, list | tuple):
        raise InputError(f"must be a list or a string of 0 and 1, not {shown(row)}")
    for entry in row:
        if isinstance(entry, np.ndarray) or entry not in (0, 1, "0", "1"):
            raise InputError(f"{shown(entry)} is not 0 or 1")
    return "".join("1" if entry in (1, "1") else "0" for entry in row)


def matrix(value: Any, name: str) -> Matrix:
    array = bits(value, name)
    return Matrix(gf2.from_array(array), array.shape[1])
