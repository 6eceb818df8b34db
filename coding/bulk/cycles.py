"""Finds cycles among cliques. Each saves one row, and takes k of at least 2."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from hushcast.coding import gf2
from hushcast.coding.bulk.messages import LEAST_PIECE_BYTES, Audience, Clique, Cycle, Message, count_clients

# Short cycles are taken first, since they use up the fewest cliques for their row.
_LONGEST_CYCLE_BY_PASS = (2, 3, 5, 4096)
_MOST_VISITS = 4096  # in one search


def take_cycles(
    cliques: Sequence[Clique], messages: Sequence[Message], is_time_up: Callable[[], bool]
) -> tuple[list[Cycle], list[Clique]]:
    """Some cycles, and what they leave of the cliques, in their order."""
    graph = _Graph(cliques, messages)
    cycles = []
    for longest in _LONGEST_CYCLE_BY_PASS:
        for start in sorted(gf2.ones(graph.usable), key=graph.bytes_left.__getitem__, reverse=True):
            while not is_time_up() and (path := graph.shortest_cycle(start, longest)):
                cycles.append(Cycle(graph.use_up(path), tuple(cliques[index].members for index in path)))
    left = zip(graph.bytes_left, cliques, strict=True)
    return cycles, [Clique(length, clique.members) for length, clique in left if length]


class _Graph:
    """Cliques, with an edge from one to another if its readers hold all of that other."""

    def __init__(self, cliques: Sequence[Clique], messages: Sequence[Message]) -> None:
        self.bytes_left = [clique.length for clique in cliques]
        self._audiences = [Audience.of(clique.members, messages) for clique in cliques]
        holders = [audience.holders for audience in self._audiences]
        self._held = gf2.transpose(holders, count_clients(messages))  # by client, a mask of cliques
        self.usable = gf2.pack(
            index
            for index, mask in enumerate(holders)
            if mask and self.bytes_left[index] >= LEAST_PIECE_BYTES
        )
        # Cliques with the same readers have the same edges, so a search needs to visit only one of them.
        self._with_readers: dict[int, int] = defaultdict(int)
        for index in gf2.ones(self.usable):
            self._with_readers[self._audiences[index].readers] |= 1 << index

    def shortest_cycle(self, start: int, longest: int) -> list[int] | None:
        """A breadth-first search. If it shows that `start` is on no cycle, later searches pass it over."""
        if not self.usable >> start & 1:
            return None
        closers = self._audiences[start].holders
        came_from = {start: start}
        frontier = [start]
        unvisited = self.usable & ~self._with_readers[self._audiences[start].readers]
        for _ in range(longest - 1):
            reached = []
            for index in frontier:
                while successors := self._successors(index, unvisited):
                    successor = successors.bit_length() - 1
                    came_from[successor] = index
                    readers = self._audiences[successor].readers
                    if not readers & ~closers:
                        return _path_to(successor, came_from)
                    unvisited &= ~self._with_readers[readers]
                    reached.append(successor)
            if not reached or len(came_from) > _MOST_VISITS:
                self.usable ^= 1 << start
                break
            frontier = reached
        return None

    def use_up(self, path: Sequence[int]) -> int:
        """Take as many bytes from each clique as the shortest has left. Returns that number."""
        length = min(self.bytes_left[index] for index in path)
        for index in path:
            self.bytes_left[index] -= length
            if self.bytes_left[index] < LEAST_PIECE_BYTES:
                self.usable ^= 1 << index
        return length

    def _successors(self, index: int, among: int) -> int:
        for client in gf2.ones(self._audiences[index].readers):
            among &= self._held[client]
        return among


def _path_to(end: int, came_from: dict[int, int]) -> list[int]:
    path = [end]
    while came_from[path[-1]] != path[-1]:
        path.append(came_from[path[-1]])
    return path[::-1]
