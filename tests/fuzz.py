"""The parsers of outside data, with sound samples. Run as a program, it fuzzes them with atheris:

pip install atheris && python -m tests.fuzz -max_total_time=600
"""

import contextlib
import json
import struct
import sys
import tempfile
import zlib
from pathlib import Path

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["hushcast"]) if __name__ == "__main__" else contextlib.nullcontext():
    import msgspec
    import numpy as np

    from hushcast import InputError, ProtocolError
    from hushcast.cli.formats import problems
    from hushcast.cli.support import client_io
    from hushcast.client.catalogue_cache import CatalogueCache
    from hushcast.client.hook import OwedHook
    from hushcast.client.receiving.awaited import AwaitedSlices
    from hushcast.client.receiving.reassembly import Reassembly
    from hushcast.content.chunk_cache import ChunkCache
    from hushcast.content.digests import SHA256
    from hushcast.content.hashes import HashCache
    from hushcast.content.metadata import Metadata
    from hushcast.content.scanning import Node
    from hushcast.content.stamps import fields_of, make_stamp
    from hushcast.protocol import (
        bitmaps,
        catalogue,
        changes,
        chunk_lists,
        compression,
        datagrams,
        grants,
        messages,
        table,
        tickets,
        tree,
    )
    from hushcast.protocol.catalogue import Entry
    from hushcast.protocol.excludes import Excludes
    from hushcast.protocol.layout import Layout
    from hushcast.protocol.raptor import codec
    from hushcast.protocol.scopes import Scope
    from hushcast.server.access import tickets as records
    from hushcast.server.connections import request_decoder
    from hushcast.server.fleet import status_socket
    from hushcast.server.fleet.followers import Fleet
    from hushcast.server.library.entries import Entries, File
    from hushcast.server.planning.client_requests import ClientRequest
    from hushcast.server.planning.cuts import find_fragmenting
    from tests.protocol.blocks import build

_ROW = messages.Row(0, 90, bytes(32), (messages.Extent(0, 1, 5, 90),))
_PAGE = catalogue.write_pages([Entry(0, "a/b", 5, -1, True, "ab" * 32)])[0]
_ENTRIES = Entries({"a": File(0, make_stamp(1, 0, 0, 0, False) + bytes(32))}, SHA256)
_COPY = changes.Copy.of(catalogue.read_page(_PAGE))
_GRANT = messages.Grant(
    7, 1472, 106, (_ROW,), ((0,),), 15, _ROW, compressed=b"\x01", zeros=(messages.Want(1, 0, 5),)
)
_NODES = {".": Node("folder", 0o755, 5), "a/link": Node("link", 0, -1, b"../b"), "gone": None}
_ARCHIVE = _NODES | {"a": Node("file", 0o755, metadata=Metadata(1, 2, 0o4000, ((b"user.a", b"b"),)))}
MESSAGES = [
    messages.Grant(7, 1472, 106, (_ROW,), (), 15, share=messages.Share(_ROW, _ROW, b"\x03", bytes(32))),
    messages.Hello(1, bytes(32), ("compact grants",)),
    messages.Welcome("239.255.74.77", 7477, ("alone",)),
    messages.Refusal("no", retry=True),
    messages.Ping(),
    messages.Notice("why"),
    messages.Browse(True, bytes(8)),
    _PAGE,
    messages.Request((messages.Want(0, 0, 9),), b"\x02", 1500, b"\x03", True, True, True),
    messages.Tree(
        b"nodes", True, True, messages.TreeNotes((b"a",), (b"*.log",), (b"/srv",), (b".HushCast",))
    ),
    messages.Enrol(bytes(8), "host", bytes(8)),
    messages.Enrol(bytes(8), "host", name="gpu-1", selection=messages.Selection(b"a\0b*", b"*.log")),
    messages.Follow(False, "disk full"),
    messages.Changed(),
    messages.Compare((0, 3)),
    messages.Chunks(0, b"keys", True),
    messages.Digest(b"\5", True),
    messages.Digests(bytes(64)),
    _GRANT,
    messages.Report(5, 6, 7, 8, ((0, 3),)),
    messages.Leave(),
    messages.Fallback("why"),
    messages.Probe(b"filler"),
    messages.Fetch(((0, 2),)),
    messages.Piece(0, 0, b"data"),
    messages.Void(0),
    messages.Void(0, 3),
    messages.Confirm(True),
]


def read_datagrams(data):
    """Once as they are, and once with sound checks, so that what lies behind the check is reached too."""
    batch = np.frombuffer(data + bytes(-len(data) % 32), np.uint8).reshape(-1, 32)
    reassembly = Reassembly(7, Layout(32, 60), [0])
    reassembly.feed(datagrams.DatagramBuffer.of_lines(batch))
    for line in batch:
        place, _, number, symbol = struct.unpack_from("<IIIH", line)
        reassembly.feed(
            datagrams.DatagramBuffer.of_lines(build(7, number, place >> 8, symbol, line[None, 16:]))
        )
    return reassembly.missing()


def read_request(data):
    if messages.is_request(data):
        sizes = {0: 9, 1: 10**6}
        request = request_decoder._validate(data, 0, sizes, 2, memory=None).request
        find_fragmenting([ClientRequest(request, "a")] * 2, sizes)


def read_grant(data):
    if isinstance(grant := messages.decode(data), messages.Grant):
        AwaitedSlices(grant.datagram_bytes).add(grants.expand(grant))


def read_repair(data):
    """Symbols of 8 bytes, each after its index, for a block of 10 that lacks 2."""
    pairs = (data[at : at + 10] for at in range(0, len(data) - 9, 10))
    repair = {max(10, int.from_bytes(pair[:2])): pair[2:] for pair in pairs}
    return codec.decode(np.ones((10, 8), np.uint8), np.arange(10) > 1, repair)


def in_file(name, read):
    """A parser of a stored format. `name` may depend on the folder."""

    def parse(data):
        with tempfile.TemporaryDirectory() as top:
            path = name(Path(top)) if callable(name) else Path(top, name)
            path.write_bytes(data)
            return read(path)

    return parse


def as_text(parse):
    return lambda data: parse(data.decode(errors="surrogateescape"))


_TICKET = tickets.Ticket("a.b", 7477, bytes(32), bytes(32))
_STAMP = make_stamp(5_000_000, 1, 2, 3, False)
_FOLLOWER = {"record": "a.json", "machine": "00", "host": "pc", "address": "::1", "last_seen": 1.5}

# name -> the parser, the only error that it may raise, and samples
TARGETS = {
    "datagram": (read_datagrams, (), [build(7, 1, 0, 2, np.ones((6, 16), np.uint8)).tobytes()]),
    "message": (messages.decode, ProtocolError, [messages.encode(message) for message in MESSAGES]),
    "catalogue": (
        lambda data: catalogue.read_page(messages.Page(zlib.compress(data), _PAGE.hashes, True)),
        ProtocolError,
        [zlib.decompress(_PAGE.entries)],
    ),
    "changes": (
        lambda data: _COPY.kept_entries(messages.Page(b"", b"", True, b"\x01", zlib.compress(data))),
        ProtocolError,
        [b"\x91\x05"],
    ),
    "digests": (lambda data: _ENTRIES.pages_for(data or bytes(8)), ProtocolError, [_COPY.digests]),
    "packed grant": (
        lambda data: grants.expand(msgspec.structs.replace(_GRANT, packed=zlib.compress(data))),
        ProtocolError,
        [zlib.decompress(grants.compact(_GRANT).packed)],
    ),
    "section hashes": (
        lambda data: chunk_lists.ListReader(0, 9000, of_sections=True).add(
            messages.Chunks(0, zlib.compress(data), True)
        ),
        ProtocolError,
        [bytes(32)],
    ),
    "chunk list": (
        lambda data: chunk_lists.ListReader(0, 9000).add(messages.Chunks(0, zlib.compress(data), True)),
        ProtocolError,
        [np.array([4000, 5000], "<u8").tobytes()],
    ),
    "frame": (
        lambda data: compression.decompress(data, 300),
        (),
        [compression.compress(memoryview(b"abc" * 100))],
    ),
    "tree": (
        lambda data: tree.read_tree(messages.Tree(zlib.compress(data), True, True)),
        ProtocolError,
        [zlib.decompress(next(tree.write_tree(_NODES, whole=False)).nodes)],
    ),
    "archive tree": (
        lambda data: tree.read_tree(messages.Tree(zlib.compress(data), True, True), archive=True),
        ProtocolError,
        [zlib.decompress(next(tree.write_tree(_ARCHIVE, whole=False, link_groups={"a": 9})).nodes)],
    ),
    "bitmaps": (
        lambda data: bitmaps.with_plain_bitmaps(messages.Request((), data, 1500, data, deflated=True)),
        ProtocolError,
        [zlib.compress(b"\xff" * 50)],
    ),
    "request": (
        read_request,
        ProtocolError,
        [messages.encode(messages.Request(((1, 5, 9),), b"\x01", 1500))],
    ),
    "grant": (read_grant, ProtocolError, [messages.encode(msgspec.structs.replace(_GRANT, table=None))]),
    "portable repair": (read_repair, (), [b"".join(bytes([0, index]) + bytes(8) for index in range(10, 14))]),
    "status question": (status_socket.read_question, InputError, [b'{"wait": 1.5, "forget": "pc"}\n']),
    "scope": (as_text(lambda text: "a/b" in Scope.of(text.split(","))), InputError, [b"a,./b/c/"]),
    "duration": (as_text(records._seconds), InputError, [b"30d", b"1.5 h"]),
    "ticket file": (
        in_file("ticket", lambda path: tickets.parse_ticket(client_io.read_ticket(str(path)))),
        InputError,
        [f"# mine\r\n{_TICKET.line()}".encode(encoding) for encoding in ("utf-8", "utf-16")],
    ),
    "ticket record": (in_file("a.json", records._read_record), InputError, [b'{"name": "a"}']),
    "limited ticket record": (
        in_file("a.limited.json", records._read_record),
        InputError,
        [b'{"version": 2, "name": "a", "only": ["b"], "expires": 1e10}'],
    ),
    "fleet": (
        in_file("fleet.json", lambda path: Fleet(path, None)),
        (),
        [json.dumps({"version": 1, "followers": [_FOLLOWER], "last_seen": {"a": 2}}).encode()],
    ),
    "cached hashes": (
        in_file("hashes", lambda path: HashCache(path, SHA256)),
        (),
        [msgspec.msgpack.encode((1, [(b"a", fields_of(_STAMP), bytes(32))]))],
    ),
    "owed hook": (
        in_file("owed", lambda path: OwedHook(path, None)),
        (),
        [msgspec.msgpack.encode((1, [b"a"]))],
    ),
    "patterns": (
        in_file("patterns", lambda path: Excludes.from_options((), path).matches("a/b.log", is_folder=False)),
        InputError,
        [b"# mine\r\n*.log\n!/a/**/[b-c]?/\n"],
    ),
    "cached catalogue": (
        in_file(
            lambda top: CatalogueCache(top, _TICKET)._path,
            lambda path: CatalogueCache(path.parent, _TICKET).load(),
        ),
        (),
        [messages.pack((1, [_PAGE]))],
    ),
    "cached chunk list": (
        in_file(
            lambda top: ChunkCache(top)._path(_STAMP, 8192),
            lambda path: ChunkCache(path.parent).load(_STAMP, 8192),
        ),
        (),
        [b"hushcast-chunks\x01" + np.full(5, 10**6, "<u8").tobytes()],
    ),
    "table": (table.read_table, ProtocolError, [table.write_table([_ROW])]),
    "instance": (
        problems.parse_instances,
        InputError,
        [
            b'{"messages": 2, "clients": [{"wants": 0, "has": [1]}, {"wants": 1, "has": []}]}\n',
            b'{"messages":["a","b","c"],"clients":{"u":{"wants":["a","c"],"has":["b"]}}}',
            b"(1,2|3),(3|-),\n(2|1)",
            b",a,b\nu,1,*\nv,x,1\n",
            b"0 1\n1 0\n",
            rb"\begin{bmatrix}1 & \star \\ \star & 1\end{bmatrix}",
        ],
    ),
    "matrix": (
        problems.parse_matrices,
        InputError,
        [
            b'{"G": ["10", "01"]}',
            b"a;b\r\n1;0.0\r\n0;1\r\n",
            b"array([[1, 0],\n [0, 1]], dtype=uint8)",
            b"G = [1 0; 0 1];",
        ],
    ),
    "ticket": (
        as_text(tickets.parse_ticket),
        InputError,
        [tickets.Ticket(host, 7477, bytes(32), bytes(32)).line().encode() for host in ("a.b", "fe80::1%e")],
    ),
}


def fuzz_one(data):
    """The first byte picks the parser."""
    parse, error, _ = list(TARGETS.values())[sum(data[:1]) % len(TARGETS)]
    with contextlib.suppress(error):
        parse(data[1:])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for choice, (_, _, samples) in enumerate(TARGETS.values()):
            for number, sample in enumerate(samples):
                Path(corpus, f"{choice}-{number}").write_bytes(bytes([choice]) + sample)
        # atheris itself keeps every numpy value that is compared: several MB a second.
        atheris.Setup(
            [*sys.argv, "-timeout=10", "-rss_limit_mb=6000", "-malloc_limit_mb=500", corpus], fuzz_one
        )
        atheris.Fuzz()
