"""The best code so far for one part, with its bounds, and the order in which the searches run.

A draft keeps two codes: the shortest in which every client reads at most k rows, and the shortest with no
limit on reads. Whenever the second is the shorter, a limit is put on it, in the hope of bettering the first.

One round runs, in order and until the code meets the lower bound:

1. the constructions for instances with structure, which take little time where there is none;
2. backtracking, if the rank may be very low;
3. more tries at the lower bound;
4. a clique cover, and a packing of cycles that starts from it;
5. the local search over completions.

The searches of 4 and 5 have random numbers of their own, which do not depend on k. So a larger k retraces
what a smaller one finds, as far as the clock allows.
"""

import contextlib
import itertools
from collections.abc import Sequence, Set

from hushcast.coding import gf2, sat
from hushcast.coding.bounds import MAX_RANK, lower_bound
from hushcast.coding.effort import Effort
from hushcast.coding.planning import (
    acyclic,
    backtracking,
    circular,
    cliques,
    completion,
    innovative,
    unlimited,
    webs,
)
from hushcast.coding.planning.packing import Packing
from hushcast.coding.planning.parts import Part, Subcode, length

TINY = 16  # clients; the work on a part with no more is bounded, however much time there is
TIRELESS = 10  # from this stamina on, rounds are repeated until the time ends
_TINY_ROUNDS = 10  # or, for a tiny part, this often

# A part's patience is n³ times the stamina. Each search stalls after that divided by its own cost.
_BOUND_TRY_COST = 2000
_CLIQUE_STEP_COST = 8
_PACKING_MOVE_COST = 150
_COMPLETION_STEP_COST = 200
_QUICK_BOUND_TRIES = 2
_FEWEST_COMPLETION_STEPS = 8
_BACKTRACKING_STEPS = 10  # for each client, times the stamina; a search that never goes back takes two
_INNOVATIVE_TRIES = 3
_PATIENCE_IF_LAST = 3  # times the usual, for a packing that no search over completions will follow
_MOST_SEARCHED_READS = 4  # a larger k is left to the search with any number

# Shares of the time that is left.
_BOUND_SHARE = 0.05
_CONSTRUCTION_SHARE = 0.5
_STARS_SHARE = 0.1  # of that; a low rank shows quickly, and a high one slowly
_BACKTRACKING_SHARE = 0.3
_LIMIT_SHARE = 0.6
_COVER_SHARE = 0.25
_COVER_SHARE_IF_LARGE = 0.9  # where cliques are large, they do nearly all the work
_LARGE_CLIQUE = 3  # clients for each row, on average
_COVER_BOUND_SHARE = 0.05
_LOW_RANK_SHARE = 0.7
_UNLIMITED_PROOF_SHARE = 0.4


class Draft:
    """The state of the search for one part.

    `subcodes` is the best code so far. No code for the part has fewer rows than `bound`, and with any k,
    none has fewer than `rank_bound`.
    """

    def __init__(self, part: Part, k: int, merged: Set[int]) -> None:
        self.part = part
        self.k = k
        self.subcodes: Sequence[Subcode] = webs.of_cliques(part, part.wanters)
        self._unlimited: Sequence[Subcode] = self.subcodes
        self._real = part.everyone  # the clients that a lower bound may count on
        for message, wanters in zip(part.messages, part.wanters, strict=True):
            if message in merged:
                self._real ^= wanters
        self._acyclic = 0  # clients whose rows of G are independent in every completion
        self.bound = self.rank_bound = min(self._real, 1)

    @property
    def rows(self) -> int:
        return length(self.subcodes)

    @property
    def settled(self) -> bool:
        """Whether the code is proven shortest."""
        return self.rows <= self.bound

    @property
    def _rank(self) -> int:
        """The rows of the shortest code so far with no limit on reads."""
        return length(self._unlimited)

    def sketch(self, effort: Effort) -> None:
        """The quick greedy code."""
        self._pack(cliques.greedy(self.part, effort), 0, effort)

    def bound_below(self, tries: int, effort: Effort) -> None:
        """Raise the lower bounds by some tries at a large set of clients with no cycle."""
        if self._rank <= self.bound:
            return
        found = acyclic.largest(self.part, self._real, self.k, self._rank, tries, effort)
        self.bound = max(self.bound, found.bit_count())
        if self.k > 1 and found.bit_count() >= self._acyclic.bit_count():
            self._acyclic = found
            self.rank_bound = max(self.rank_bound, found.bit_count())

    def improve(self, stamina: float, seed: int, effort: Effort) -> None:
        """Search until the code is settled, the searches stall or the time ends.

        `stamina` is the time limit over the default one, and at least 1. It delays the stall.
        """
        tiny = self.part.n <= TINY
        for finished in itertools.count(1):
            self._round(1 if tiny else stamina, f"{seed}/{finished}", effort)
            stalled = stamina < TIRELESS or (tiny and finished == _TINY_ROUNDS)
            if stalled or self.settled or effort.spent:
                return

    def _round(self, stamina: float, seed: str, effort: Effort) -> None:
        patience = int(self.part.n**3 * stamina)
        self._construct(effort.share(_CONSTRUCTION_SHARE))
        self.bound_below(_QUICK_BOUND_TRIES, effort.share(_BOUND_SHARE))
        if self.k > 1:
            self._backtrack(stamina, effort.share(_BACKTRACKING_SHARE))
            self._limit(effort.share(_LIMIT_SHARE))
        self.bound_below(patience // _BOUND_TRY_COST, effort.share(_BOUND_SHARE))
        if not self.settled:
            cover = self._cover(patience // _CLIQUE_STEP_COST, effort.reseeded(f"{seed}/cover"))
            self._pack(cover, patience // _PACKING_MOVE_COST, effort.reseeded(f"{seed}/pack"))
        if self.k > 1 and not self.settled:
            self._complete(patience, seed, effort)

    def _offer(self, subcodes: Sequence[Subcode]) -> None:
        """Keep a code in which clients read at most k rows, if it is the shortest so far."""
        if length(subcodes) < self.rows:
            self.subcodes = subcodes
        if length(subcodes) < self._rank:
            self._unlimited = subcodes

    def _offer_unlimited(self, code: Subcode | None) -> None:
        """Keep a code of independent rows with any number of reads, if it is the shortest so far."""
        if code and len(code.rows) < self._rank:
            self._unlimited = [code]
            if all(read.bit_count() <= self.k for read in code.reads.values()):
                self._offer([code])

    def _offer_rank_of(self, subcodes: Sequence[Subcode]) -> None:
        """Offer a code without the rows that others span, as happens where clients share wants."""
        if self.k > 1 and self.part.n > len(self.part.messages):
            self._offer_unlimited(unlimited.from_completion(unlimited.completion_of(subcodes), self._rank))

    def _construct(self, effort: Effort) -> None:
        """Try the codes for instances with structure. Only the first can serve at k = 1."""
        part = self.part
        if len(part.by_holding) < part.n:
            cached = webs.of_cliques(part, cliques.by_audience(part))
            self._offer(cached)
            self._offer_rank_of(cached)
        if self.k == 1:
            return
        self._offer_unlimited(unlimited.every_star_one(part, self._rank, effort.share(_STARS_SHARE)))
        if self._rank > self.rank_bound:
            self._offer_unlimited(circular.find(part, self._rank, effort))
        for _ in range(_INNOVATIVE_TRIES):
            if self._rank > self.rank_bound and not effort.spent:
                self._offer_unlimited(innovative.find(part, self._rank, effort))

    def _backtrack(self, stamina: float, effort: Effort) -> None:
        """Try the ranks from the bound upwards, for as long as each is refuted."""
        part = self.part
        if part.n > backtracking.MAX_CLIENTS or self._real != part.everyone:
            return
        steps = int(_BACKTRACKING_STEPS * part.n * stamina)
        while self.rank_bound < self._rank and self.rank_bound <= backtracking.MAX_RANK:
            outcome = backtracking.find(part, self.rank_bound, self._acyclic, steps, effort)
            if outcome.code or not outcome.complete:
                self._offer_unlimited(outcome.code)
                return
            self.rank_bound += 1
            self.bound = max(self.bound, self.rank_bound)

    def _limit(self, effort: Effort) -> None:
        """Put the limit of k reads on the shortest code without one."""
        if self._rank == self.rows or self._rank > MAX_RANK or effort.spent:
            return
        (code,) = self._unlimited  # only `_offer_unlimited` can have made it the shorter
        distinct_vectors = len(set(code.reads.values()))
        if lower_bound(self._rank, distinct_vectors, self.k) < self.rows:
            n = self.part.n
            patience = n if n <= TINY else n * n
            self._offer([unlimited.limited(code, self.k, patience, effort)])

    def _cover(self, patience: int, effort: Effort) -> list[int]:
        """A clique cover. At k = 1 it is the whole code, and gets all the time."""
        part = self.part
        if self.k > 1:
            large = part.n >= _LARGE_CLIQUE * self.rows
            effort = effort.share(_COVER_SHARE_IF_LARGE if large else _COVER_SHARE)
        forced = cliques.forced(part)
        left = part.everyone - sum(forced)
        rest = cliques.largest_first(part, left, effort)
        share = effort.share(_COVER_BOUND_SHARE)
        strangers = acyclic.largest(part, left, 1, len(rest), _QUICK_BOUND_TRIES, share)  # a clique each
        if self.k == 1 and self._real == part.everyone:
            self.bound = max(self.bound, len(forced) + strangers.bit_count())
        fewest = max(strangers.bit_count(), self.bound - len(forced))
        return forced + cliques.shrink(part, rest, fewest, patience, effort)

    def _pack(self, cover: list[int], patience: int, effort: Effort) -> None:
        """Pack with two reads, which do as well as more on most instances. If that stalls, go on with k."""
        packing = Packing(self.part, cover, min(self.k, 2), effort.rng)
        if self.k > 1:
            packing.fill(effort)
            if not completion.applies(self.part, packing.rows):
                patience *= _PATIENCE_IF_LAST
            packing.improve(self.bound, patience, effort)
        if self.k > 2:
            packing.k = self.k
            packing.improve(self.bound, patience, effort)
        if packing.rows < self.rows:
            self._offer(packing.subcodes())

    def _complete(self, patience: int, seed: str, effort: Effort) -> None:
        """Search completions with ever more reads, up to k. Then with any number, and limit the result."""
        part = self.part
        # The search space grows much faster with n than those of the other searches.
        steps = _FEWEST_COMPLETION_STEPS + int(patience * (part.n / TINY) ** 5 / _COMPLETION_STEP_COST)
        for reads in range(2, min(self.k, _MOST_SEARCHED_READS) + 1):
            own = effort.reseeded(f"{seed}/{reads} reads")
            self._offer(completion.shorten(part, self.subcodes, reads, self.bound, steps, own))
        self._offer_rank_of(self.subcodes)
        if self._rank > self.bound:
            own = effort.reseeded(f"{seed}/any reads").share(_LOW_RANK_SHARE)
            steps = steps if self.k >= self._rank else steps // 2
            low = completion.shorten(part, self._unlimited, self._rank, self.bound, steps, own)
            if length(low) < self._rank:
                self._offer_unlimited(unlimited.from_completion(unlimited.completion_of(low), self._rank))
        self._limit(effort)

    def prove(self, rows: int, effort: Effort) -> None:
        """Ask the solver for one row fewer than some code has, until there is no such code or no time."""
        with contextlib.suppress(sat.OutOfTime):
            while rows > self.bound:
                if 1 < self.k < rows - 1 and self._rank_refuted(rows - 1, effort):
                    self.bound = self.rank_bound = rows
                elif found := self._solve(rows - 1, self.k, effort):
                    self._offer([Subcode(found.rows, dict(enumerate(found.reads)))])
                    rows -= 1
                else:
                    self.bound = rows
                    if self.k >= rows - 1:
                        self.rank_bound = rows

    def _rank_refuted(self, rows: int, effort: Effort) -> bool:
        """Whether that many rows are too few even with no limit on reads, which is far quicker to prove."""
        try:
            return self._solve(rows, rows, effort.share(_UNLIMITED_PROOF_SHARE)) is None
        except sat.OutOfTime:
            return False

    def _solve(self, rows: int, k: int, effort: Effort) -> sat.Factors | None:
        part = self.part
        everything = (1 << len(part.messages)) - 1
        targets = [sat.Target(1 << j, everything ^ has) for j, has in zip(part.wants, part.has, strict=True)]
        return sat.factorise(targets, rows, k, gf2.ones(self._acyclic), effort)
