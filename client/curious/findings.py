"""What an opponent concludes. Files go by name, and `msgspec.json` writes and reads all of it."""

from msgspec import Struct

from hushcast.client.curious.rows import Origin

NamedExtent = tuple[int, str, int, int]  # at, file, offset, length


class FoundRow(Struct, frozen=True):
    position: int
    length: int
    extents: tuple[NamedExtent, ...]
    origin: Origin
    certain: bool


class Findings(Struct, frozen=True):
    """`wanted`, `unwanted` and `held` are certain, and speak of clients other than her and her allies.

    `suspected` is her best guess at what they want. A pair of `links` guesses that whoever wants the
    first file has the second. She says nothing about who else wants the files in `own`, her own wants.
    """

    own: tuple[str, ...]
    rows: tuple[FoundRow, ...]
    wanted: tuple[str, ...]
    unwanted: tuple[str, ...]
    held: tuple[str, ...]
    suspected: tuple[str, ...]
    links: tuple[tuple[str, str], ...]
