"""What an opponent concludes. Files go by name, and `msgspec.json` writes and reads all of it."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from hushcast.client.curious.rows import Origin, Recovered
from hushcast.protocol.catalogue import Entry

NamedExtent = tuple[int, str, int, int]  # at, file, offset, length


class FoundRow(Struct, frozen=True):
    """A row whose files the opponent can name, how it came to know them, and whether it is certain.

    If other rows are `added`, by their positions, the files are those of the whole sum.
    """

    position: int
    length: int
    extents: tuple[NamedExtent, ...]
    origin: Origin
    certain: bool
    added: tuple[int, ...] = ()


def named_row(recovered: Recovered, catalogue: Mapping[int, Entry]) -> FoundRow:
    row, origin, certain, added = recovered
    extents = sorted((at, catalogue[file].name, offset, length) for at, file, offset, length in row.extents)
    return FoundRow(row.position, row.length, tuple(extents), origin, certain, added)


def names_of(files: Iterable[int], catalogue: Mapping[int, Entry]) -> tuple[str, ...]:
    return tuple(sorted(catalogue[file].name for file in files))


class Findings(Struct, frozen=True):
    """What an opponent says about the other clients.

    `wanted`, `unwanted` and `held` are certain. `suspected` is its best guess at what they want. A pair of
    `links` guesses that whoever wants the first file has the second. It says nothing about who else wants
    the files in `own`, its own wants.
    """

    own: tuple[str, ...]
    rows: tuple[FoundRow, ...]
    wanted: tuple[str, ...]
    unwanted: tuple[str, ...]
    held: tuple[str, ...]
    suspected: tuple[str, ...]
    links: tuple[tuple[str, str], ...]
