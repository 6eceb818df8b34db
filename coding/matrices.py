"""Matrices as callers pass them: arrays, sparse matrices, lists of lists, or strings such as "0110".

Their entries are 0 and 1. The fitting matrix of an instance also has stars, the paper's ⋆.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hushcast.coding import gf2
from hushcast.coding.arguments import shown
from hushcast.errors import InputError


@runtime_checkable
class SparseMatrix(Protocol):
    """What is used of a scipy sparse matrix or array, in any of its formats."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows and of columns."""

    def tocsr(self, copy: bool = ...) -> Any:
        """The same matrix in compressed rows."""


MatrixLike: TypeAlias = ArrayLike | Sequence[str] | SparseMatrix
Entries: TypeAlias = NDArray[np.int8]  # each 0, 1 or STAR

STAR = -1  # in an array
STAR_SPELLINGS = "*⋆★\N{ASTERISK OPERATOR}xX×?"  # in text, besides -1
_ONE_STAR_SPELLING = str.maketrans(dict.fromkeys(STAR_SPELLINGS, "*"))
_CHARACTER_OF: dict[object, str] = {0: "0", 1: "1", STAR: "*", "0": "0", "1": "1", "-1": "*"}
_CHARACTER_OF.update((spelling, "*") for spelling in STAR_SPELLINGS)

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
    array = entries(value, name)
    starred_rows = np.flatnonzero(array.min(axis=1, initial=0) == STAR)
    if starred_rows.size:
        raise InputError(
            f"{name}, row {starred_rows[0]}: a star or -1 is not 0 or 1; "
            "a matrix with stars is an instance, which `plan` takes"
        )
    return array.view(np.uint8)


def entries(value: object, name: str) -> Entries:
    """A checked two-dimensional array of 0, 1 and `STAR`. Errors call it by `name`."""
    if isinstance(value, SparseMatrix) and len(value.shape) == 2:
        check_size(value.shape[0], value.shape[1], name)
        value = value.tocsr().toarray()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.ndim == 2 and array.dtype.kind in NUMERIC_KINDS:
            check_size(len(array), array.shape[1], name)
            if ((array == 0) | (array == 1) | (array == STAR)).all():
                return np.asarray(array, np.int8)
        value = array.tolist()  # the slow way, which finds the wrong entry
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Sequence):
        raise InputError(f"{name} must be a list of rows, not {shown(value)}")
    return _from_rows(value, name)


def _from_rows(rows: Sequence[object], name: str) -> Entries:
    spelt_rows: list[str] = []
    width = 0
    for index, row in enumerate(rows):
        try:
            spelt = spell(row)
        except InputError as error:
            raise InputError(f"{name}, row {index}: {error}") from None
        if index == 0:
            width = len(spelt)
            check_size(len(rows), width, name)
        if len(spelt) != width:
            raise InputError(f"{name}, row {index}: {len(spelt)} entries, but row 0 has {width}")
        spelt_rows.append(spelt)
    characters = np.frombuffer("".join(spelt_rows).encode(), np.uint8).reshape(len(rows), width)
    array: Entries = (characters == ord("1")).astype(np.int8)
    array[characters == ord("*")] = STAR
    return array


def spell(row: object) -> str:
    """A row as a string with a 0, 1 or * for each entry."""
    if isinstance(row, str):
        spelt = "".join(row.replace("-1", "*").replace(",", " ").split()).translate(_ONE_STAR_SPELLING)
        if wrong := spelt.strip("01*"):
            raise InputError(f"{shown(wrong[0])} is not 0 or 1")
        return spelt
    if isinstance(row, np.ndarray):
        row = row.tolist()
    if not isinstance(row, list | tuple):
        raise InputError(f"must be a list or a string of 0 and 1, not {shown(row)}")
    return "".join(map(_character, row))


def _character(entry: object) -> str:
    try:
        return _CHARACTER_OF[entry]
    except (KeyError, TypeError):  # the second for an entry that cannot be hashed, such as a list
        raise InputError(f"{shown(entry)} is not 0 or 1") from None
