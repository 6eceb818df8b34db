"""The paper's bipartite graph (Section V-A), its branches, and Branch, the first half of Branch-Search."""

import operator
from collections.abc import Sequence
from itertools import accumulate, pairwise

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.schemes.task import Code, Task


def branch_on(nodes: Sequence[int]) -> list[int]:
    """The first node, and then the branch on all of them: s_1, s_1 + s_2, s_1 + s_2 + s_3, ..."""
    return list(accumulate(nodes, operator.xor))


def nested(task: Task) -> Code | None:
    """T rows for any k ≥ 2, if the outbound sets of the independent nodes form a chain (Lemma V.1)."""
    inbound, independent = gf2.factor(task.vectors)
    chain = sorted((nodes for nodes in inbound if nodes.bit_count() > 1), key=int.bit_count)
    if task.k < 2 or any(inner & ~outer for inner, outer in pairwise(chain)):
        return None
    growth = pairwise([0, *chain, (1 << len(independent)) - 1])
    order = [u for inner, outer in growth for u in gf2.ones(outer ^ inner)]
    place = {u: t for t, u in enumerate(order)}
    reads = []
    for nodes in inbound:
        t = nodes.bit_count() - 1
        reads.append((t,) if t or not (t := place[gf2.lowest(nodes)]) else (t - 1, t))
    return Code(branch_on([independent[u] for u in order]), reads)


def branch(task: Task, effort: Effort) -> Code:
    """Branch. The rows are the set R: the vectors of all nodes. A node that time leaves reads herself."""
    coordinates, independent = gf2.factor(task.vectors)
    inbound = [{independent[u] for u in gf2.ones(nodes)} for nodes in coordinates]
    outbound: dict[int, set[int]] = {}
    for v, nodes in enumerate(inbound):
        for u in nodes if len(nodes) > 1 else ():
            outbound.setdefault(u, set()).add(v)
    added: list[int] = []
    while not effort.spent and len(highest := max(inbound, key=len, default=set())) > task.k:
        order = sorted(highest, key=lambda u: (-len(outbound[u]), u))
        stars = branch_on(order)
        added += stars
        for v in sorted(outbound[order[0]]):
            nodes = inbound[v]
            shared = next((place for place, u in enumerate(order) if u not in nodes), len(order))
            if len(nodes) >= task.k and shared > 1:
                for u in filter(None, (*order[:shared], stars[shared - 1])):
                    nodes ^= {u}
                    outbound.setdefault(u, set()).symmetric_difference_update({v})
    code = Code.of(
        sorted(nodes) if len(nodes) <= task.k else [vector]
        for nodes, vector in zip(inbound, task.vectors, strict=True)
    )
    return code._replace(rows=list(filter(None, dict.fromkeys([*code.rows, *task.vectors, *added]))))
