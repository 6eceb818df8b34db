"""Matrices of 0 and 1 as callers pass them: arrays, lists of lists, or strings such as "0110"."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hushcast.coding import gf2
from hushcast.coding.arguments import shown
from hushcast.errors import InputError

MatrixLike: TypeAlias = ArrayLike | Sequence[str]

MAX_ROWS = 1 << 20
MAX_ENTRIES = 1 << 26

NUMERIC_KINDS = "biuf"  # numpy's letters for booleans, integers, unsigned integers and floats


class Matrix(NamedTuple):
    """A matrix in the form that `gf2` computes with: each row is an integer whose bit j is column j."""

    rows: list[int]
    width: int

    def columns(self) -> tuple[tuple[int, ...], ...]:
        """For each row, the columns where it is 1."""
        return tuple(tuple(gf2.ones(row)) for row in self.rows)


def check_size(rows: int, columns: int, name: str) -> None:
    """Refuse a matrix that is over the limits, before memory is set aside for it."""
    if rows > MAX_ROWS or max(rows, 1) * columns > MAX_ENTRIES:
        raise InputError(
            f"{name} is too large at {rows:,} × {columns:,}; "
            f"the most is {MAX_ROWS:,} rows and {MAX_ENTRIES:,} entries"
        )


def matrix(value: object, name: str) -> Matrix:
    """A checked matrix of 0 and 1, with its rows as integers. Errors call it by `name`."""
    array = bits(value, name)
    return Matrix(gf2.from_array(array), array.shape[1])


def bits(value: object, name: str) -> gf2.Bits:
    """A checked two-dimensional array of 0 and 1. Errors call it by `name`."""
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.ndim == 2 and array.dtype.kind in NUMERIC_KINDS:
            check_size(len(array), array.shape[1], name)
            if ((array == 0) | (array == 1)).all():
                return np.asarray(array, np.uint8)
        value = array.tolist()  # the slow way, which finds the wrong entry
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Sequence):
        raise InputError(f"{name} must be a list of rows, not {shown(value)}")
    return _from_rows(value, name)


def _from_rows(rows: Sequence[object], name: str) -> gf2.Bits:
    spelt_rows: list[str] = []
    width = 0
    for index, row in enumerate(rows):
        try:
            spelt = _spell(row)
        except InputError as error:
            raise InputError(f"{name}, row {index}: {error}") from None
        if index == 0:
            width = len(spelt)
            check_size(len(rows), width, name)
        if len(spelt) != width:
            raise InputError(f"{name}, row {index}: {len(spelt)} entries, but row 0 has {width}")
        spelt_rows.append(spelt)
    characters = np.frombuffer("".join(spelt_rows).encode(), np.uint8)
    return (characters - np.uint8(ord("0"))).reshape(len(rows), width)


def _spell(row: object) -> str:
    """A row as a string with a character for each entry."""
    if isinstance(row, str):
        spelt = "".join(row.replace(",", " ").split())
        if wrong := spelt.strip("01"):
            raise InputError(f"{shown(wrong[0])} is not 0 or 1")
        return spelt
    if isinstance(row, np.ndarray):
        row = row.tolist()
    if not isinstance(row, list | tuple):
        raise InputError(f"must be a list or a string of 0 and 1, not {shown(row)}")
    for entry in row:
        if isinstance(entry, np.ndarray) or entry not in (0, 1, "0", "1"):
            raise InputError(f"{shown(entry)} is not 0 or 1")
    return "".join("1" if entry in (1, "1") else "0" for entry in row)
