"""Chooses, for each demand, between coding it and compressing it.

A holder can cancel compressed bytes only if it makes exactly the same ones, which two versions of zstd need
not. So compressed bytes are never coded. A demand that nobody holds is compressed wherever that pays. One
that others hold is compressed if that sends less than its share of a code for the raw bytes.
"""

import random
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from hushcast.coding import gf2
from hushcast.protocol.messages import Extent, Request, Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning.demands import Demand, find_demands, total_bytes
from hushcast.server.planning.stretches import Frame, Stretch, payload_bytes


class CompressedParts(NamedTuple):
    """Some bytes, sorted by how they are sent."""

    frames: list[tuple[Frame, Sequence[Extent]]]  # each with what it inflates to
    zeros: list[Want]
    raw: Wants


class Compressor(Protocol):
    """Reads the library's bytes, which planning itself never does."""

    def estimate(self, parts: Sequence[Want]) -> float:
        """The share of these bytes that compressing would leave, by samples; 1 if it would not pay."""

    def compress_parts(self, parts: Sequence[Want]) -> CompressedParts:
        """Take out the runs of zeros, and compress of the rest what pays."""


class CohortPlan(NamedTuple):
    """A cohort's rows, and the runs of zeros that stand in no row, each with the mask of its wanters."""

    stretches: list[Stretch]
    zeros: Sequence[tuple[int, list[Want]]] = ()

    @property
    def compression_saved_bytes(self) -> int:
        frames = [stretch for stretch in self.stretches if stretch.frame]
        inflated = sum(extent.length for stretch in frames for extent in stretch.messages[0])
        return inflated - payload_bytes(frames) + sum(total_bytes(parts) for _, parts in self.zeros)


def compress_or_code(
    requests: Sequence[Request],
    compressor: Compressor,
    find_stretches: Callable[[list[Demand]], list[Stretch]],
    rng: random.Random,
) -> CohortPlan:
    demands = find_demands(requests)
    unable = gf2.pack(client for client, request in enumerate(requests) if not request.inflates)
    eligible = [demand for demand in demands if not demand.wanters & unable]
    chosen = [demand for demand in eligible if not demand.holders]
    held = [demand for demand in eligible if demand.holders]
    if held and compressor.estimate([part for demand in held for part in demand.parts]) < 1:
        costs = _costs_by_content(find_stretches([demand.copy() for demand in demands]))
        chosen += [each for each in held if compressor.estimate(each.parts) < _coded_share(each, costs)]

    runs = []
    zeros = []
    for demand in chosen:
        frames, zero_runs, raw = compressor.compress_parts(demand.parts)
        if frames or zero_runs:
            demand.parts = raw
            demand.length = total_bytes(raw)
        runs.append(
            [Stretch.of_one_row(each.length, extents, demand.wanters, each) for each, extents in frames]
        )
        zeros.append((demand.wanters, zero_runs))
    runs += [[stretch] for stretch in find_stretches([demand for demand in demands if demand.length])]
    rng.shuffle(runs)  # a demand's frames stay in order, so that a client can hash them as they come
    return CohortPlan([stretch for run in runs for stretch in run], zeros)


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
