"""The parsers of outside data, with sound samples. Run as a program, it fuzzes them with atheris:

pip install atheris && python -m tests.fuzz -max_total_time=600
"""

import contextlib
import sys
import zlib

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["hushcast"]) if __name__ == "__main__" else contextlib.nullcontext():
    import msgspec
    import numpy as np

    from hushcast import Entry, InputError, ProtocolError
    from hushcast.cli import problems
    from hushcast.client.receiving.reassembly import Reassembly
    from hushcast.content.scanning import Node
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
    from hushcast.protocol.layout import Layout

_ROW = messages.Row(0, 90, bytes(32), (messages.Extent(0, 1, 5, 90),))
_PAGE = catalogue.write_pages([Entry(0, "a/b", 5, -1, True, "ab" * 32)])[0]
_COPY = changes.Fingerprints(catalogue.read_page(_PAGE))
_GRANT = messages.Grant(
    7, 1472, 106, (_ROW,), ((0,),), 15, _ROW, compressed=b"\x01", zeros=(messages.Want(1, 0, 5),)
)
_NODES = {".": Node("folder", 0o755, 5), "a/link": Node("link", 0, -1, b"../b"), "gone": None}
MESSAGES = [
    messages.Hello(1, bytes(32), ("compact grants",)),
    messages.Welcome("239.255.74.77", 7477, ("alone",)),
    messages.Refusal("no", retry=True),
    messages.Ping(),
    messages.Notice("why"),
    messages.Browse(True, bytes(8)),
    _PAGE,
    messages.Request((messages.Want(0, 0, 9),), b"\x02", 1500, b"\x03", True, True, True),
    messages.Tree(b"nodes", True, True),
    messages.Enrol(bytes(8), "host"),
    messages.Follow(True),
    messages.Changed(),
    messages.Compare((0, 3)),
    messages.Chunks(0, b"keys", True),
    _GRANT,
    messages.Report(5, 6, 7, 8, ((0, 3),)),
    messages.Leave(),
    messages.Fallback("why"),
    messages.Probe(b"filler"),
    messages.Fetch(((0, 2),)),
    messages.Piece(0, 0, b"data"),
    messages.Void(0),
    messages.Confirm(True),
]


def read_datagrams(data):
    """Once as they are, and once with sound checks, so that what lies behind the check is reached too."""
    batch = np.frombuffer(data + bytes(-len(data) % 32), np.uint8).reshape(-1, 32)
    reassembly = Reassembly(7, Layout(32, 60), [0])
    reassembly.feed(batch)
    for header, line in zip(batch[:, :16].view(datagrams.HEADER)[:, 0].tolist(), batch, strict=True):
        place, _, number, symbol, _ = header
        reassembly.feed(datagrams.build(7, number, place >> 8, symbol, line[None, 16:]))
    return reassembly.missing()


# name -> the parser, the only error that it may raise, and samples
TARGETS = {
    "datagram": (read_datagrams, (), [datagrams.build(7, 1, 0, 2, np.ones((6, 16), np.uint8)).tobytes()]),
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
    "digests": (lambda data: _COPY.pages_for(data or bytes(8)), ProtocolError, [_COPY.digests()]),
    "packed grant": (
        lambda data: grants.expand(msgspec.structs.replace(_GRANT, packed=zlib.compress(data))),
        ProtocolError,
        [zlib.decompress(grants.compact(_GRANT).packed)],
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
    "bitmaps": (
        lambda data: bitmaps.with_plain_bitmaps(messages.Request((), data, 1500, data, deflated=True)),
        ProtocolError,
        [zlib.compress(b"\xff" * 50)],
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
        lambda data: tickets.parse_ticket(data.decode(errors="surrogateescape")),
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
    import tempfile
    from pathlib import Path

    with tempfile.TemporaryDirectory() as corpus:
        for choice, (_, _, samples) in enumerate(TARGETS.values()):
            for number, sample in enumerate(samples):
                Path(corpus, f"{choice}-{number}").write_bytes(bytes([choice]) + sample)
        # atheris itself keeps every numpy value that is compared: several MB a second.
        atheris.Setup(
            [*sys.argv, "-timeout=10", "-rss_limit_mb=6000", "-malloc_limit_mb=500", corpus], fuzz_one
        )
        atheris.Fuzz()
