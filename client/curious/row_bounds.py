"""Finds where the rows lie in a stream that is not sealed.

There a slice ends in 12 zero bytes and its CRC, which gives the rows' bounds to anyone. Even without
that, an opponent could find a row's end where its solution stops matching. A sealed stream has no such marks.
"""

import re
import zlib
from collections.abc import Iterator

from hushcast.client.curious.recording import Payload, Stream
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import CRC_BYTES, TAG_BYTES, unseal
from hushcast.protocol.sums import Bytes

_ZEROS = TAG_BYTES - CRC_BYTES
_RUN = re.compile(bytes(_ZEROS) + b"\0*")


def find_row_bounds(stream: Stream) -> Iterator[Row]:
    """Rows with a position and a length. Where a tag was missed, two rows come out as one."""
    size, position, length = stream.layout.block_bytes, 0, 0
    for block in range(max(stream.blocks, default=-1) + 1):
        at = 0
        for tag in _tags(stream.blocks[block]) if block in stream.blocks else ():
            if tag + TAG_BYTES < size:  # else the row goes on in the next block
                yield Row(position, length + tag - at, b"", ())
                at, length = tag + TAG_BYTES, 0
                position = block * size + at
        length += max(0, size - at - TAG_BYTES)


def ends_row(stream: Stream, row: Row, plain: Bytes) -> bool:
    """Whether these bytes give the tag at the row's end. That confirms a bound found across a hole."""
    *_, last = stream.layout.slices(row)
    tag = stream.blocks[last.block].data[last.at : last.at + last.sealed_bytes][-TAG_BYTES:]
    return unseal(b"", last.block, memoryview(plain[last.start :].tobytes() + tag.tobytes())) is not None


def _tags(block: Payload) -> Iterator[int]:
    """Where tags begin in a block: at a run of zeros that the CRC of the bytes before it follows.

    After a hole in the recording the CRC cannot be checked, so there the end of a run counts.
    """
    data = block.data.tobytes()
    start = summed = crc = 0
    has_hole = False
    for run in _RUN.finditer(data):
        # The CRC may itself begin with zeros.
        for tag in range(max(run.start(), run.end() - TAG_BYTES + 1, start + 1), run.end() - _ZEROS + 1):
            crc, has_hole = zlib.crc32(data[summed:tag], crc), has_hole or not block.heard[summed:tag].all()
            summed = tag
            matches = data[tag + _ZEROS : tag + TAG_BYTES] == crc.to_bytes(CRC_BYTES)
            if matches or (has_hole and tag == run.end() - _ZEROS and tag + TAG_BYTES <= len(data)):
                yield tag
                start = summed = tag + TAG_BYTES
                crc, has_hole = 0, False
                break
