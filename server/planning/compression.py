"""Chooses, for each demand, between coding it and compressing it.

A holder can cancel compressed bytes only if it makes exactly the same ones, which two versions of zstd need
not. So compressed bytes are never coded. A demand that nobody holds is compressed wherever that pays. One
that others hold is compressed if that sends less than its share of a code for the raw bytes.

The choice goes by samples. The bytes themselves are compressed only when their segment is prepared.

No frame and no sample has bytes from both sides of a scope's border. Otherwise someone who may write in the
scope could put guesses there, and tell from a round's length how much they resemble a file outside.
"""

import heapq
import random
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from hushcast.coding import gf2
from hushcast.protocol.extents import Extents
from hushcast.protocol.messages import Extent, Request, Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning.demands import Demand, total_bytes
from hushcast.server.planning.stretches import Frame, Stretch


class CompressedParts(NamedTuple):
    """Some bytes, sorted by how they are sent."""

    frames: Sequence[tuple[Frame, Sequence[Extent]]]  # each with what it inflates to
    zeros: list[Want]
    raw: Wants


class Compressor(Protocol):
    """Reads the library's bytes, which planning itself never does."""

    def by_zone(self, parts: Sequence[Want]) -> list[Wants]:
        """The same bytes in groups that no scope's border runs through. The other methods take one group."""

    def estimate(self, parts: Sequence[Want]) -> float:
        """The share of these bytes that compressing would leave, by samples; 1 if it would not pay."""

    def sift(self, parts: Sequence[Want]) -> tuple[Wants, Wants]:
        """The bytes whose samples show promise, and the others."""

    def compress_parts(self, parts: Sequence[Want]) -> CompressedParts:
        """Take out the runs of zeros, and compress of the rest what pays."""


def compress_or_code(
    requests: Sequence[Request],
    demands: Sequence[Demand],
    compressor: Compressor,
    find_stretches: Callable[[list[Demand]], list[Stretch]],
    rng: random.Random,
) -> list[Stretch]:
    """Stretches for the demands of these requests, which are used up. Some are `to_compress`."""
    unable = gf2.pack(client for client, request in enumerate(requests) if not request.inflates)
    eligible = [demand for demand in demands if not demand.wanters & unable]
    chosen = [demand for demand in eligible if not demand.holders]
    held = [demand for demand in eligible if demand.holders]
    if held and _estimate([part for demand in held for part in demand.parts], compressor) < 1:
        costs = _costs_by_content(find_stretches([demand.copy() for demand in demands]))
        chosen += [each for each in held if _estimate(each.parts, compressor) < _coded_share(each, costs)]

    stretches = []
    for demand in chosen:
        left = []
        for parts in compressor.by_zone(demand.parts):
            # What does not compress may still be coded, if someone holds it.
            promising, others = compressor.sift(parts) if demand.holders else (parts, Wants())
            left.append(others.plain())
            if promising:
                row = Stretch.of_one_row(
                    total_bytes(promising), Extents.end_to_end(promising), demand.wanters
                )
                stretches.append(row._replace(to_compress=True))
        demand.parts = Wants(heapq.merge(*left))
        demand.length = total_bytes(demand.parts)
    stretches += find_stretches([demand for demand in demands if demand.length])
    rng.shuffle(stretches)  # so that a row's position says nothing about its neighbours
    return stretches


def compressed(stretch: Stretch, compressor: Compressor) -> tuple[list[Stretch], list[Want]]:
    """What is sent for a stretch that is `to_compress`: frames and a row of the rest, and runs of zeros."""
    frames, zeros, raw = compressor.compress_parts(Extents(stretch.messages[0]).as_wants())
    rows = [
        stretch._replace(length=frame.length, messages=[extents], frame=frame, continues=False)
        for frame, extents in frames
    ]
    if raw:
        rest = stretch._replace(length=total_bytes(raw), messages=[Extents.end_to_end(raw)])
        rows.append(rest._replace(continues=stretch.continues and not frames))
    return rows, zeros


def _estimate(parts: Sequence[Want], compressor: Compressor) -> float:
    zones = [(total_bytes(each), compressor.estimate(each)) for each in compressor.by_zone(parts)]
    return sum(size * share for size, share in zones) / sum(size for size, _ in zones)


def _costs_by_content(stretches: Sequence[Stretch]) -> dict[int, float]:
    """What a code sends for each byte of a content. A stretch's rows are shared out over all its bytes."""
    sent: dict[int, float] = {}
    carried = Counter[int]()
    for stretch in stretches:
        extents = [extent for message in stretch.messages for extent in message]
        cost = stretch.code.T_k * stretch.length / sum(extent.length for extent in extents)
        for extent in extents:
            sent[extent.content] = sent.get(extent.content, 0) + cost * extent.length
            carried[extent.content] += extent.length
    return {content: sent[content] / carried[content] for content in sent}


def _coded_share(demand: Demand, costs: dict[int, float]) -> float:
    return sum(costs[part.content] * (part.end - part.start) for part in demand.parts) / demand.length
