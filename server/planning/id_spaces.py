"""Lets one round hold content of several views of the library, each of which has ids of its own.

Each view numbers its content from 0, so that an id tells a ticket nothing of what lies outside its scope. In
a round, each view has a *space* of ids, and a content's id is that of its catalogue plus the space's first
id. The whole library's space begins at 0. So equal bytes in two views are two contents, which are read from
different files and never coded together.

A request's wants are moved into its space when it arrives, and a grant is moved back when it is written. The
request's bitmaps are not moved, since they would get too long.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import filterfalse
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from hushcast.protocol import limits
from hushcast.protocol.extents import Extents
from hushcast.protocol.masks import FIRST_STREAM_ID, is_key_stream
from hushcast.protocol.messages import Request, Row, Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning import id_sets

_SPACE_IDS = 8 * limits.CLIENT_MESSAGE_BYTES  # as many as the bitmap of a request can have
SCOPED_FIRST_IDS = range(_SPACE_IDS, FIRST_STREAM_ID, _SPACE_IDS)
_T = TypeVar("_T")


def catalogue_id(content: int) -> int:
    return content % _SPACE_IDS


def first_id_of(content: int) -> int:
    """That of the space which a content is in."""
    return content - catalogue_id(content)


def wants_in_round(wants: Wants, first_id: int) -> Wants:
    if not first_id:
        return wants
    return Wants((first_id + content, start, end) for content, start, end in wants.plain())


def wants_as_told(wants: Iterable[Want]) -> tuple[Want, ...]:
    """With the ids of the client's catalogue."""
    return tuple(Want(catalogue_id(content), start, end) for content, start, end in wants)


def rows_as_told(rows: Sequence[Row]) -> list[Row]:
    """With the ids of their readers' catalogue."""
    return list(map(_row_as_told, rows))


def is_held(request: Request, contents: NDArray[np.int64]) -> NDArray[np.bool_]:
    """For each of a round's contents, whether the client has it. It has none of another space."""
    first_id = first_id_of(request.wants[0].content) if request.wants else 0
    own_ids = np.where(contents < first_id, _SPACE_IDS, contents - first_id)
    return id_sets.contains(request.has, own_ids)


def _row_as_told(row: Row) -> Row:
    """All content in a row is of one space."""
    extents = Extents(row.extents)
    first_id = first_id_of(next(filterfalse(is_key_stream, extents.columns()[1]), 0))
    if not first_id:
        return row
    moved = (
        (at, content if is_key_stream(content) else content - first_id, offset, length)
        for at, content, offset, length in extents.plain()
    )
    return row._replace(extents=Extents(moved))


class AcrossSpaces(Mapping[int, _T]):
    """Joins mappings by catalogue id into one by a round's ids. Each is given under its space's first id."""

    def __init__(self, spaces: Mapping[int, Mapping[int, _T]]) -> None:
        self._spaces = spaces

    def get(self, content: int, default: Any = None) -> Any:
        own_id = content % _SPACE_IDS
        space = self._spaces.get(content - own_id)
        return default if space is None else space.get(own_id, default)

    def __getitem__(self, content: int) -> _T:
        own_id = content % _SPACE_IDS
        return self._spaces[content - own_id][own_id]

    def __iter__(self) -> Iterator[int]:
        return (first_id + content for first_id, space in self._spaces.items() for content in space)

    def __len__(self) -> int:
        return sum(map(len, self._spaces.values()))
