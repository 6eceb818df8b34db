"""Each parser reads what we write, and on anything else raises only our own errors."""

import contextlib
import tracemalloc
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError, ProtocolError
from hushcast.protocol import datagrams
from hushcast.protocol.catalogue import Entry, read_page, write_pages
from hushcast.protocol.messages import Browse, Page, decode, encode
from hushcast.protocol.tickets import Ticket, parse_ticket
from tests.fuzz import MESSAGES, TARGETS
from tests.protocol.blocks import build

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)
TICKET = Ticket("fd00::7", 7477, bytes(range(32)), bytes(range(32, 64)))


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=150)
@given(data=st.data())
def test_damaged_input_raises_only_our_errors(name, data):
    parse, error, samples = TARGETS[name]
    sample = data.draw(st.sampled_from(samples))
    parse(sample)
    start = data.draw(st.integers(0, len(sample)))
    end = start + data.draw(st.integers(0, 4))
    with contextlib.suppress(error):
        parse(sample[:start] + data.draw(st.binary(max_size=9)) + sample[end:])


@settings(max_examples=200)
@given(st.sampled_from(MESSAGES), st.data())
def test_any_value_in_any_field(message, data):
    fields = msgpack.unpackb(encode(message))
    fields[data.draw(st.sampled_from(list(fields)))] = data.draw(VALUES)
    with contextlib.suppress(ProtocolError):
        parsed = decode(msgpack.packb(fields))
        assert decode(encode(parsed)) == parsed


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_messages_round_trip(message):
    assert decode(encode(message)) == message


def test_a_peers_keys_are_not_kept():
    tracemalloc.start()
    for number in range(20):
        decode(msgpack.packb({"type": "ping", str(number) * 100_000: 0}))
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 1_000_000


@pytest.mark.parametrize("depth", [1030, 100_000])
def test_deep_nesting_in_an_unknown_field(depth):
    with pytest.raises(ProtocolError, match="nested too deep"):
        decode(b"\x82\xa4type\xa4ping\xa1x" + b"\x91" * depth + b"\x00")


def test_unknown_fields_are_ignored():
    assert decode(msgpack.packb({"type": "browse", "fresh": True, "parts": [1]})) == Browse(True)


@given(st.integers(0, 8 * 512 - 1), st.integers(0, 2**32 - 1))
def test_a_flipped_bit_drops_that_datagram_alone(bit, seed):
    payloads = np.random.default_rng(seed).integers(0, 256, (3, 496), np.uint8)
    batch = build(seed, 2**32 - 2, 2**24 - 1, 7, payloads)
    batch[1, bit // 8] ^= 1 << bit % 8
    numbers, blocks, symbols, left = datagrams.DatagramBuffer.of_lines(batch).parse(seed)
    assert (list(numbers), list(blocks), list(symbols)) == ([2**32 - 2, 0], [2**24 - 1] * 2, [7, 9])
    assert b"".join(left) == payloads[::2].tobytes()


@pytest.mark.parametrize("form", ["{}", "\ufeff{}\r\n", ' "{}" ', "'{}'\n\n"])
def test_tickets_as_people_paste_them(form):
    line = TICKET.line()
    assert parse_ticket(form.format(line[:70] + "\n  " + line[70:])) == TICKET


@pytest.mark.parametrize(
    ("line", "words"),
    [("\n", "empty"), (TICKET.line()[:-1], "incomplete"), (TICKET.line().replace("t1:", "t2:"), "version 2")],
)
def test_a_bad_ticket_is_explained_and_not_quoted(line, words):
    with pytest.raises(InputError, match=words) as raised:
        parse_ticket(line)
    assert TICKET.secret.hex()[:16] not in str(raised.value) + repr(TICKET)


@pytest.mark.parametrize(
    "name", ["", ".", "..", "/a", "a/", "a//b", "a/../b", "a\0", "b/.HushCast/a", "a" * 4097]
)
def test_unsafe_names(name):
    with pytest.raises(ProtocolError, match="unsafe name"):
        read_page(*write_pages([Entry(0, name, 0, 0, False, "00" * 32)]))


def test_a_page_that_inflates_without_end():
    with pytest.raises(ProtocolError, match="or over 17039360 bytes"):
        read_page(Page(zlib.compress(bytes(20 << 20), 1), b"", True))
