"""The messages of the private channel, and their encoding as msgpack maps.

A message is validated once, in `decode`; code after that trusts its types and ranges. Unknown fields
are ignored, so a later version may add some without raising `VERSION`.

Only the catalogue has names. Everything here speaks of content, by the id that the catalogue gives it.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self, cast, get_args

from msgspec import Meta, Struct

from hushcast.protocol import limits
from hushcast.protocol.packing import pack, unpack

VERSION = 1

Mode = Literal["sealed", "masked", "clear", "conventional"]
MODES: tuple[Mode, ...] = get_args(Mode)

Count = Annotated[int, Meta(ge=0, le=2**62)]
Length = Annotated[int, Meta(ge=1, le=limits.ROUND_BYTES)]
_Path = Annotated[bytes, Meta(max_length=limits.NAME_BYTES)]
_Id = Annotated[bytes, Meta(max_length=16)]
_MachineName = Annotated[str, Meta(max_length=limits.MACHINE_NAME_CHARACTERS)]
_Joined = Annotated[
    bytes, Meta(max_length=limits.SELECTION_BYTES)
]  # texts, with zero bytes between and after
_SymbolBitmap = Annotated[bytes, Meta(max_length=limits.BLOCK_SYMBOLS // 8)]
Text = Annotated[str, Meta(max_length=limits.TEXT_CHARACTERS)]

Abilities = Annotated[tuple[Text, ...], Meta(max_length=limits.ABILITIES)]  # see `features.py`

Sum = Annotated[tuple[Count, ...], Meta(min_length=1)]  # the indices of rows that are added up

ROUND_ID_BITS = 32
_SEND_WINDOW_PER_REPORT_MS = 6  # datagrams


class Want(NamedTuple):
    """Bytes `start` to `end` of some content."""

    content: Count
    start: Count
    end: Count


class Extent(NamedTuple):
    """`length` bytes of some content from `offset` on, added into a row from the row's byte `at` on."""

    at: Count
    content: Count
    offset: Count
    length: Length


if TYPE_CHECKING:  # these are decoded as tuples, and may be kept as `PackedTuples`
    _Wants = Sequence[Want]
    _Extents = Sequence[Extent]
else:
    _Wants = tuple[Want, ...]
    _Extents = tuple[Extent, ...]


class Row(NamedTuple):
    """The XOR of its extents, zero elsewhere, at `position` in the broadcast. No key means no sealing."""

    position: Count
    length: Length
    key: bytes
    extents: _Extents


class _Tagged(Struct, frozen=True, tag=str.lower):
    """The base of all messages. On the wire, the field `type` holds the class's name in lower case."""


class Hello(_Tagged, frozen=True):
    """The client's first message, with the secret of its ticket and a list of what it can do."""

    version: Count
    secret: bytes = b""
    abilities: Abilities = ()

    def __repr__(self) -> str:
        return f"Hello(version={self.version})"


class Welcome(_Tagged, frozen=True):
    """The server accepts the ticket, says where the multicast will be, and lists what it can do."""

    group: Text
    port: Annotated[int, Meta(ge=1, le=65535)]
    abilities: Abilities = ()


class Refusal(_Tagged, frozen=True):
    """The server ends the connection. With `retry`, connecting again later may succeed.

    With `busy`, it has no room for the client yet, which should keep trying for as long as it is told so.
    """

    reason: Text
    retry: bool = False
    busy: bool = False


class Notice(_Tagged, frozen=True):
    """The server tells a client why it keeps it waiting."""

    reason: Text


class Ping(_Tagged, frozen=True, omit_defaults=True):
    """Keeps a quiet connection alive. With `hook`, a follower says that it runs its hook until it follows."""

    hook: bool = False


class Browse(_Tagged, frozen=True):
    """The client asks for the catalogue. With `fresh`, it waits however long new files take to hash.

    `cached` describes the copy that it has already; see `changes.py`. With `tree`, the tree follows, and
    with `omissions` only its nodes for what the catalogue leaves out. With `settled`, the client waits a
    moment for files that have just been written. With `prepare_sha256`, it will send a `Digest` later.
    With `archive`, the tree has all metadata.
    """

    fresh: bool = False
    cached: Annotated[bytes, Meta(max_length=8 * limits.BUCKETS)] = b""
    tree: bool = False
    omissions: bool = False
    settled: bool = False
    prepare_sha256: bool = False
    archive: bool = False


class Page(_Tagged, frozen=True):
    """A part of the catalogue; `catalogue.py` reads it. The last may say what of a cached copy is `kept`."""

    entries: bytes
    hashes: bytes
    last: bool
    kept: bytes = b""
    kept_ids: bytes = b""
    blake3: bool = False  # or else the hashes are SHA-256


class TreeNotes(Struct, frozen=True, omit_defaults=True):
    """What a client needs besides the nodes, to know which names it may delete and which it lacks.

    `scope` has the ticket's paths, if it has any, and `excludes` the server's patterns. `roots` are the
    absolute paths by which links point into the library. `unsendable` has the beginnings of some names that
    no catalogue may hold; they are for showing only. `library_id` and `state_id` let a client on the server's
    own machine recognise those two folders; see `content/disks.py`. `unarchived` says what a copy loses
    without `--archive`, in the words of `tree.py`.
    """

    scope: Annotated[tuple[_Path, ...], Meta(max_length=limits.FILES)] | None = None
    excludes: Annotated[tuple[_Path, ...], Meta(max_length=limits.EXCLUDES)] = ()
    roots: Annotated[tuple[_Path, ...], Meta(max_length=2)] = ()
    unsendable: Annotated[tuple[_Path, ...], Meta(max_length=limits.UNSENDABLE_NAMES)] = ()
    library_id: _Id | None = None
    state_id: _Id | None = None
    unarchived: Abilities = ()


class Tree(_Tagged, frozen=True):
    """A part of the tree; `tree.py` reads it. Unless `whole`, it and the catalogue are only changes."""

    nodes: bytes
    whole: bool
    last: bool
    notes: TreeNotes | None = None  # on the last page


class Selection(Struct, frozen=True):
    """The arguments and flags with which a follower chooses its files; `selections.py` reads them."""

    names: _Joined
    excludes: _Joined = b""
    copy_links: bool = False


class Enrol(_Tagged, frozen=True):
    """The client will follow the library. `machine` tells its folder from others; `host` is its host name.

    `part` tells apart the followers that keep different selections in one folder.

    The other ids let the server recognise a machine that has changed: `card` stands for its network card,
    `path` for the folder's path, and `inode` for the folder on its disk. If the machine has been given a
    `name`, `machine` is made from that, and `unnamed` is what it would be otherwise.
    """

    machine: _Id
    host: _MachineName
    part: _Id = b""
    card: _Id = b""
    path: _Id = b""
    inode: _Id = b""
    name: _MachineName = ""
    unnamed: _Id = b""
    selection: Selection | None = None


class Follow(_Tagged, frozen=True):
    """The client waits for a change. With `intact`, it has all that it chose of the last tree."""

    intact: bool
    cause: Text = ""  # if it is not; see `causes.py`


class Changed(_Tagged, frozen=True):
    """The server tells a follower to browse again."""


class Compare(_Tagged, frozen=True):
    """The client has other versions of these contents, and asks for their chunk lists.

    With `sections`, it asks for the hashes of their sections instead; see `content/sections.py`.
    """

    contents: Annotated[tuple[Count, ...], Meta(min_length=1, max_length=limits.WANTS)]
    sections: bool = False


class Chunks(_Tagged, frozen=True):
    """A part of one content's chunk list; `chunk_lists.py` reads it."""

    content: Count
    keys: bytes
    last: bool


class Digest(_Tagged, frozen=True):
    """The client, whose catalogue has BLAKE3 hashes, asks for the SHA-256 of the contents in this bitmap.

    With `at_once`, it wants only those that the server has computed already.
    """

    contents: bytes
    at_once: bool = False


class Digests(_Tagged, frozen=True):
    """The SHA-256 of each, in the order of their ids. It is all zeros for content that has none."""

    hashes: bytes


class Request(_Tagged, frozen=True):
    """The client asks for some bytes. `has` is the bitmap of the content that it has in full.

    `selection` is the bitmap of the content that its user asked for, whether or not it has that already. If
    it is empty, the wanted content stands for it. With `alone`, the client shares no row with any other.

    With `has_rest`, it has all bytes of the wanted contents that it does not ask for. With `inflates`, it
    reads a grant's `compressed` and `zeros`. With `deflated`, both bitmaps are compressed; see `bitmaps.py`.
    With `more`, it lacks more than one request can name, and will ask for the next batch after this round.
    """

    wants: Annotated[_Wants, Meta(min_length=1, max_length=limits.WANTS)]
    has: bytes
    mtu: Count
    selection: bytes = b""
    alone: bool = False
    has_rest: bool = False
    inflates: bool = False
    deflated: bool = False
    more: bool = False


class Share(Struct, frozen=True):
    """A client's part of a strict round; see `slots.py`.

    `slots` is the bitmap of those that hold its `table` and then its `row`, whose extents are in that table.
    `signer` is the public key by which the blocks are signed.
    """

    table: Row
    row: Row
    slots: Annotated[bytes, Meta(max_length=limits.SLOTS // 8)]
    signer: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Grant(_Tagged, frozen=True, omit_defaults=True):
    """The rows that one client may read, and in each of `sums` the indices of rows that it adds up.

    In conventional mode the rows carry no extents: those of all rows are in the broadcast, in `table`.
    A `direct` grant has no multicast, so the client fetches all of it. `grants.py` can move the rows and sums
    into `packed`.

    `compressed` is the bitmap of the rows that are frames. `zeros` are wanted bytes that are in no row.

    With `stay`, the round is mixed. The client then hides where its rows lie, by receiving every block.

    `seeds` give the key streams that its extents name, in masked mode; see `masks.py`.

    Unless `bytes_to_come` is 0, this is one segment of the stream, and the grant of the next will follow.
    That begins with a new block. `bytes_to_come` are the client's rows in all later segments, uncompressed.

    In a strict round, all clients are granted the same row, and `share` says what of it is this client's.
    """

    round: Annotated[int, Meta(ge=0, lt=2**ROUND_ID_BITS)]
    datagram_bytes: Annotated[
        int, Meta(ge=limits.SMALLEST_DATAGRAM, le=limits.DATAGRAM_BYTES, multiple_of=limits.DATAGRAM_STEP)
    ]
    stream_bytes: Annotated[int, Meta(ge=0, le=limits.ROUND_BYTES)]
    rows: tuple[Row, ...]
    sums: tuple[Sum, ...]
    report_ms: Annotated[int, Meta(ge=1, le=10_000)]
    table: Row | None = None
    direct: bool = False
    packed: bytes = b""
    compressed: bytes = b""
    zeros: tuple[Want, ...] = ()
    stay: bool = False
    seeds: bytes = b""
    bytes_to_come: Count = 0
    share: Share | None = None


class Report(_Tagged, frozen=True):
    """What a client has heard: `received` datagrams, the last numbered `newest`, at `micros` on its clock.

    Its socket holds `window` datagrams. `missing` pairs a block with the symbols that it still lacks.
    For each of those blocks, `lost` may have the bitmap of its source symbols that have not arrived.
    The first report, with nothing heard, says that the client is listening.
    """

    received: Count
    newest: Count
    micros: Count
    window: Count
    missing: Annotated[tuple[tuple[Count, Count], ...], Meta(max_length=limits.OPEN_BLOCKS)]
    lost: Annotated[tuple[_SymbolBitmap, ...], Meta(max_length=limits.OPEN_BLOCKS)] = ()


def largest_send_window(window: int, report_ms: int) -> int:
    """How many datagrams the server may send beyond the newest that a client has reported.

    It is what the client's socket holds. In a round of very many clients that would take too many reports, so
    there it grows with `report_ms`, which is the number of clients.
    """
    if report_ms <= limits.WINDOW_CLIENTS:
        return max(window, limits.SMALLEST_WINDOW)
    return max(window, _SEND_WINDOW_PER_REPORT_MS * report_ms)


class Leave(_Tagged, frozen=True):
    """The client needs no more multicast."""


class Fallback(_Tagged, frozen=True):
    """The multicast goes on without this client, which must fetch the rest.

    With `may_return`, it should go on listening, and any report that it sends takes it back in.
    """

    reason: Text
    may_return: bool = False


class Probe(_Tagged, frozen=True):
    """Filler with which the server times the private channel. The client answers with an empty one."""

    filler: bytes = b""


class Fetch(_Tagged, frozen=True):
    """The client asks for its slices of some blocks on the private channel, in runs of (first, end)."""

    runs: Annotated[tuple[tuple[Count, Count], ...], Meta(max_length=limits.WANTS)]

    @classmethod
    def of_blocks(cls, blocks: Iterable[int]) -> Self:
        runs: list[tuple[int, int]] = []
        for block in blocks:
            if runs and runs[-1][1] == block:
                runs[-1] = runs[-1][0], block + 1
            else:
                runs.append((block, block + 1))
        return cls(tuple(runs))

    def ranges(self) -> list[range]:
        return [range(first, end) for first, end in self.runs]


class Piece(_Tagged, frozen=True):
    """The next bytes of the slice that the row at `position` has in `block`."""

    position: Count
    block: Count
    data: bytes


class Void(_Tagged, frozen=True):
    """The row at `position` will not come, because a library file in it changed.

    With `block`, only its slice in that block will not.
    """

    position: Count
    block: Count | None = None


class Confirm(_Tagged, frozen=True):
    """The client ends its part in a round. `intact` says that all it asked for is verified and in place."""

    intact: bool


Message = (
    Hello
    | Welcome
    | Refusal
    | Notice
    | Ping
    | Browse
    | Page
    | Tree
    | Enrol
    | Follow
    | Changed
    | Compare
    | Chunks
    | Digest
    | Digests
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
_KINDS = {kind.__struct_config__.tag: kind for kind in get_args(Message)}


class _Kind(Struct):
    """Any message, of which only the kind is read."""

    type: Text


def is_request(data: bytes) -> bool:
    """Whether an encoded message is a request. Unlike decoding it, this takes no memory."""
    return _kind_of(data) is Request


def encode(message: Message) -> bytes:
    return pack(message)


def decode(data: bytes) -> Message:
    """A decoder is made for each kind when it first comes, since making all would slow a client's start."""
    return cast(Message, unpack(_kind_of(data), data, "a message"))


def _kind_of(data: bytes) -> object:
    """The class of an encoded message. If it has none, all of `Message`, which fails with the reason."""
    return _KINDS.get(unpack(_Kind, data, "a message").type, Message)
