"""The messages of the private channel, and their encoding as msgpack maps.

A message is validated once, in `decode`; code after that trusts its types and ranges. Unknown fields
are ignored, so a later version may add some without raising `VERSION`.
"""

import functools
from typing import Annotated, Any, Literal, NamedTuple, cast

import msgpack
import msgspec
from msgspec import Meta, Struct

from hushcast.errors import ProtocolError
from hushcast.protocol import limits

VERSION = 1

Mode = Literal["sealed", "clear", "conventional"]
MODES: tuple[Mode, ...] = ("sealed", "clear", "conventional")

Count = Annotated[int, Meta(ge=0, le=2**62)]
Length = Annotated[int, Meta(ge=1, le=limits.ROUND_BYTES)]
Text = Annotated[str, Meta(max_length=1000)]


class Want(NamedTuple):
    """Bytes `start` to `end` of a catalogue file."""

    file: Count
    start: Count
    end: Count


class Extent(NamedTuple):
    """`length` bytes of a file from `offset` on, added into a row from its byte `at` on."""

    at: Count
    file: Count
    offset: Count
    length: Length


class Row(NamedTuple):
    """The XOR of its extents, zero elsewhere, at `position` in the broadcast. No key means no sealing."""

    position: Count
    length: Length
    key: bytes
    extents: tuple[Extent, ...]


class _Message(Struct, frozen=True, tag=str.lower):
    pass


class Hello(_Message, frozen=True):
    version: Count
    secret: bytes = b""

    def __repr__(self) -> str:
        return f"Hello(version={self.version})"


class Welcome(_Message, frozen=True):
    group: Text
    port: Annotated[int, Meta(ge=1, le=65535)]


class Refusal(_Message, frozen=True):
    """The server's last word. With `retry`, connecting again later may succeed."""

    reason: Text
    retry: bool = False


class Ping(_Message, frozen=True):
    """Keeps a quiet connection alive."""


class Browse(_Message, frozen=True):
    """Asks for the catalogue. With `fresh`, waits however long new files take to hash."""

    fresh: bool = False


class Page(_Message, frozen=True):
    """A part of the catalogue; `catalogue.py` reads it."""

    entries: bytes
    hashes: bytes
    last: bool


class Request(_Message, frozen=True):
    """Bit i of `has`, lowest bit first, says that she has catalogue file i."""

    wants: Annotated[tuple[Want, ...], Meta(min_length=1, max_length=limits.WANTS)]
    has: bytes
    mtu: Count


class Grant(_Message, frozen=True):
    """Her rows, and in each of `sums` the indices of rows that she adds up.

    In conventional mode her rows carry no extents: those of all rows are in the broadcast, in `table`.
    A `direct` grant has no multicast, so she fetches all of it.
    """

    round: Annotated[int, Meta(ge=0, lt=2**32)]
    datagram_bytes: Annotated[int, Meta(ge=limits.SMALLEST_DATAGRAM, le=limits.DATAGRAM_BYTES, multiple_of=8)]
    stream_bytes: Annotated[int, Meta(ge=0, le=limits.ROUND_BYTES)]
    rows: tuple[Row, ...]
    sums: tuple[Annotated[tuple[Count, ...], Meta(min_length=1)], ...]
    report_ms: Annotated[int, Meta(ge=1, le=10_000)]
    table: Row | None = None
    direct: bool = False


class Report(_Message, frozen=True):
    """What she has heard: `received` datagrams, the newest numbered `newest`, at `micros` on her clock.

    Her socket holds `window` datagrams. `missing` pairs a block with the symbols that it still lacks.
    Her first report, with nothing heard, says that she is listening.
    """

    received: Count
    newest: Count
    micros: Count
    window: Count
    missing: Annotated[tuple[tuple[Count, Count], ...], Meta(max_length=limits.OPEN_BLOCKS)]


def flight(window: int, report_ms: int) -> int:
    """How many datagrams the server sends beyond her newest. She reports after a third of them.

    It is what her socket holds, unless the round is so large that this would take too many reports.
    """
    return max(window, 6 * report_ms)


class Leave(_Message, frozen=True):
    """She needs no more multicast."""


class Fallback(_Message, frozen=True):
    """The multicast goes on without her; she fetches the rest."""

    reason: Text


class Probe(_Message, frozen=True):
    """Filler that times the private channel. She answers with an empty one."""

    filler: bytes = b""


class Fetch(_Message, frozen=True):
    """Asks for her slices of each run of blocks, `first` to before `end`, on the private channel."""

    runs: tuple[tuple[Count, Count], ...]


class Piece(_Message, frozen=True):
    """The next bytes of the slice that the row at `position` has in `block`."""

    position: Count
    block: Count
    data: bytes


class Void(_Message, frozen=True):
    """The row at `position` will not come, because a library file in it changed."""

    position: Count


class Confirm(_Message, frozen=True):
    """Ends her part in a round. `intact` says that all she asked for is verified and in place."""

    intact: bool


Message = (
    Hello
    | Welcome
    | Refusal
    | Ping
    | Browse
    | Page
    | Request
    | Grant
    | Report
    | Leave
    | Fallback
    | Probe
    | Fetch
    | Piece
    | Void
    | Confirm
)

_decoder = functools.cache(msgspec.msgpack.Decoder)


def encode(value: object) -> bytes:
    return cast(bytes, msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,))))


def decode_as(kind: Any, data: bytes, what: str) -> Any:
    """Parse msgpack and hold it to the type `kind`. `what` names the data in an error.

    The msgpack library only checks the nesting. It would intern a peer's keys, which Python 3.12 never frees.
    """
    try:
        outline = msgpack.Unpacker(max_buffer_size=len(data))
        outline.feed(data)
        outline.skip()
        return _decoder(kind).decode(data)
    except (msgpack.StackError, RecursionError):
        raise ProtocolError(f"{what} is nested too deep; the limit is {limits.NESTING} levels") from None
    except (ValueError, OverflowError, msgpack.UnpackException, msgspec.MsgspecError) as error:
        raise ProtocolError(f"{what} is malformed: {str(error)[:200] or 'not msgpack'}") from None


def decode(data: bytes) -> Message:
    return cast(Message, decode_as(Message, data, "a message"))
