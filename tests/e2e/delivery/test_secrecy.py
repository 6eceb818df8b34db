import logging
import os
import stat
import zlib

import numpy as np
import pytest
from msgspec.structs import replace

import hushcast
from hushcast.lab.workloads import Needs, make_library
from hushcast.protocol import datagrams
from hushcast.protocol.channel import Channel
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Hello, Refusal
from hushcast.protocol.sealing import unseal
from hushcast.protocol.tickets import parse_ticket
from tests.support import Recorder, fetch, local_server, run_round


def heard_symbols(recorders):
    """Between them, the clients hear all of a round of one block."""
    buffer = datagrams.DatagramBuffer.of_lines(np.concatenate([b for r in recorders for b in r.batches]))
    _, blocks, indices, payloads = buffer.parse(recorders[0].grant.round)
    symbols = {
        index: (block, payload)
        for block, index, payload in zip(blocks, indices, payloads, strict=True)
        if index != HEARTBEAT
    }
    assert {block for block, _ in symbols.values()} == {0}
    return b"".join(symbols[index][1] for index in sorted(symbols))


async def test_a_clients_keys_open_its_rows_and_no_others(tmp_path):
    library = make_library(tmp_path / "library", dict.fromkeys("abcdef", 60_000))
    needs = [Needs((want,), (has,)) for want, has in ("ab", "ba", "cd", "dc", "ef", "fe")]
    recorders = [Recorder() for _ in needs]
    await run_round(library, needs, tmp_path, dict(enumerate(recorders)))

    stream, grants = heard_symbols(recorders), [recorder.grant for recorder in recorders]
    layout, rows = Layout(grants[0].datagram_bytes), {row for grant in grants for row in grant.rows}
    assert len(rows) == len({row.key for row in rows}) == 3
    for grant in grants:
        (granted,) = grant.rows
        for row in rows:
            (part,) = layout.slices(row)
            opened = unseal(granted.key, part.block, memoryview(stream)[part.at :][: part.sealed_bytes])
            assert (opened is not None) == (row == granted)


@pytest.mark.parametrize(("mode", "looks_random"), [("sealed", True), ("clear", False)])
async def test_sealed_datagrams_of_zeros_look_random(tmp_path, mode, looks_random):
    library = tmp_path / "library"
    library.mkdir()
    for name, size in {"a": 400_000, "b": 400_001}.items():
        (library / name).write_bytes(bytes(size))
    recorders = [Recorder(), Recorder()]
    needs = [Needs(("a",)), Needs(("b",))]
    # Padding turns compression off, which would leave no zeros to send.
    await run_round(library, needs, tmp_path, dict(enumerate(recorders)), mode=mode, pad=mode == "sealed")

    stream = heard_symbols(recorders)
    assert len(stream) > 800_000
    counts = np.bincount(np.frombuffer(stream, np.uint8), minlength=256)
    chi_squared = ((counts - counts.mean()) ** 2 / counts.mean()).sum()  # 255 ± 23 for random bytes
    words = np.frombuffer(stream, "V16", len(stream) // 16)
    signs = [chi_squared < 450, len(zlib.compress(stream)) > len(stream), len(np.unique(words)) == len(words)]
    assert signs == [looks_random] * 3


@pytest.fixture
def posted(monkeypatch):
    """The types of all messages that either side sends."""
    kinds, post = [], Channel.post
    monkeypatch.setattr(
        Channel, "post", lambda self, message: (kinds.append(type(message)), post(self, message))
    )
    return kinds


@pytest.mark.parametrize(
    ("field", "words", "said"),
    [("secret", "secret is wrong or was revoked", [Hello, Refusal]), ("pin", "has another key", [])],
)
async def test_a_wrong_ticket_is_refused_before_anything_private(tmp_path, posted, field, words, said):
    library = make_library(tmp_path / "library", {"a": 10})
    async with local_server(library, tmp_path / "state") as local:
        ticket = replace(parse_ticket(local.ticket), **{field: os.urandom(32)})
        with pytest.raises(hushcast.RefusedError, match=words):
            await hushcast.get("a", into=tmp_path / "into", ticket=ticket.line())
        assert posted[: len(said)] == said
        assert set(posted[len(said) :]) <= {Refusal}


@pytest.mark.parametrize("log_requests", [False, True])
async def test_logs_and_state_keep_secrets(tmp_path, caplog, log_requests):
    caplog.set_level(logging.DEBUG)
    library, recorder = make_library(tmp_path / "library", {"diary.txt": 10}), Recorder()
    async with local_server(
        library, tmp_path / "state", max_wait=0, rounds=1, log_requests=log_requests
    ) as local:
        await fetch(local, ["diary.txt"], tmp_path / "into", recorder)
        await local.server.wait()

    assert ("diary.txt" in caplog.text) == log_requests
    assert "diary" not in str(local.reports)
    state = [tmp_path / "state", *(tmp_path / "state").rglob("*")]
    written = caplog.text + "".join(path.read_text("latin-1") + path.name for path in state if path.is_file())
    for secret in (parse_ticket(local.ticket).secret, recorder.grant.rows[0].key):
        assert not any(form in written for form in (secret.hex(), repr(secret), secret.decode("latin-1")))
    assert {stat.S_IMODE(path.stat().st_mode) for path in state if path.is_file()} == {0o600}
    assert {stat.S_IMODE(path.stat().st_mode) for path in state if path.is_dir()} == {0o700}
