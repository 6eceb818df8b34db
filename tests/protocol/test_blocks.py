"""From extents to slices, symbols and back."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.protocol.extents import ExtentIndex
from hushcast.protocol.layout import Layout, datagram_bytes
from hushcast.protocol.messages import Extent, Row
from hushcast.protocol.repair import repair_symbols
from hushcast.protocol.sealing import TAG_BYTES, new_key, seal, unseal
from hushcast.protocol.sums import sum_extents
from tests.protocol.blocks import recover

LAYOUT = Layout(512)
FILE = np.random.default_rng(0).integers(0, 256, 200, np.uint8)


@given(st.integers(-40, 40), st.integers(1, 40) | st.integers(1, 2_000_000))
def test_slices_tile_a_row_and_stay_in_their_blocks(near, length):
    parts = list(LAYOUT.slices(Row(LAYOUT.block_bytes + near, length, b"", ())))
    assert [part.start for part in parts] + [length] == [0] + [part.end for part in parts]
    assert len({part.block for part in parts}) == len(parts)
    assert all(part.start < part.end and part.at + part.sealed_bytes <= LAYOUT.block_bytes for part in parts)


@pytest.mark.parametrize(
    ("mtu", "ipv6", "size"), [(1500, False, 1472), (9000, True, 1448), (1280, False, 1248), (68, False, 512)]
)
def test_datagrams_fit_the_mtu(mtu, ipv6, size):
    assert datagram_bytes(mtu, ipv6) == size


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 99), st.integers(1, 99))), st.integers(0, 150))
def test_extents_add_up_across_a_bucket_edge(places, start):
    base, expected = (1 << 20) - 100, np.zeros(200, np.uint8)
    for at, offset, length in places:
        expected[at : at + length] ^= FILE[offset : offset + length]
    index = ExtentIndex(Extent(base + at, 0, offset, length) for at, offset, length in places)

    def read(file, offset, into):
        into[:] = FILE[offset : offset + len(into)].data

    assert (
        sum_extents(np.empty(50, np.uint8), index.within(base + start, base + start + 50), read)
        == expected[start:][:50]
    ).all()


@pytest.mark.parametrize("key", [new_key(), b""], ids=["sealed", "clear"])
def test_a_damaged_slice_does_not_open(key):
    sealed = memoryview(bytearray(len(FILE) + TAG_BYTES))
    seal(key, 3, FILE.data, sealed)
    assert unseal(key, 3, sealed) == FILE.tobytes()
    assert (unseal(key, 4, sealed) is None) == bool(key)
    sealed[9] ^= 1
    assert unseal(key, 3, sealed) is None


@pytest.mark.parametrize("size", [496, 1232, 1432, 1456])
@pytest.mark.parametrize(("symbols", "loss"), [(1, 1), (2, 0.5), (100, 1), (720, 0.2)])
def test_any_symbols_rebuild_a_block(symbols, loss, size):
    rng = np.random.default_rng(symbols)
    source = rng.integers(0, 256, (symbols, size), np.uint8)
    present = np.arange(symbols) >= loss * symbols
    lost = symbols - present.sum()
    repair = {
        symbols + n: line.tobytes() for n, line in enumerate(repair_symbols(source, lost + 7)) if n >= 5
    }
    assert (recover(source * present[:, None], present, repair) == source).all()
    assert recover(source, present, dict(list(repair.items())[3:])) is None
