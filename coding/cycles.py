"""Cycles of cliques: the simplest codes with k = 2.

Let x_a be the sum of what clique a wants. When each of L cliques has all that the next one wants, the
L − 1 rows x_a + x_L serve them all: clique a needs x_a + x_(a+1), which is one row or the sum of two.
"""

from collections.abc import Sequence

from hushcast.coding.effort import Effort
from hushcast.coding.gf2 import ones
from hushcast.coding.parts import Block, Part

Cycle = Sequence[int]


def block(part: Part, cycle: Cycle) -> Block:
    """The code of a cycle, or of a lone clique."""
    *others, last = map(part.wanted, cycle)
    if not others:
        return Block([last], dict.fromkeys(ones(cycle[0]), 1))
    unit = [1 << a for a in range(len(others))] + [0]
    reads = {i: unit[a] ^ unit[(a + 1) % len(cycle)] for a, clique in enumerate(cycle) for i in ones(clique)}
    return Block([x ^ last for x in others], reads)


class Packing:
    """Disjoint cycles, and the cliques that are still free. Each cycle saves one row."""

    def __init__(self, part: Part, cliques: Sequence[int]) -> None:
        self.part = part
        self.cycles: list[Cycle] = []
        self.free = 0
        self._clique = [0] * part.n
        self._knows: dict[int, int] = {}
        for clique in cliques:
            self.release(clique)

    def release(self, clique: int) -> None:
        self.free |= clique
        knows = self.part.everyone
        for i in ones(clique):
            self._clique[i] = clique
            knows &= self.part.knows[i]
        self._knows[clique] = knows

    def cliques(self) -> list[int]:
        return list(dict.fromkeys(self._clique[i] for i in ones(self.free)))

    def shortest(self, start: int, longest: int) -> Cycle | None:
        """A shortest cycle of free cliques through one of them, by breadth-first search."""
        before = {}
        unseen = self.free & ~start
        layer = [start]
        for _ in range(longest - 1):
            following = []
            for clique in layer:
                knows = self._knows[clique]
                reached = knows & unseen
                while reached:
                    after = self._clique[reached.bit_length() - 1]
                    reached &= ~after
                    if after & knows != after:
                        continue
                    before[after] = clique
                    if self._knows[after] & start == start:
                        cycle = [after]
                        while cycle[-1] != start:
                            cycle.append(before[cycle[-1]])
                        return cycle[::-1]
                    unseen ^= after
                    following.append(after)
            if not following:
                break
            layer = following
        return None

    def take(self, cycle: Cycle) -> None:
        self.free &= ~sum(cycle)
        self.cycles.append(cycle)

    def fill(self, effort: Effort) -> None:
        """Take cycles until none is left, short ones first."""
        starts = self.cliques()
        effort.rng.shuffle(starts)
        for longest in (3, 4, 6, self.part.n):
            for start in starts:
                if start & self.free and not effort.spent and (cycle := self.shortest(start, longest)):
                    self.take(cycle)

    def blocks(self) -> list[Block]:
        return [block(self.part, cycle) for cycle in (*self.cycles, *([c] for c in self.cliques()))]
