"""Codes for messages that lie on a circle, where each client lacks only an arc around what it wants.

If any T neighbouring columns of A are independent, a client whose arc holds at most T messages can solve
for all of them. Such a matrix exists over GF(2) for every size, and Euclid's algorithm builds it (the AIR
matrices of Vaddi and Rajan). It also serves some longer arcs, so each T that may do is simply tried.

The circle is not given. It is found by walking from each message to the one whose holders differ least.
"""

import numpy as np

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning import unlimited
from hushcast.coding.planning.parts import Part, Subcode


def find(part: Part, fewer_than: int, effort: Effort) -> Subcode | None:
    """The shortest such code that serves every client, if it has fewer than a given number of rows."""
    if part.most_lacked >= 2 * fewer_than:
        return None  # some arc reaches too far on one side, in any order
    order = _circle(part, effort)
    if order is None:
        return None
    behind, ahead = _reach(part, order)
    for T in range(max(behind, ahead) + 1, min(behind + ahead + 2, fewer_than)):
        columns = neighbours_independent(len(order), T)
        for direction in (order, order[::-1]):
            A = gf2.from_array(columns[np.argsort(direction)].T)
            if code := unlimited.from_rows(part, A, effort):
                return code
            if effort.spent:
                return None
    return None


def neighbours_independent(count: int, T: int) -> gf2.Bits:
    """`count` ≥ T vectors of length T, of which any T neighbours on a circle are independent."""
    repeats, remainder = divmod(count, T)
    identities = np.tile(np.eye(T, dtype=np.uint8), (repeats, 1))
    if not remainder:
        return identities
    return np.vstack([identities, neighbours_independent(T, remainder).T])


def _circle(part: Part, effort: Effort) -> list[int] | None:
    """The messages, each followed by the most similar one that is left.

    None if the time ends, or if some message has no neighbour with even half of its holders.
    """
    holders = gf2.transpose(part.has, len(part.messages))
    order = [0]
    left = list(range(1, len(holders)))
    while left:
        if effort.spent:
            return None
        last = holders[order[-1]]
        differences = [(holders[j] ^ last).bit_count() for j in left]
        smallest = min(differences)
        if smallest > last.bit_count():
            return None
        order.append(left.pop(differences.index(smallest)))
    return order


def _reach(part: Part, order: list[int]) -> tuple[int, int]:
    """How far the clients' arcs reach behind what they want, and how far ahead."""
    m = len(order)
    places = np.argsort(order)
    lacks = gf2.to_array(part.has, m) == 0
    behind = ahead = 0
    for lacked, j in zip(lacks, part.wants, strict=True):
        # Once round the circle from the wanted message. The arc is all but the widest gap.
        steps = np.append(np.sort((places[lacked] - places[j]) % m), m)
        gap = int(np.diff(steps).argmax())
        ahead = max(ahead, int(steps[gap]))
        behind = max(behind, m - int(steps[gap + 1]))
    return behind, ahead
