"""The best code so far for one part, with its bounds, and the order in which the searches run."""

import contextlib
from collections.abc import Sequence, Set

from hushcast.coding import gf2, sat
from hushcast.coding.effort import Effort
from hushcast.coding.planning import acyclic, cliques, completion, webs
from hushcast.coding.planning.packing import Packing
from hushcast.coding.planning.parts import Part, Subcode, length
from hushcast.coding.schemes import universal
from hushcast.coding.schemes.search import search
from hushcast.coding.schemes.task import Task, shortest

TINY = 16  # a part with no more clients takes a few milliseconds, however much time there is


class Draft:
    """No code for the part has fewer rows than `bound`; with any k, none has fewer than `rank_bound`."""

    def __init__(self, part: Part, k: int, merged: Set[int]) -> None:
        self.part = part
        self.k = k
        self.subcodes: Sequence[Subcode] = [webs.subcode(part, ((twins,),)) for twins in part.wanters]
        self._real = part.everyone - sum(
            w for w, j in zip(part.wanters, part.messages, strict=True) if j in merged
        )
        self._acyclic = 0
        self.bound = self.rank_bound = min(self._real, 1)

    @property
    def rows(self) -> int:
        return length(self.subcodes)

    @property
    def settled(self) -> bool:
        return self.rows <= self.bound

    def sketch(self, effort: Effort) -> None:
        """The quick greedy code."""
        self._pack(cliques.greedy(self.part, effort), 0, effort)

    def bound_below(self, tries: int, effort: Effort) -> None:
        found = acyclic.largest(self.part, self._real, self.k, self.rows, tries, effort)
        self.bound = max(self.bound, found.bit_count())
        if self.k > 1 and found.bit_count() >= self.rank_bound:
            self._acyclic, self.rank_bound = found, found.bit_count()

    def improve(self, stamina: float, effort: Effort) -> None:
        """Run each search until it stalls or its share of the time is gone. `stamina` delays the stall."""
        n = self.part.n
        patience = n**3 * (stamina if n > TINY else 1)
        self.bound_below(2 + int(patience) // 2000, effort.share(0.08))
        if self.settled:
            return
        # Where cliques are large, they do nearly all the work.
        share = 1 if self.k == 1 else 0.85 if len(self.part.messages) >= 3 * self.rows else 0.25
        self._pack(self._cover(int(patience / 20), effort.share(share)), int(patience / 150), effort)
        if self.k > 1 and not self.settled:
            # The search space grows much faster with n than those of the other searches.
            self._complete(int(8 + patience * (n / TINY) ** 5 / 200), effort)

    def _offer(self, subcodes: Sequence[Subcode]) -> None:
        if length(subcodes) < self.rows:
            self.subcodes = subcodes

    def _cover(self, patience: int, effort: Effort) -> list[int]:
        part = self.part
        forced = cliques.forced(part)
        left = part.everyone - sum(forced)
        rest = cliques.largest_first(part, left, effort)
        bound = acyclic.largest(part, left, 1, len(rest), 2, effort.share(0.05)).bit_count()
        if self.k == 1 and self._real == part.everyone:
            self.bound = max(self.bound, len(forced) + bound)
        return forced + cliques.shrink(part, rest, max(bound, self.bound - len(forced)), patience, effort)

    def _pack(self, cover: list[int], patience: int, effort: Effort) -> None:
        packing = Packing(self.part, cover, self.k, effort.rng)
        if self.k > 1:
            packing.fill(effort)
            packing.improve(self.bound, patience, effort)
        if packing.rows < self.rows:
            self.subcodes = packing.subcodes()

    def _complete(self, patience: int, effort: Effort) -> None:
        """Search completions with k reads. Then search them with any number, and limit the result."""
        part = self.part
        self._offer(completion.shorten(part, self.subcodes, self.k, self.bound, patience, effort))
        if self.settled or effort.spent or self.k >= self.rows - 1:
            return
        low = completion.shorten(part, self.subcodes, self.rows, self.bound, patience // 2, effort.share(0.7))
        G = {i: gf2.combine(read, subcode.rows) for subcode in low for i, read in subcode.reads.items()}
        distinct = list(dict.fromkeys(G.values()))
        vectors, A = gf2.factor(distinct)
        if len(A) < self.rows:
            task = Task(vectors, len(A), self.k)
            covered = universal.serve(universal.covering(task.T, task.k), task)
            code = shortest(covered, search(task, effort, patience=min(patience, part.n**2)))
            reads = dict(zip(distinct, map(gf2.pack, code.reads), strict=True))
            rows = [gf2.combine(row, A) for row in code.rows]
            self._offer([Subcode(rows, {i: reads[g] for i, g in G.items()})])

    def prove(self, rows: int, effort: Effort) -> None:
        """Ask the solver for one row fewer than some code has, until there is no such code or no time."""
        part = self.part
        everything = (1 << len(part.messages)) - 1
        targets = [sat.Target(1 << j, everything ^ has) for j, has in zip(part.wants, part.has, strict=True)]
        independent = gf2.ones(self._acyclic)
        with contextlib.suppress(sat.OutOfTime):
            while rows > self.bound:
                # Without the limit on reads, proofs are far shorter.
                with contextlib.suppress(sat.OutOfTime):
                    limited = 1 < self.k < rows - 1
                    if limited and not sat.factorise(targets, rows - 1, rows, independent, effort.share(0.4)):
                        self.bound = self.rank_bound = rows
                        return
                if found := sat.factorise(targets, rows - 1, self.k, independent, effort):
                    self.subcodes = [Subcode(found[0], dict(enumerate(found[1])))]
                    rows -= 1
                else:
                    self.bound = rows
                    self.rank_bound = rows if self.k >= rows - 1 else self.rank_bound
