"""The paper's set T(q_i, S_i, A_k): the smallest sets of rows that serve a client, for Step 4."""

from collections.abc import Sequence

from hushcast.coding import gf2

# Listing is exponential in k. A client gets this many steps, about 3 ms.
MAX_STEPS = 10_000


class Reader:
    """Finds the sets of rows of one matrix that add up to a target."""

    def __init__(self, rows: Sequence[int]) -> None:
        self._rows = rows
        self._rows_by_column = gf2.transpose(rows, max(rows, default=0).bit_length())

    def smallest(self, target: int, k: int, ignored: int, steps: float = MAX_STEPS) -> list[int] | None:
        """Every smallest set of at most k rows whose sum is the target outside the ignored columns.

        Sets are masks of rows. None means that the steps ran out.
        """
        if target.bit_length() > len(self._rows_by_column):
            return []
        # Sets grow by a row at a time: some row of the set must hold the first column that is still wrong.
        # Rows that were passed over are barred, so that each set is met once.
        unfinished = [(target, 0, 0)]  # what is still wrong, the rows chosen, and the rows barred
        heeded = ~ignored
        for _ in range(k):
            found = []
            longer = []
            for wrong, chosen, barred in unfinished:
                for row in gf2.ones(self._rows_by_column[gf2.lowest(wrong)] & ~barred):
                    barred |= 1 << row
                    steps -= 1
                    if still_wrong := wrong ^ (self._rows[row] & heeded):
                        longer.append((still_wrong, chosen | 1 << row, barred))
                    else:
                        found.append(chosen | 1 << row)
                if steps < 0:
                    return None
            if found or not longer:
                return found
            unfinished = longer
        return []
