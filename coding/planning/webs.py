"""The code of a web: a clique, a cycle of cliques, or interlinked cycles (after Thapa, Ong and Johnson).

Let x_a be the sum of what clique a wants; a *leads to* b if all of a have all of x_b. A web is some
disjoint trees of cliques. In a tree, every clique but the root leads to an earlier one, and each root
leads to some clique of every other tree. The rows are the sum of all roots, and x_a + x_root for every
other clique, so K trees save K − 1 rows. A root reads at most K rows, and the others two.
One tree is a clique, and two are a cycle.
"""

from collections.abc import Iterable

from hushcast.coding.gf2 import ones
from hushcast.coding.planning.parts import Part, Subcode

Web = tuple[tuple[int, ...], ...]  # trees, each a tuple of cliques that starts with its root

_SUM_OF_ROOTS = 1  # as a read: the first row


def subcode(part: Part, web: Web) -> Subcode:
    """The rows of a web, and what each of its clients reads."""
    rows = [0]  # the first becomes the sum of all roots
    relay = {}  # by clique a, the rows that add up to x_a + x_root
    for root, *others in web:
        wanted = part.wanted(root)
        rows[0] ^= wanted
        relay[root] = 0
        for clique in others:
            relay[clique] = 1 << len(rows)
            rows.append(part.wanted(clique) ^ wanted)

    def towards(tree: tuple[int, ...], client: int) -> int:
        """The rows that turn x_root of a tree into a sum that the client has."""
        return next(relay[clique] for clique in tree if part.knows[client] & clique == clique)

    reads = {}
    for tree in web:
        for i in ones(tree[0]):
            reads[i] = _SUM_OF_ROOTS + sum(towards(other, i) for other in web if other is not tree)
        for clique in tree[1:]:
            reads.update({i: relay[clique] ^ towards(tree, i) for i in ones(clique)})
    return Subcode(rows, reads)


def of_cliques(part: Part, cliques: Iterable[int]) -> list[Subcode]:
    """The code that sends one row for each clique: each is a web of one tree."""
    return [subcode(part, ((clique,),)) for clique in cliques]
