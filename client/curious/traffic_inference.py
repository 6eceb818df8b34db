"""Works out which files were sent, from the stream's length and from where its rows seem to end.

It takes each row to be one whole file, as it is where no two clients are coded together. A length here is
that of a row with one tag, and so does not depend on where the row lies.
"""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushcast.client.curious.traffic import Traffic
from hushcast.client.curious.view import Rules
from hushcast.protocol.layout import Layout
from hushcast.protocol.sealing import TAG_BYTES

MOST_FILES = 40  # all subsets of each half of them are listed

_MOST_PARTIAL_ORDERS = 200_000
_LATE_WEIGHT = 0.1  # of a row's end being one block earlier than it seems
_UNEXPLAINED_WEIGHT = 1e-3  # of a row having a length that does not fit its ends at all
_BALANCING_STEPS = 100

Chances = NDArray[np.float64]
_Numbers = NDArray[np.int64]


class Estimate(NamedTuple):
    """How likely each file is to have been sent, by the lengths alone, and to end in each of `end_blocks`."""

    from_lengths: Chances
    by_row: Chances


def estimate(traffic: Traffic, sizes: Sequence[int], own: int | None, rows: int, rules: Rules) -> Estimate:
    """`sizes` are those of the library's files, of which `rows` were sent. The opponent's `own` is one."""
    lengths = np.array([rules.padded(size) + TAG_BYTES for size in sizes], np.int64)
    low, high = _total_length(traffic, rules)
    others = np.array([file for file in range(len(sizes)) if file != own], np.int64)
    own_length = 0 if own is None else int(lengths[own])
    from_lengths = np.ones(len(sizes))
    from_lengths[others] = subset_chances(
        lengths[others], low - own_length, high - own_length, rows - (own is not None)
    )
    if traffic.own_span and not rules.is_rotated:
        position = without_block_tags(traffic.own_span[0], traffic.layout)
        before = subset_chances(lengths[others], position, position, count=None)
        from_lengths[others] = np.maximum(from_lengths[others], before)

    block_length = traffic.layout.block_bytes - TAG_BYTES
    by_row = None
    if len(traffic.end_blocks) == rows and not rules.is_rotated:
        by_row = _explain_in_order(traffic.end_blocks, lengths, block_length, low, high)
    if by_row is None:
        by_row = _explain_row_by_row(traffic.end_blocks, lengths / block_length, from_lengths)
    return Estimate(from_lengths, by_row)


def _total_length(traffic: Traffic, rules: Rules) -> tuple[int, int]:
    """The least and the most that the rows' lengths can add up to."""
    high = without_block_tags(traffic.layout.stream_bytes, traffic.layout)
    low = high if traffic.own_span else high - traffic.layout.symbol_bytes
    if rules.is_rotated:
        high = rules.padded(low - 2 * TAG_BYTES)
        low = bisect.bisect_left(range(high), high, lo=2, key=rules.padded) - 2 * TAG_BYTES
    return low, high


def without_block_tags(position: int, layout: Layout) -> int:
    return position - TAG_BYTES * (position // layout.block_bytes)


def subset_chances(lengths: _Numbers, low: int, high: int, count: int | None) -> Chances:
    """For each length, the share of the fitting subsets that have it. They have `count` members, if given."""
    if count is not None:  # each member adds so much that the sum tells their number
        mark = int(lengths.sum()) + abs(high) + abs(low) + 1
        lengths = lengths + mark
        low += count * mark
        high += count * mark
    halves = np.array_split(lengths, 2)
    sums = [_subset_sums(half) for half in halves]
    chances = []
    for half, own_sums, other_sums in zip(halves, sums, map(np.sort, sums[::-1]), strict=True):
        fits = other_sums.searchsorted(high - own_sums, "right") - other_sums.searchsorted(low - own_sums)
        subsets = np.arange(len(fits))
        chances += [
            fits[subsets >> member & 1 == 1].sum() / max(1, fits.sum()) for member in range(len(half))
        ]
    return np.array(chances)


def _subset_sums(lengths: _Numbers) -> _Numbers:
    """Bit i of an index says whether that subset has length i."""
    sums = np.zeros(1, np.int64)
    for length in lengths:
        sums = np.concatenate([sums, sums + length])
    return sums


class _Steps(NamedTuple):
    """The ways to add one more row: each leads from a set of files to a larger one, both known by index."""

    sources: _Numbers
    files: _Numbers
    weights: Chances
    targets: _Numbers


def _explain_in_order(
    end_blocks: Sequence[int], lengths: _Numbers, block_length: int, low: int, high: int
) -> Chances | None:
    """Weighs all orders of distinct files that have these ends and this total. None if there is none.

    It is the forward-backward algorithm, over the sets of files that the first rows may be.
    """
    sets = np.zeros(1, np.int64)
    totals = np.zeros(1, np.int64)
    forward = [np.ones(1)]
    bits = 1 << np.arange(len(lengths))
    all_steps = []
    for end_block in end_blocks:
        blocks_late = end_block - (totals[:, None] + lengths - 1) // block_length
        weights = ((blocks_late == 0) + _LATE_WEIGHT * (blocks_late == 1)) * (sets[:, None] & bits == 0)
        weights[np.argsort(-forward[-1])[_MOST_PARTIAL_ORDERS:]] = 0
        sources, files = np.nonzero(weights)
        sets, first, targets = np.unique(sets[sources] | bits[files], return_index=True, return_inverse=True)
        totals = (totals[sources] + lengths[files])[first]
        all_steps.append(steps := _Steps(sources, files, weights[sources, files], targets))
        forward.append(np.bincount(targets, forward[-1][sources] * steps.weights).astype(np.float64))

    backward = ((low <= totals) & (totals <= high)).astype(np.float64)
    if not backward.any():
        return None
    by_row = []
    for steps, before in zip(all_steps[::-1], forward[-2::-1], strict=True):
        onward = steps.weights * backward[steps.targets]
        by_file = np.bincount(steps.files, before[steps.sources] * onward, len(lengths))
        by_row.append(by_file / by_file.sum())
        backward = np.bincount(steps.sources, onward, len(before)).astype(np.float64)
    return np.array(by_row[::-1])


def _explain_row_by_row(end_blocks: Sequence[int], blocks_of_file: Chances, prior: Chances) -> Chances:
    """Goes by the distance between each two ends, so a gap or a missed end spoils only one row."""
    distances = np.diff([-0.5, *end_blocks])
    misfit = np.abs(distances[:, None] - blocks_of_file)
    likelihood = np.maximum(0, 1 - misfit) + _LATE_WEIGHT * np.maximum(0, 2 - misfit) + _UNEXPLAINED_WEIGHT
    chances: Chances = likelihood * (prior + _UNEXPLAINED_WEIGHT)
    for _ in range(_BALANCING_STEPS):  # each row is one file, and no file is in two rows
        chances /= np.maximum(1, chances.sum(axis=0))
        chances /= chances.sum(axis=1, keepdims=True)
    return chances
