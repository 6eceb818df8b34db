"""Gives rows their positions in the stream.

Rows usually lie end to end. A row's position is then the sum of the lengths before it, and such a sum of
files' sizes often fits only one set of files. So does the stream's length. With `--pad`, a mixed round hides
both. Its length is rounded up, and its rows and that padding are laid in a ring, which is cut at a random
place. Each position is then equally likely, whatever the other rows are.
"""

import random
from collections.abc import Sequence
from typing import NamedTuple

from hushcast.errors import InputError
from hushcast.protocol import limits
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import TAG_BYTES
from hushcast.server.planning.defences import padded
from hushcast.server.planning.stretches import Stretch

_ROOM_FOR_ROWS = 0.99  # of the largest round; the rest is for tags


class Padding(NamedTuple):
    """Where a stream has no rows: up to `gap_end`, just before the row `next_row`, and up to `stream_end`.

    Both count the rows' lengths with one tag each, and not the further tags at the ends of blocks.
    """

    next_row: int = 0
    gap_end: int = 0
    stream_end: int = 0


def rotate(stretches: Sequence[Stretch], rng: random.Random) -> tuple[list[Stretch], Padding]:
    """Pad the stretches' ring, and cut it at random. Returns them in their new order; one may be split."""
    spare_tags = 1 + max((stretch.code.T_k for stretch in stretches), default=0)
    length = padded(_sealed_bytes(stretches) + spare_tags * TAG_BYTES)
    cut = rng.randrange(length)
    before, after = _split(stretches, cut)
    gap_end = length - (_sealed_bytes(before) if after else max(cut, _sealed_bytes(before)))
    return after + before, Padding(sum(stretch.code.T_k for stretch in after), gap_end, length)


def place_rows(rows: Sequence[Row], earlier: Layout, padding: Padding) -> tuple[list[Row], Layout]:
    """Returns the rows with their positions after the `earlier` stream, and the layout with them."""
    datagram_bytes = earlier.datagram_bytes
    position = earlier.blocks * earlier.block_bytes
    end = max(padding.stream_end, position + sum(row.length for row in rows))
    if end > limits.ROUND_BYTES * _ROOM_FOR_ROWS:
        raise InputError(f"the round would be over {limits.ROUND_BYTES >> 40} TiB; ask for less at once")
    endless = Layout(datagram_bytes)
    placed = []
    for index, row in enumerate(rows):
        if index == padding.next_row:
            position = max(position, _with_block_tags(padding.gap_end, endless))
        placed.append(row._replace(position=position))
        position = endless.end(placed[-1])
    if padding.stream_end:  # with a tag to spare, since the rows may cross one more block than this counts
        position = max(position, _with_block_tags(padding.stream_end, endless) + TAG_BYTES)
    return placed, Layout(datagram_bytes, position)


def _split(stretches: Sequence[Stretch], cut: int) -> tuple[list[Stretch], list[Stretch]]:
    """The stretches before and after a place in the ring."""
    for index, stretch in enumerate(stretches):
        if cut < (size := _sealed_bytes([stretch])):
            head, tail = stretch.split(min(stretch.length, cut // stretch.code.T_k))
            before = [*stretches[:index], head]
            after = [tail, *stretches[index + 1 :]]
            return [each for each in before if each.length], [each for each in after if each.length]
        cut -= size
    return list(stretches), []


def _sealed_bytes(stretches: Sequence[Stretch]) -> int:
    return sum(stretch.code.T_k * (stretch.length + TAG_BYTES) for stretch in stretches)


def _with_block_tags(length: int, layout: Layout) -> int:
    return length + TAG_BYTES * (length // (layout.block_bytes - TAG_BYTES))
