"""Frames and chunk lists, as a peer may send them."""

import zlib

import numpy as np
import pytest

from hushcast import ProtocolError
from hushcast.client.receiving.decoder import OpenFrames, inflated_length
from hushcast.content.sections import SECTION_BYTES
from hushcast.protocol import limits
from hushcast.protocol.chunk_lists import ListReader, write_list
from hushcast.protocol.compression import compress, decompress
from hushcast.protocol.layout import Slice
from hushcast.protocol.messages import Chunks, Extent, Row

TEXT = b"hush" * 1000
FRAME = compress(memoryview(TEXT))


def test_a_frame_inflates_only_to_its_stated_size():
    assert decompress(FRAME, len(TEXT)) == TEXT
    bomb = compress(memoryview(bytes(50_000_000)))
    bad = [
        (FRAME, len(TEXT) - 1),
        (FRAME, len(TEXT) + 1),
        (FRAME[:-1], len(TEXT)),
        (FRAME * 2, len(TEXT)),
        (bomb, 1000),
        (b"", 0),
    ]
    assert [decompress(*each) for each in bad] == [None] * len(bad)


def test_a_row_that_would_inflate_past_the_limit_is_refused():
    with pytest.raises(ProtocolError, match="compressed row of over 1,048,576 bytes"):
        inflated_length(Row(0, 10, b"", (Extent(0, 0, 0, limits.FRAME_BYTES + 1),)))


def test_a_frame_may_come_in_any_order_and_only_so_many_are_kept_open():
    rows = [
        Row(position, len(FRAME), b"", (Extent(0, 0, 0, len(TEXT)),))
        for position in range(limits.OPEN_FRAMES + 1)
    ]
    frames = OpenFrames()
    assert not any(frames.add(row, Slice(1, 0, 5, len(FRAME)), FRAME[5:]) for row in rows)
    assert frames.add(rows[-1], Slice(0, 0, 0, 5), FRAME[:5]) == TEXT
    assert frames.add(rows[0], Slice(0, 0, 0, 5), FRAME[:5]) is None


def test_a_long_list_arrives_in_pages():
    keys = np.arange(70_000, dtype=np.uint64) << np.uint64(20) | np.uint64(4000)
    reader = ListReader(3, 4000 * len(keys))
    *earlier, last = map(reader.add, write_list(3, keys))
    assert earlier == [None, None] and np.array_equal(last, keys)


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (1, np.array([9000], "<u8").tobytes(), "out of turn"),
        (0, np.array([8999], "<u8").tobytes(), "do not add up"),
        (0, np.array([9000, 1 << 20], "<u8").tobytes(), "do not add up"),
        (0, np.array([1] * 9000, "<u8").tobytes(), "too many chunks"),
        (0, bytes(7), "cut short"),
        (0, bytes(10_000_000), "or over"),
    ],
    ids=range(6),
)
def test_a_list_that_cannot_be_the_files_is_refused(content, keys, cause):
    with pytest.raises(ProtocolError, match=cause):
        ListReader(0, 9000).add(Chunks(content, zlib.compress(keys), True))


@pytest.mark.parametrize("hashes", [1, 3])
def test_section_hashes_must_be_as_many_as_the_sections(hashes):
    def read(count):
        reader = ListReader(0, SECTION_BYTES + 1, of_sections=True)
        return reader.add(Chunks(0, zlib.compress(bytes(32 * count)), True))

    assert read(2).tobytes() == bytes(64)
    with pytest.raises(ProtocolError, match="malformed"):
        read(hashes)
