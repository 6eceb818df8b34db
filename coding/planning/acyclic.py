"""The planner's lower bound: a large set of clients with no cycle among them.

If clients want distinct messages and can be ordered so that none has what a later one wants, their rows
of G are triangular in every completion, so each costs a row (Bar-Yossef, Birk, Jayram and Kol).
At k = 1 it is enough that no two of them are mates.
"""

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning.parts import Part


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
        kept = _greedy(list(after), list(before), among, 1.0 if attempt else 0.01, effort)
        best = max(best, kept, key=int.bit_count)
    return best


def _greedy(after: list[int], before: list[int], left: int, noise: float, effort: Effort) -> int:
    """Keep the client with the fewest paths through her and bridge them; drop whoever gets a loop."""
    random = effort.rng.random
    kept = 0
    while left and not effort.spent:
        paths = sorted(
            ((after[i] & left).bit_count() * (before[i] & left).bit_count() * (1 + noise * random()), i)
            for i in gf2.ones(left)
        )
        for place, (count, i) in enumerate(paths):
            if count > 1 and place > len(paths) // 64:
                break
            if not left >> i & 1:
                continue
            kept |= 1 << i
            left &= ~(1 << i | after[i] & before[i])
            for j in gf2.ones(before[i] & left):
                after[j] |= after[i]
            for j in gf2.ones(after[i] & left):
                before[j] |= before[i]
    return kept
