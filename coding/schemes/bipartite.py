"""The paper's bipartite graph (Section V-A), its branches, and Branch, the first half of Branch-Search.

The first T independent vectors are the independent nodes, and the others the dependent ones. A dependent
node's inbound set is the nodes that add up to it, and a node's outbound set is the dependent nodes that
use it. A branch on some nodes adds their running sums as new nodes. A dependent node that uses a prefix of
the branch can then use one running sum in its place, and so reads fewer rows.
"""

import operator
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise, takewhile

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.schemes.task import Code, Read, Task


def branch_on(nodes: Sequence[int]) -> list[int]:
    """The first node, and then the branch on all of them: s_1, s_1 + s_2, s_1 + s_2 + s_3, ..."""
    return list(accumulate(nodes, operator.xor))


def nested(task: Task) -> Code | None:
    """T rows for any k ≥ 2, if the outbound sets of the independent nodes form a chain (Lemma V.1)."""
    inbound, independent = gf2.factor(task.vectors)
    chain = sorted((nodes for nodes in inbound if nodes.bit_count() > 1), key=int.bit_count)
    if task.k < 2 or any(inner & ~outer for inner, outer in pairwise(chain)):
        return None
    # In this order of the independent nodes, every inbound set of the chain is a prefix.
    growth = pairwise([0, *chain, (1 << len(independent)) - 1])
    order = [u for inner, outer in growth for u in gf2.ones(outer ^ inner)]
    place_of = {u: place for place, u in enumerate(order)}
    reads: list[Read] = []
    for nodes in inbound:
        if nodes.bit_count() > 1:
            reads.append((nodes.bit_count() - 1,))
        else:
            place = place_of[gf2.lowest(nodes)]
            reads.append((place - 1, place) if place else (0,))
    return Code(branch_on([independent[u] for u in order]), reads)


def branch(task: Task, effort: Effort) -> Code:
    """Branch. The rows are the set R: the vectors of all nodes.

    If the time ends first, a vector that still needs more than k nodes is read as a row of its own.
    """
    graph = _Graph(task)
    while not effort.spent:
        largest = max(graph.inbound, key=len, default=set())
        if len(largest) <= task.k:
            break
        graph.add_branch(largest)
    code = Code.of(
        sorted(nodes) if len(nodes) <= task.k else [vector]
        for nodes, vector in zip(graph.inbound, task.vectors, strict=True)
    )
    R = dict.fromkeys([*code.rows, *task.vectors, *graph.added])
    return code._replace(rows=[node for node in R if node])


class _Graph:
    """The bipartite graph as Branch rewires it. A node u is its vector; a dependent node v is its index."""

    def __init__(self, task: Task) -> None:
        self._k = task.k
        coordinates, independent = gf2.factor(task.vectors)
        self.inbound = [{independent[u] for u in gf2.ones(nodes)} for nodes in coordinates]
        self.added: list[int] = []
        self._outbound: dict[int, set[int]] = defaultdict(set)
        for v, nodes in enumerate(self.inbound):
            if len(nodes) > 1:
                for u in nodes:
                    self._outbound[u].add(v)

    def add_branch(self, nodes: set[int]) -> None:
        """Branch on some nodes, the most used first, and rewire each dependent node that has a prefix."""
        order = sorted(nodes, key=lambda u: (-len(self._outbound[u]), u))
        running_sums = branch_on(order)
        self.added += running_sums
        for v in sorted(self._outbound[order[0]]):
            prefix = list(takewhile(self.inbound[v].__contains__, order))
            if len(self.inbound[v]) >= self._k and len(prefix) > 1:
                for u in (*prefix, running_sums[len(prefix) - 1]):
                    self._toggle_edge(u, v)

    def _toggle_edge(self, u: int, v: int) -> None:
        if u:  # the zero vector adds nothing
            self.inbound[v] ^= {u}
            self._outbound[u] ^= {v}
