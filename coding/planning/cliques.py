"""Clique covers: the codes with k = 1. A clique is a mask of clients that all read one row."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from hushcast.coding.effort import Effort
from hushcast.coding.gf2 import ones, transpose
from hushcast.coding.planning.parts import Part

_FIND_STEPS = 100  # for each client, in one search for a clique
_MAX_CLIQUE = 200  # larger ones are left to first fit, since the search recurses

# The most steps, besides one for each homeless client, for which a return is barred. Chosen on random graphs:
# short bars search best at 100 clients, and a few long ones keep the search from circling at 30.
_TENURE = 3
_LONG_TENURE = 60
_LONG_BARS = 3  # of every n

# What a `StepClock` is charged.
_SECONDS_PER_MOVE = 3e-6
_SECONDS_PER_OPTION = 1.5e-7


def first_fit(part: Part, groups: Iterable[int]) -> list[int]:
    """Put each group, itself a clique, into the first clique that can take all of it."""
    cliques: list[int] = []
    welcome: list[int] = []  # by clique, the clients that could join it
    anywhere = 0  # a group with no client among these fits no clique, and skips the scan
    for group in groups:
        mates = part.everyone
        for i in ones(group):
            mates &= part.mates[i]
        for index, allowed in enumerate(welcome if group & anywhere else ()):
            if group & allowed == group:
                cliques[index] |= group
                welcome[index] &= mates
                break
        else:
            cliques.append(group)
            welcome.append(mates)
            anywhere |= mates
    return cliques


def greedy(part: Part, effort: Effort) -> list[int]:
    """A quick cover, with no more cliques than messages. Those with the fewest mates choose first."""
    groups = effort.rng.sample(part.wanters, len(part.wanters))
    groups.sort(key=lambda group: part.mates[group.bit_length() - 1].bit_count())
    cliques = first_fit(part, groups)
    # Taken clique by clique, clients never need more cliques than before (Culberson's iterated greedy).
    return first_fit(part, (1 << i for clique in reversed(cliques) for i in ones(clique)))


def by_audience(part: Part) -> list[int]:
    """The cover of coded caching (Maddah-Ali and Niesen): a row for each set of machines.

    A machine is the clients that have the same messages. A client's audience is its own machine and those
    that have what it wants. Clients of different machines with one audience are mates.
    """
    holders = transpose(list(part.by_holding), len(part.messages))
    cliques: dict[tuple[int, int], int] = defaultdict(int)
    for machine, clients in enumerate(part.by_holding.values()):
        rows_taken: Counter[int] = Counter()  # by audience, since a machine gets one message from a row
        for i in clients:
            audience = holders[part.wants[i]] | 1 << machine
            cliques[audience, rows_taken[audience]] |= 1 << i
            rows_taken[audience] += 1
    return list(cliques.values())


def forced(part: Part) -> list[int]:
    """Cliques that some best cover has: a client and all its mates, if those are mates of each other."""
    cliques = []
    left = unsure = part.everyone
    while unsure:
        i = unsure.bit_length() - 1
        unsure ^= 1 << i
        clique = (part.mates[i] & left) | 1 << i
        if _is_clique(part, clique):
            cliques.append(clique)
            left ^= clique
            for j in ones(clique):
                unsure |= part.mates[j]
            unsure &= left
    return cliques


def _is_clique(part: Part, clients: int) -> bool:
    unchecked = clients
    while unchecked:
        i = unchecked.bit_length() - 1
        if clients & ~part.mates[i] != 1 << i:
            return False
        unchecked ^= 1 << i
    return True


def largest_first(part: Part, left: int, effort: Effort) -> list[int]:
    """Cover some clients by taking out, again and again, the largest clique that a short search finds."""
    cliques: list[int] = []
    aim = 2
    while left and not effort.spent:
        starts = effort.rng.sample(ones(left), left.bit_count())
        starts.sort(key=lambda i: (part.mates[i] & left).bit_count())
        clique = 0
        while larger := _find(part, left, starts, max(aim, clique.bit_count() + 1)):
            clique = larger
            if cliques:
                break  # only the first clique is grown; later ones aim at the size of the last
        if clique:
            cliques.append(clique)
            left ^= clique
        aim = clique.bit_count() or aim - 1
    return first_fit(part, cliques + [1 << i for i in ones(left)])


def _find(part: Part, left: int, starts: list[int], size: int) -> int:
    """A clique of a given size around the earliest start that has one, or 0 when the steps run out."""
    mates = part.mates
    steps = _FIND_STEPS * part.n

    def grow(clique: int, options: int, missing: int) -> int:
        nonlocal steps
        if not missing:
            return clique
        count = options.bit_count()
        steps -= count
        if steps <= 0:
            return 0
        for _ in range(count - missing + 1):
            i = options.bit_length() - 1
            options ^= 1 << i
            common = options & mates[i]
            if common.bit_count() >= missing - 1 and (found := grow(clique | 1 << i, common, missing - 1)):
                return found
        return 0

    if size > _MAX_CLIQUE:
        return 0
    for i in starts:
        left ^= 1 << i
        found = grow(1 << i, left & mates[i], size - 1)
        if found or steps <= 0:
            return found
    return 0


def shrink(part: Part, cliques: list[int], bound: int, patience: int, effort: Effort) -> list[int]:
    """Drop the smallest clique and find its clients a place in the others, for as long as that succeeds."""
    while len(cliques) > bound:
        smallest, *others = sorted(cliques, key=int.bit_count)
        if not _rehouse(part, ones(smallest), others, patience, effort):
            break
        cliques = others
    return cliques


def _rehouse(part: Part, homeless: list[int], cliques: list[int], steps: int, effort: Effort) -> bool:
    """Tabu search, which changes the cliques in place. Says whether every client found one.

    A homeless client moves to where it displaces the fewest others, which may not return for a while
    (PartialCol, by Blöchliger and Zufferey).
    """
    strangers = [part.everyone ^ mates for mates in part.mates]
    barred_until = [[0] * len(cliques) for _ in range(part.n)]  # by client and clique
    random = effort.rng.random
    for step in range(1, steps):
        if effort.spent:
            break
        effort.clock.charge(_SECONDS_PER_MOVE + len(homeless) * len(cliques) * _SECONDS_PER_OPTION)
        fewest = part.n
        moves: list[tuple[int, int]] = []
        for i in homeless:
            against = strangers[i]
            until = barred_until[i]
            for place, clique in enumerate(cliques):
                count = (clique & against).bit_count()
                if count <= fewest and (until[place] < step or not count):
                    if count < fewest:
                        fewest = count
                        moves = []
                    moves.append((i, place))
        if not moves:
            continue
        i, place = moves[int(random() * len(moves))]
        displaced = cliques[place] & strangers[i]
        cliques[place] ^= displaced | 1 << i
        homeless.remove(i)
        for j in ones(displaced):
            homeless.append(j)
            tenure = _LONG_TENURE if random() * part.n < _LONG_BARS else _TENURE
            barred_until[j][place] = step + len(homeless) + int(random() * tenure)
        if not homeless:
            return True
    return False
