"""A local search that moves shares of messages between groups, until each group's lanes are about as long.

A group costs as much as its longest lane, so a byte in a shorter one is free. Each lane therefore has a
price, and a group's prices add up to 1. In each step, prices rise in a group's longer lanes, and every
message moves some of its bytes to its cheaper lanes. Small shares are dropped on the way, so that a message
ends in few pieces. These are multiplicative weights for the linear program of the best cover by cliques.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hushcast.coding.bulk.groups import Group
from hushcast.coding.bulk.messages import LEAST_PIECE_BYTES, Clique
from hushcast.coding.effort import Effort

# The three rates were tuned on the rounds of `benchmarks/bulk.py`. Much higher ones make the search swing.
_PRICE_RATE = 0.15
_PRICE_FORESIGHT = 1.5  # messages see the prices of ten steps ahead, or else they swing between lanes
_MOVE_RATE = 2.0
_LEAST_PRICE = 1e-4  # from which a lane can become dear again
_LAST_DROPPED_SHARE = 0.1  # of a message's largest share, by the end of the search
_STEPS_BETWEEN_DROPS = 10
_FEWEST_STEPS = 50
_MOST_STEPS = 600

_Floats = NDArray[np.float64]
_Lane = list[tuple[int, int]]  # messages, each with a number of its bytes


def balance(lengths: Sequence[int], groups: Sequence[Group], effort: Effort) -> list[Clique]:
    """Cliques that carry messages of these lengths. Each message must fit a lane of some group."""
    shares = _Shares(lengths, groups)
    seconds = effort.left
    for step in range(1, _MOST_STEPS + 1):
        shares.move()
        if step % _STEPS_BETWEEN_DROPS == 0:
            time_used = 1 - effort.left / seconds if seconds else 1
            progress = min(step / _FEWEST_STEPS, max(step / _MOST_STEPS, time_used))
            shares.drop_small(_LAST_DROPPED_SHARE * progress**2, LEAST_PIECE_BYTES * progress**2)
            if progress >= 1:
                break
    return [clique for lanes in shares.lanes_by_group() for clique in _side_by_side(lanes)]


class _Shares:
    """How much of each message is in each lane that it fits. The arrays have an entry for each such fit."""

    def __init__(self, lengths: Sequence[int], groups: Sequence[Group]) -> None:
        lanes = [lane for group in groups for lane in group]
        group_sizes = np.array([len(group) for group in groups])
        self._lengths = np.array(lengths, np.int64)
        self._group_of_lane = np.repeat(np.arange(len(groups)), group_sizes)
        self._first_lanes = np.cumsum(group_sizes) - group_sizes
        self._prices: _Floats = 1 / group_sizes[self._group_of_lane]

        self._messages = np.array([message for lane in lanes for message in lane])
        self._lanes = np.repeat(np.arange(len(lanes)), [len(lane) for lane in lanes])
        self._bytes = self._scaled_to_lengths(np.ones(len(self._messages)))

    def move(self) -> None:
        # The added byte keeps an empty group from dividing by zero.
        loads = 1 + np.bincount(self._lanes, self._bytes, len(self._prices))
        fullness = loads / np.maximum.reduceat(loads, self._first_lanes)[self._group_of_lane]
        self._prices = self._scaled_to_one(self._prices * np.exp(_PRICE_RATE * fullness) + _LEAST_PRICE)
        foreseen = self._scaled_to_one(self._prices * np.exp(_PRICE_FORESIGHT * fullness))
        self._bytes = self._scaled_to_lengths(self._bytes * np.exp(-_MOVE_RATE * foreseen)[self._lanes])

    def drop_small(self, share_of_largest: float, least_bytes: float) -> None:
        """Each message keeps at least its largest share."""
        largest = np.zeros(len(self._lengths))
        np.maximum.at(largest, self._messages, self._bytes)
        least = np.minimum(largest, np.maximum(largest * share_of_largest, least_bytes))
        kept = self._bytes >= least[self._messages]
        self._messages = self._messages[kept]
        self._lanes = self._lanes[kept]
        self._bytes = self._scaled_to_lengths(self._bytes[kept])

    def lanes_by_group(self) -> list[list[_Lane]]:
        """The shares in whole bytes. A message's first share takes up what the rounding leaves."""
        amounts = self._bytes.astype(np.int64)
        left_over = self._lengths.copy()
        np.subtract.at(left_over, self._messages, amounts)
        amounts[np.unique(self._messages, return_index=True)[1]] += left_over
        lanes: dict[int, _Lane] = defaultdict(list)
        for lane, message, amount in np.column_stack([self._lanes, self._messages, amounts]).tolist():
            if amount:
                lanes[lane].append((message, amount))
        groups = defaultdict(list)
        for lane, pieces in lanes.items():
            groups[self._group_of_lane[lane]].append(pieces)
        return list(groups.values())

    def _scaled_to_lengths(self, weights: _Floats) -> _Floats:
        scaled: _Floats = weights * (self._lengths / np.bincount(self._messages, weights))[self._messages]
        return scaled

    def _scaled_to_one(self, prices: _Floats) -> _Floats:
        scaled: _Floats = prices / np.bincount(self._group_of_lane, prices)[self._group_of_lane]
        return scaled


def _side_by_side(lanes: list[_Lane]) -> Iterator[Clique]:
    """Use up a group's lanes, with a new clique wherever a piece in one of them ends."""
    while lanes:
        fronts = [lane.pop() for lane in lanes]
        length = min(amount for _, amount in fronts)
        yield Clique(length, tuple(message for message, _ in fronts))
        for lane, (message, amount) in zip(lanes, fronts, strict=True):
            if amount > length:
                lane.append((message, amount - length))
        lanes = [lane for lane in lanes if lane]
