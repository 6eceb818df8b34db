"""Pack a part with cliques, cycles and interlinked cycles, and improve that by ruin and recreate.

A packing puts every client in one clique, and some cliques into webs (see `webs`), each of which saves
rows. A move *ruins* one or two webs near an uncoded client, which frees their cliques, and then *recreates*:
it merges the freed clients into cliques, closes shortest cycles among the free cliques, and tries to
interlink further trees with each cycle. Simulated annealing decides whether the move is kept.

Sets of clients are bit masks throughout, and a clique is named by its mask.
"""

import math
from random import Random
from typing import NamedTuple

from hushcast.coding.effort import Effort
from hushcast.coding.gf2 import ones
from hushcast.coding.planning import webs
from hushcast.coding.planning.parts import Part, Subcode
from hushcast.coding.planning.webs import Web

# Chosen on random graphs with 10 to 50 held messages a client; halving or doubling any changes under 1%.
_ROOM = 0.1  # what an uncoded client is worth, in rows
_HEAT = 0.18  # the annealing's temperature, in rows
_SPLIT = 0.3  # the chance that a ruin parts the clients that want one message
_LINK = 0.3  # the chance of a try at one more tree
_NARROW = 0.8  # the chance that a move ruins one web, not two
_MOST_STEPS_OUT = 2  # over uncoded clients, before a move looks for a web to ruin
_PAIR_TRIES = 3  # to find two webs that close a cycle together
_MAX_SPLIT = 3  # a clique of up to this many messages may be split into the roots of a web

# Lengths, in cliques.
_SHORT_CYCLE = 3
_MEDIUM_CYCLE = 5
_FILL_CYCLES = (3, 4, 6)  # and then cycles of any length
_LONGEST_LINK = 3  # from a root to another tree

_CACHED_LINKS = 50  # for each client

_AHEAD, _BEHIND, _MATES = range(3)  # the three masks that `_linked` gives

# What a `StepClock` is charged for a move.
_SECONDS_PER_MOVE = 8e-5
_SECONDS_PER_CLIENT = 1e-6


class _State(NamedTuple):
    """A copy of a packing, to return to."""

    rows: int
    free: int
    plain: int
    clique: list[int]
    web: list[Web]


class Packing:
    """A code made of cliques and webs, and the moves that shorten it.

    Every client is in one clique, and a clique is free or in one web.
    `rows` is the length of the code: one for each clique, less what the webs save. `k` is the most rows
    that a client may read, and may be raised at any time.
    """

    def __init__(self, part: Part, cliques: list[int], k: int, rng: Random) -> None:
        self._part = part
        self.k = k
        self._random = rng.random
        self._shuffle = rng.shuffle
        self._links: dict[int, tuple[int, int, int]] = {}
        self._clique = [0] * part.n  # by client
        self._web: list[Web] = [()] * part.n  # by client; stale for a free one
        self._free = part.everyone  # clients in no web
        self._plain = 0  # clients of free cliques that hold just one message
        self.rows = 0
        for clique in cliques:
            self._place(clique)

    def subcodes(self) -> list[Subcode]:
        """The code of each web, and of each free clique."""
        lone = dict.fromkeys(self._clique[i] for i in ones(self._free))
        linked = dict.fromkeys(self._web[i] for i in ones(self._part.everyone ^ self._free))
        return [webs.subcode(self._part, web) for web in linked] + webs.of_cliques(self._part, lone)

    def fill(self, effort: Effort) -> None:
        """Take cycles until none is left, short ones first."""
        starts = list(dict.fromkeys(self._clique))
        self._shuffle(starts)
        for longest in (*_FILL_CYCLES, self._part.n):
            for start in starts:
                if start & self._free and not effort.spent:
                    self._close(start, longest)

    def improve(self, bound: int, patience: int, effort: Effort) -> None:
        """Anneal until the bound is met, or that many moves in a row save no row. Ends at the best met."""
        best = current = self._state()
        idle = 0
        while best.rows > bound and idle < patience and not effort.spent:
            effort.clock.charge(_SECONDS_PER_MOVE + self._part.n * _SECONDS_PER_CLIENT)
            idle += 1
            cost = self._cost()
            self._move()
            if self.rows < best.rows:
                best = self._state()
                idle = 0
            if self._cost() <= cost - _HEAT * math.log(1 - self._random()):
                current = self._state()
            else:
                self._restore(current)
        self._restore(best)

    def _state(self) -> _State:
        return _State(self.rows, self._free, self._plain, self._clique[:], self._web[:])

    def _restore(self, state: _State) -> None:
        self.rows, self._free, self._plain, self._clique[:], self._web[:] = state

    def _cost(self) -> float:
        """Of two packings with equal rows, the one that leaves more clients uncoded has more room."""
        return self.rows - _ROOM * self._plain.bit_count()

    def _any(self, clients: int) -> int:
        """One of some clients, at random; not quite uniformly, which would take a list."""
        shift = int(self._random() * clients.bit_length())
        rest = clients >> shift
        return shift + (rest & -rest).bit_length() - 1

    def _linked(self, clique: int) -> tuple[int, int, int]:
        """Three masks of clients for a clique.

        Ahead: every member has what they want. Behind: they have all that it wants. Mates: they may join it.
        """
        if not (links := self._links.get(clique)):
            part = self._part
            knows = known = mates = part.everyone
            for i in ones(clique):
                knows &= part.knows[i]
                known &= part.known[i]
                mates &= part.mates[i]
            if len(self._links) > _CACHED_LINKS * part.n:
                self._links.clear()
            links = self._links[clique] = knows, known, mates
        return links

    def _place(self, clique: int) -> None:
        """Record a clique, at the cost of a row."""
        self.rows += 1
        for i in ones(clique):
            self._clique[i] = clique
        if clique & ~self._part.wanters[self._part.wants[clique.bit_length() - 1]]:
            self._plain &= ~clique
        else:
            self._plain |= clique

    def _move(self) -> None:
        """Find a cycle through an uncoded client and one or two coded ones, and rebuild around it."""
        start = self._any(self._plain or self._part.everyone)
        loose = []
        for i in (start, *self._in_the_way(start)):
            loose += self._ruin(i)
        self._shuffle(loose)
        # Long cycles come last, so that they take no client that a short one needs.
        self._join(start, _MEDIUM_CYCLE)
        for longest in (_SHORT_CYCLE, self._part.n):
            for i in loose:
                self._join(i, longest)

    def _in_the_way(self, start: int) -> list[int]:
        """Up to two clients that lie on a short cycle through the start, or else one that follows it."""
        part = self._part
        ahead = part.knows[start]
        behind = part.known[start]
        for _ in range(int(self._random() * (_MOST_STEPS_OUT + 1))):
            if near := ahead & self._plain:
                ahead |= part.knows[self._any(near)]
            if near := behind & self._plain:
                behind |= part.known[self._any(near)]
        between = ahead & behind & ~self._plain
        if between and self._random() < _NARROW:
            return [self._any(between)]
        if not ahead:
            return []
        for _ in range(_PAIR_TRIES):
            first = self._any(ahead)
            if second := part.knows[first] & behind:
                return [first, self._any(second)]
        return [first]

    def _ruin(self, client: int) -> list[int]:
        """Undo a client's web and its cliques. Gives one client of each piece."""
        cliques = [self._clique[client]]
        if not self._free >> client & 1:
            web = self._web[client]
            cliques = [clique for tree in web for clique in tree]
            self._free |= sum(cliques)
            self.rows += len(web) - 1
        pieces = []
        for clique in cliques:
            self.rows -= 1
            for wanters in self._by_message(clique):
                parted = wanters.bit_count() > 1 and self._random() < _SPLIT
                new_cliques = [1 << i for i in ones(wanters)] if parted else [wanters]
                for piece in new_cliques:
                    self._place(piece)
                    pieces.append(piece.bit_length() - 1)
        return pieces

    def _join(self, client: int, longest: int) -> None:
        """Merge a free client's clique with others, or else put it on a cycle."""
        if not self._free >> client & 1:
            return
        clique = self._merge(self._clique[client])
        if clique & self._plain or longest > _MEDIUM_CYCLE:
            self._close(clique, longest)
        if clique & self._free & ~self._plain and self._random() < _LINK:
            self._split_into_roots(clique)

    def _merge(self, clique: int) -> int:
        """A free clique, grown by as many other free cliques as fit, in random order."""
        mates = self._linked(clique)[_MATES]
        options = mates & self._free
        while options:
            other = self._clique[self._any(options)]
            options &= ~other
            if other & mates == other:
                clique |= other
                mates &= self._linked(other)[_MATES]
                options &= mates
                self.rows -= 2
                self._place(clique)
        return clique

    def _split_into_roots(self, clique: int) -> None:
        """Make each message of a small free clique the root of a tree, if one more tree can join them."""
        pieces = self._by_message(clique)
        if len(pieces) > _MAX_SPLIT:
            return
        roots = tuple((piece,) for piece in pieces)
        if web := self._interlinked(roots, self._free ^ clique):
            self.rows -= 1
            for piece in pieces:
                self._place(piece)
            self._take(web)

    def _by_message(self, clique: int) -> list[int]:
        """A clique in pieces, each of the clients that want one message."""
        pieces = []
        while clique:
            pieces.append(clique & self._part.wanters[self._part.wants[clique.bit_length() - 1]])
            clique ^= pieces[-1]
        return pieces

    def _close(self, start: int, longest: int) -> None:
        """Take a shortest cycle through a free clique, with whatever can be interlinked with it."""
        if path := self._path(start, (start,), self._free & ~start, longest - 1):
            root = int(self._random() * len(path))
            self._take(((start, *path[:root:-1]), tuple(path[root::-1])))

    def _take(self, web: Web) -> None:
        """Adopt a web of free cliques, after some tries at more trees."""
        free = self._free & ~_members(web)
        while self._random() < _LINK and (larger := self._interlinked(web, free)):
            web = larger
            free &= ~_members(web)
        for i in ones(self._free ^ free):
            self._web[i] = web
        self._free = free
        self._plain &= free
        self.rows -= len(web) - 1

    def _path(self, start: int, goals: tuple[int, ...], free: int, longest: int) -> list[int] | None:
        """The fewest free cliques that lead from one clique to any of some others."""
        first = self._linked(start)[_AHEAD]
        last = 0
        for goal in goals:
            if first & goal == goal:
                return []
            last |= self._linked(goal)[_BEHIND]
        first &= free
        last &= free
        if not first or not last:
            return None
        # Most searches fail, and they fail sooner from the narrower end.
        if first.bit_count() < last.bit_count():
            path = self._search((start,), goals, last, _AHEAD, free, longest)
            return path and path[::-1]
        return self._search(goals, (start,), first, _BEHIND, free, longest)

    def _search(
        self, starts: tuple[int, ...], goals: tuple[int, ...], last: int, side: int, free: int, longest: int
    ) -> list[int] | None:
        """Breadth first, to a clique among the clients `last` that is next to a goal. Lists from there."""
        linked = self._linked
        clique_of = self._clique
        before: dict[int, int] = {}
        layer = list(starts)
        while layer and longest:
            longest -= 1
            following = []
            for clique in layer:
                near = linked(clique)[side]
                reached = near & last
                while reached:
                    after = clique_of[self._any(reached)]
                    reached &= ~after
                    if after & near == after and any(linked(after)[side] & goal == goal for goal in goals):
                        path = [after]
                        while clique in before:
                            path.append(clique)
                            clique = before[clique]
                        return path
                reached = near & free if longest else 0
                while reached:
                    after = clique_of[reached.bit_length() - 1]
                    reached &= ~after
                    if after & near == after:
                        before[after] = clique
                        free ^= after
                        following.append(after)
            layer = following
        return None

    def _around(self, clients: int, side: int, free: int) -> int:
        """The free clients within two steps of some clients, ahead of them or behind."""
        steps = self._part.known if side == _BEHIND else self._part.knows
        near = 0
        for _ in range(2):
            for i in ones(clients):
                near |= steps[i]
            clients = near & free
        return clients

    def _interlinked(self, web: Web, free: int) -> Web | None:
        """The web with one more tree, made of free cliques."""
        options = free
        for tree in web:
            options &= self._around(tree[0], _AHEAD, free) & self._around(sum(tree), _BEHIND, free)
            if not options:
                return None
        root = self._clique[self._any(options)]
        free &= ~root
        trees = [*web, (root,)]
        for old in range(len(web)):
            for source, target in ((old, -1), (-1, old)):
                path = self._path(trees[source][0], trees[target], free, _LONGEST_LINK)
                if path is None:
                    return None
                trees[target] += tuple(reversed(path))
                free &= ~sum(path)
        roots = [tree[0] for tree in trees]
        for root in roots:
            # A root reads a row for each root that it does not have, and that includes itself.
            ahead = self._linked(root)[_AHEAD]
            if len([other for other in roots if ahead & other != other]) > self.k:
                return None
        return tuple(trees)


def _members(web: Web) -> int:
    """All clients of a web."""
    return sum(map(sum, web))
