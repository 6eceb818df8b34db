"""Linear algebra over GF(2). A vector is an integer whose bit j is column j, so addition is `^`."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]


def ones(vector: int) -> list[int]:
    """The columns where a vector is 1, in rising order."""
    columns = []
    while vector:
        top = vector.bit_length() - 1
        columns.append(top)
        vector ^= 1 << top
    columns.reverse()
    return columns


def lowest(vector: int) -> int:
    """The first column where a non-zero vector is 1."""
    return (vector & -vector).bit_length() - 1


def pack(columns: Iterable[int]) -> int:
    """The sum of the unit vectors of some columns."""
    vector = 0
    for column in columns:
        vector ^= 1 << column
    return vector


def dot(one: int, other: int) -> int:
    """The inner product."""
    return (one & other).bit_count() % 2


def combine(coefficients: int, rows: Sequence[int]) -> int:
    """The product d A of a vector d and a matrix A."""
    total = 0
    for index in ones(coefficients):
        total ^= rows[index]
    return total


def from_array(matrix: Bits) -> list[int]:
    """The rows of an array of 0 and 1, as vectors."""
    packed = np.packbits(matrix, axis=1, bitorder="little")
    data = packed.tobytes()
    size = packed.shape[1]
    return [int.from_bytes(data[i * size : (i + 1) * size], "little") for i in range(len(packed))]


def to_array(rows: Sequence[int], width: int) -> Bits:
    """Vectors as the rows of an array of 0 and 1."""
    size = (width + 7) // 8
    packed = np.frombuffer(b"".join(row.to_bytes(size, "little") for row in rows), np.uint8)
    return np.unpackbits(packed.reshape(len(rows), size), axis=1, count=width, bitorder="little")


def transpose(rows: Sequence[int], width: int) -> list[int]:
    """The columns of a matrix, as vectors."""
    return from_array(to_array(rows, width).T)


class Basis:
    """The independent vectors among those added, with coordinates for all that they span."""

    def __init__(self, vectors: Iterable[int] = ()) -> None:
        self.vectors: list[int] = []
        # By the length in bits: a vector of the span that is that long, and its coordinates.
        self._pivots: dict[int, tuple[int, int]] = {}
        for vector in vectors:
            self.add(vector)

    def __len__(self) -> int:
        return len(self.vectors)

    def __contains__(self, vector: int) -> bool:
        """Whether the vector is in the span."""
        return not self.reduce(vector)[0]

    def reduce(self, vector: int) -> tuple[int, int]:
        """(r, d) with vector = r + d B, where r is 0 exactly when the vector is in the span."""
        coordinates = 0
        while pivot := self._pivots.get(vector.bit_length()):
            vector ^= pivot[0]
            coordinates ^= pivot[1]
        return vector, coordinates

    def add(self, vector: int) -> int:
        """Grow the span to hold a vector, and return its coordinates."""
        rest, coordinates = self.reduce(vector)
        if not rest:
            return coordinates
        unit = 1 << len(self.vectors)
        self._pivots[rest.bit_length()] = rest, coordinates | unit
        self.vectors.append(vector)
        return unit

    def echelon(self) -> list[int]:
        """A basis of the same span in which no two vectors have the same highest bit, shortest first."""
        return sorted(vector for vector, _ in self._pivots.values())


def factor(rows: Iterable[int]) -> tuple[list[int], list[int]]:
    """(D, A) with G = D A, where A is the first independent rows of G."""
    basis = Basis()
    return [basis.add(row) for row in rows], basis.vectors


def reduced(independent: Iterable[int]) -> list[int]:
    """The reduced row echelon form of independent rows."""
    rows: dict[int, int] = {}  # by pivot, which is the first column that is 1
    pivots = 0
    for row in independent:
        for column in ones(row & pivots):
            row ^= rows[1 << column]
        pivot = row & -row
        for other_pivot, other in rows.items():
            if other & pivot:
                rows[other_pivot] = other ^ row
        rows[pivot] = row
        pivots |= pivot
    return [rows[pivot] for pivot in sorted(rows)]
