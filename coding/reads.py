"""The paper's Step 4: of the smallest sets of rows that serve a client, pick one uniformly."""

import random
from collections.abc import Sequence

from hushcast.coding import gf2

# Listing is exponential in k. A client gets this many steps, about 3 ms.
MAX_STEPS = 10_000


class Reader:
    """Finds the sets of rows of one matrix that add up to a target."""

    def __init__(self, rows: Sequence[int]) -> None:
        self._rows = rows
        self._holding = gf2.transpose(rows, max(rows, default=0).bit_length())
        self._equal: dict[int, int] = {}
        for index, row in enumerate(rows):
            self._equal[row] = self._equal.get(row, 0) | 1 << index

    def smallest(self, target: int, k: int, ignored: int = 0, steps: float = MAX_STEPS) -> list[int] | None:
        """Every smallest set of at most k rows whose sum is the target outside the ignored columns.

        Sets are masks of rows. None means that the steps ran out.
        """
        if not target:
            return [0]
        if target.bit_length() > len(self._holding):
            return []
        # Some row of the set holds the first column that is still wrong. Rows passed over are barred,
        # so that each set is met once.
        layer = [(target, 0, 0)]
        heeded = ~ignored
        for size in range(1, k + 1):
            found, following = [], []
            for rest, chosen, barred in layer:
                if not ignored:
                    found += [chosen | 1 << row for row in gf2.ones(self._equal.get(rest, 0) & ~barred)]
                    if found or size == k:
                        continue
                for row in gf2.ones(self._holding[gf2.lowest(rest)] & ~barred):
                    barred |= 1 << row
                    steps -= 1
                    if left := rest ^ self._rows[row] & heeded:
                        following.append((left, chosen | 1 << row, barred))
                    else:
                        found.append(chosen | 1 << row)
                if steps < 0:
                    return None
            if found or not following:
                return found
            layer = following
        return []

    def pick(self, target: int, known: int, rng: random.Random, ignored: int = 0) -> int:
        """One smallest set at random, or the known set where there are too many to list."""
        sets = self.smallest(target, known.bit_count(), ignored)
        return rng.choice(sets) if sets else known
