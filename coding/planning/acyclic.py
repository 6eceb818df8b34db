"""The planner's lower bound: a large set of clients with no cycle among them.

If clients want distinct messages and can be ordered so that none has what a later one wants, their rows
of G are triangular in every completion, so each costs a row (Bar-Yossef, Birk, Jayram and Kol).
At k = 1 it is enough that no two of them are mates.
"""

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning.parts import Part

# How far chance may scale a client's count of paths: in the first try, and in later ones.
_TIE_BREAK = 0.01
_NOISE = 1.0
_RANKINGS = 64  # ranking is slow, so one serves for this fraction of the clients that are left
_SECONDS_TO_RANK = 2e-6  # what a `StepClock` is charged for each client


def largest(part: Part, among: int, k: int, enough: int, tries: int, effort: Effort) -> int:
    """The largest such set among some clients in some greedy tries, which end on reaching `enough`."""
    if k == 1:
        after = before = part.mates
    else:
        after = [knows | mates for knows, mates in zip(part.knows, part.mates, strict=True)]
        before = [known | mates for known, mates in zip(part.known, part.mates, strict=True)]
    best = among & -among
    for attempt in range(tries):
        if best.bit_count() >= enough or effort.spent:
            break
        noise = _NOISE if attempt else _TIE_BREAK
        kept = _greedy(list(after), list(before), among, noise, effort)
        best = max(best, kept, key=int.bit_count)
    return best


def _greedy(after: list[int], before: list[int], left: int, noise: float, effort: Effort) -> int:
    """Keep the client with the fewest paths through it, and bridge those paths. Repeat.

    A client that both precedes and follows a kept one would close a cycle, and is dropped.
    """
    kept = 0
    while left and not effort.spent:
        ranking = []
        for i in gf2.ones(left):
            paths = (after[i] & left).bit_count() * (before[i] & left).bit_count()
            ranking.append((paths * (1 + noise * effort.rng.random()), i))
        ranking.sort()
        effort.clock.charge(len(ranking) * _SECONDS_TO_RANK)
        for place, (score, i) in enumerate(ranking):
            if score > 1 and place > len(ranking) // _RANKINGS:
                break
            if not left >> i & 1:
                continue
            kept |= 1 << i
            closes_a_cycle = after[i] & before[i]
            left &= ~(1 << i | closes_a_cycle)
            for j in gf2.ones(before[i] & left):
                after[j] |= after[i]
            for j in gf2.ones(after[i] & left):
                before[j] |= before[i]
    return kept
