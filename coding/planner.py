"""Choose G and A_k together, for an instance and a k."""

from hushcast.coding import acyclic, cliques, gf2, parts
from hushcast.coding.arguments import duration, whole
from hushcast.coding.cycles import Packing
from hushcast.coding.effort import Effort
from hushcast.coding.instance import Instance
from hushcast.coding.plans import Plan, sums, without_unread


def plan(
    instance: Instance, k: int, *, seconds: float | None = None, seed: int = 0, exact: bool = False
) -> Plan:
    """A short code in which each client reads at most k rows."""
    k = whole(k, "k", 1)
    effort = Effort.start(duration(seconds, 0.5) + 0.25, seed)
    wanters, stand_ins = parts.group(instance.clients)
    rows: list[tuple[int, ...]] = []
    reads = {}
    bound = T = 0
    for component in parts.components(wanters):
        bounds = [1]
        for messages in parts.cut(component, wanters):
            if len(messages) == 1 or effort.spent:
                for message in messages:
                    reads.update({(message, has): [len(rows)] for has in wanters[message]})
                    rows.append((message,))
                T += len(messages)
                continue
            part = parts.Part(messages, wanters)
            packing = Packing(part, cliques.greedy(part, effort))
            if k > 1:
                packing.fill(effort)
            blocks = packing.blocks()
            bounds.append(acyclic.lower_bound(part, k, parts.length(blocks), 2, effort))
            T += len(gf2.Basis(row for block in blocks for row in block.rows))
            for block in blocks:
                for i, read in block.reads.items():
                    reads[messages[part.wants[i]], part.holdings[i]] = [len(rows) + r for r in gf2.ones(read)]
                rows += [tuple(sorted(messages[j] for j in gf2.ones(row))) for row in block.rows]
        bound += max(bounds)
    chosen = [reads[client.wants, has] for client, has in zip(instance.clients, stand_ins, strict=True)]
    result = Plan(*without_unread(rows, chosen), T, k, bound, instance.messages)
    for client, total in zip(instance.clients, sums(result.rows, result.reads), strict=True):
        if total - client.has != {client.wants}:
            raise AssertionError("the planner made a code that a client cannot decode")
    return result
