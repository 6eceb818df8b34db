"""Read the clients of an instance out of a matrix, a sparse matrix or a graph.

A matrix with a star in it is the paper's fitting matrix: each row has 1 at the message that its client
wants, and a star at each that it has. A matrix of only 0 and 1 is side information, such as an
adjacency matrix: client i wants message i, and has those where its row is 1.

Graphs and sparse matrices are known by their methods, so neither networkx nor scipy is imported.
"""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from hushcast.coding.arguments import shown, whole
from hushcast.coding.clients import MAX_CLIENTS, RealClient
from hushcast.coding.matrices import STAR, Entries, SparseMatrix, entries
from hushcast.coding.names import Name
from hushcast.errors import InputError


@runtime_checkable
class Graph(Protocol):
    """What is used of a networkx graph, directed or not."""

    @property
    def adj(self) -> Mapping[Any, Iterable[Any]]:
        """For each node, the nodes that its edges lead to."""

    def is_directed(self) -> bool:
        """Only tells a graph from other objects."""


class RowMarks(NamedTuple):
    """Where one row of a matrix is not 0."""

    ones: list[int]
    stars: list[int]


def rows_of(value: object, name: str) -> tuple[int, list[RowMarks]]:
    """The width and the rows of a checked matrix, dense or sparse. Errors call it by `name`."""
    if isinstance(value, SparseMatrix):
        return _sparse_rows(value, name)
    array = entries(value, name)
    return array.shape[1], [_dense_row(row) for row in array]


def has_stars(rows: Iterable[RowMarks]) -> bool:
    """Whether these are the rows of a fitting matrix."""
    return any(row.stars for row in rows)


def clients_of_matrix(rows: Sequence[RowMarks], fitting: bool) -> Iterator[RealClient]:
    """A client for each row of a fitting matrix, or else of a matrix of side information."""
    for index, row in enumerate(rows):
        try:
            yield client_of_fitting_row(row) if fitting else client_of_adjacency_row(row, wants=index)
        except InputError as error:
            raise InputError(f"client {index}: {error}") from None


def client_of_fitting_row(row: RowMarks) -> RealClient:
    """The client that wants the row's 1 and has its stars."""
    if len(row.ones) != 1:
        raise InputError(
            f"a row of a matrix with stars needs exactly one 1, at the message that its client wants, "
            f"but this has {len(row.ones)}; give each want a row of its own"
        )
    return RealClient((row.ones[0],), frozenset(row.stars))


def client_of_adjacency_row(row: RowMarks, wants: int) -> RealClient:
    """The client that has the row's ones."""
    if wants in row.ones:
        raise InputError(
            f"wants message {wants}, which it already has. A matrix without stars is side information, "
            "with 0 on its diagonal; a finished G goes to `limit`"
        )
    return RealClient((wants,), frozenset(row.ones))


def clients_of_graph(graph: Graph) -> tuple[int | list[Name], list[RealClient]]:
    """The messages and clients for an `Instance`. An edge from u to v means that u has v's message.

    Nodes that are whole numbers are put in rising order, so that node 3 of 0, 1, 2, 3 is column 3
    however the graph was built. Other nodes keep the graph's order.
    """
    nodes = list(graph.adj)
    if all(isinstance(node, numbers.Integral) for node in nodes):
        nodes.sort()
    column_of = {node: column for column, node in enumerate(nodes)}
    named = nodes != list(range(len(nodes)))
    clients = []
    for column, node in enumerate(nodes):
        has = frozenset(column_of[neighbour] for neighbour in graph.adj[node])
        if column in has:
            raise InputError(f"node {shown(node)} has the message that it wants; remove its edge to itself")
        clients.append(RealClient((column,), has, node if named else None))
    return (nodes if named else len(nodes)), clients


def _dense_row(row: Entries) -> RowMarks:
    return RowMarks(np.flatnonzero(row == 1).tolist(), np.flatnonzero(row == STAR).tolist())


def _sparse_rows(sparse: SparseMatrix, name: str) -> tuple[int, list[RowMarks]]:
    """Never builds the dense matrix, which for a large graph would not fit in memory."""
    if len(sparse.shape) != 2:
        raise InputError(f"{name} must have two dimensions")
    height, width = sparse.shape
    whole(height, "the number of clients", most=MAX_CLIENTS)
    compressed = sparse.tocsr(copy=True)
    compressed.sum_duplicates()
    rows = []
    for index, (start, end) in enumerate(pairwise(compressed.indptr.tolist())):
        row = RowMarks([], [])
        columns = compressed.indices[start:end].tolist()
        for column, entry in zip(columns, compressed.data[start:end].tolist(), strict=True):
            if entry == 1:
                row.ones.append(column)
            elif entry == STAR:
                row.stars.append(column)
            elif entry != 0:
                raise InputError(f"{name}, row {index}: {shown(entry)} is not 0 or 1; drop any weights")
        rows.append(row)
    return width, rows
