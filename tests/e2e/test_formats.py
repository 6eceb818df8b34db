"""Version 1 of each format, byte for byte. Later releases add to these tests and change none of them."""

import hashlib
import json
import ssl

import numpy as np
import pytest

import hushcast
from hushcast.lab.workloads import make_library
from hushcast.protocol.catalogue import Entry, read_page
from hushcast.protocol.messages import Extent, Grant, Hello, Report, Request, Row, Want, decode
from hushcast.protocol.repair import repair_symbols
from hushcast.protocol.sealing import unseal
from hushcast.server.access.state import _new_identity
from tests.protocol.blocks import build
from tests.support import assert_holds, fetch, local_server

ZEROS = "00" * 32
ROW = Row(0, 90, bytes(32), (Extent(0, 1, 5, 90),))


@pytest.mark.parametrize(
    ("wire", "message"),
    [
        (f"83a474797065a568656c6c6fa776657273696f6e01a6736563726574c420{ZEROS}", Hello(1, bytes(32))),
        (
            "84a474797065a772657175657374a577616e74739193000009a3686173c40102a36d7475cd05dc",
            Request((Want(0, 0, 9),), b"\x02", 1500),
        ),
        (
            "87a474797065a56772616e74a5726f756e6407ae646174616772616d5f6279746573cd05c0ac73747265616d5f62797465"
            f"736aa4726f77739194005ac420{ZEROS}91940001055aa473756d73919100a97265706f72745f6d730f",
            Grant(7, 1472, 106, (ROW,), ((0,),), 15),
        ),
        (
            "86a474797065a67265706f7274a8726563656976656405a66e657765737406a66d6963726f7307a677696e646f7708a76d"
            "697373696e6791920003",
            Report(5, 6, 7, 8, ((0, 3),)),
        ),
    ],
)
def test_messages(wire, message):
    assert decode(bytes.fromhex(wire)) == message


def test_the_catalogue():
    wire = (
        "84a474797065a470616765a7656e7472696573c418789c9b3a9161e211e644fda489ac13ff4f3c0c00324206eba6686173686573"
        f"c420{'ab' * 32}a46c617374c3"
    )
    assert read_page(decode(bytes.fromhex(wire))) == [Entry(0, "a/b", 5, -1, True, "ab" * 32)]


def test_datagrams_sealing_and_repair():
    symbols = np.arange(24, dtype=np.uint8).reshape(3, 8)
    assert build(7, 9, 3, 2, symbols[:1]).tobytes().hex() == (
        "01030000070000000900000002008f9f0001020304050607"
    )
    sealed = bytes.fromhex("65517ddb3ec79051cc8615b69053955c6a5932f2")
    assert unseal(bytes(range(32)), 3, memoryview(sealed)) == b"hush"
    assert repair_symbols(symbols, 2).tobytes().hex() == "e38323437e1ebede1f21635de7d99ba5"


async def test_a_state_folder_and_its_ticket(tmp_path):
    state, pem, secret = tmp_path / "state", _new_identity().decode(), bytes(range(32))
    (state / "tickets").mkdir(parents=True)
    (state / "state.json").write_text('{"version": 1}')
    (state / "server.pem").write_text(pem)
    (state / "tickets" / f"{hashlib.sha256(secret).hexdigest()}.json").write_text('{"name": "lab-1"}')
    (state / "hashes").write_text("a damaged cache costs only time")
    pin = hashlib.sha256(ssl.PEM_cert_to_DER_cert(pem[pem.index(ssl.PEM_HEADER) :])).hexdigest()
    async with local_server(make_library(tmp_path / "library", {"a": 1}), state) as local:
        assert len(await hushcast.ls(ticket=f"hushcast1://{local.server.address}/{pin}/{secret.hex()}")) == 1
    assert hushcast.revoke("lab-1", state=state) == 1

    (state / "state.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(hushcast.InputError, match="format version 2; upgrade"):
        hushcast.invite("lab-2", state=state, address="127.0.0.1:7477")


@pytest.mark.parametrize(
    ("version", "damaged", "received"), [(1, False, 3000), (1, True, 3000 + 5000), (2, False, None)]
)
async def test_a_partial_download(tmp_path, version, damaged, received):
    library, staging = make_library(tmp_path / "library", {"a": 5000}), tmp_path / "into" / ".hushcast"
    whole = (library / "a").read_bytes()
    part = staging / f"{hashlib.sha256(whole).hexdigest()}.part"
    staging.mkdir(parents=True)
    part.write_bytes(bytes(5000) if damaged else whole[:1000] + bytes(2000) + whole[3000:4000])
    spans = b"".join(edge.to_bytes(8) for edge in (3000, 4000, 0, 1000))
    part.with_suffix(".spans").write_bytes(b"hushcast-spans" + version.to_bytes(2) + spans + b"cut short")

    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        if received:
            assert (await fetch(local, ["a"], tmp_path / "into")).received_bytes == received
            assert_holds(tmp_path / "into", library, ["a"])
        else:
            with pytest.raises(hushcast.InputError, match="of a later format; upgrade"):
                await fetch(local, ["a"], tmp_path / "into")
            assert part.with_suffix(".spans").read_bytes().endswith(b"cut short")
