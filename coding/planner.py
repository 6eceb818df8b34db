"""Choose G and A_k together, for an instance and a k."""

import random
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hushcast.coding.arguments import duration, whole
from hushcast.coding.effort import EXACT_SECONDS, Effort
from hushcast.coding.instance import Instance, as_instance
from hushcast.coding.matrices import MatrixLike
from hushcast.coding.planning import parts
from hushcast.coding.planning.assembly import assemble
from hushcast.coding.planning.draft import Draft
from hushcast.coding.planning.parts import Demand, Part
from hushcast.coding.plans import Plan
from hushcast.errors import InputError

MAX_EXACT = 200  # clients in one component

_GREEDY_SECONDS = 0.25  # the quick greedy may take this long, whatever the limit
_SHORT_SECONDS = 0.02  # and so may a first lower bound, and Step 4


def plan(
    instance: Instance | Mapping[str, Any] | MatrixLike,
    k: int,
    *,
    seconds: float | None = None,
    seed: int = 0,
    exact: bool = False,
) -> Plan:
    """A short code in which each client reads at most k rows. The result is verified.

    The instance may also be given in its JSON form, or as an array for `Instance.from_array`. The
    search ends at the lower bound, when it stalls, or after `seconds`; 0 gives a quick greedy code.
    With `exact`, a solver goes on until the code is proven shortest or the time is up.

    >>> ring = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]  # client i wants message i, and has the next
    >>> plan(ring, k=1).T_k, plan(ring, k=2).T_k
    (3, 2)
    """
    instance, k, seed = as_instance(instance), whole(k, "k", 1), whole(seed, "seed")
    usual = min(0.5 + max(0, len(instance.clients) - 200) / 320, 5)
    seconds = duration(seconds, EXACT_SECONDS if exact else usual)
    effort = Effort.start(seconds, seed)
    greedy = effort.lasting(_GREEDY_SECONDS)
    demand = Demand(instance.clients, MAX_EXACT if exact else parts.MAX_TWINS)

    components: list[list[Draft]] = []
    lone = 0
    for component in parts.components(demand.wanters):
        entangled = len(component) > 1 and _clients(demand, component) > MAX_EXACT
        if exact and (entangled or demand.merged):
            raise InputError(f"too large for an exact plan: over {MAX_EXACT} clients depend on each other")
        drafts = []
        for messages in parts.cut(component, demand.wanters, effort.rng):
            if len(messages) > 1 and not greedy.spent:
                drafts.append(Draft(Part(messages, demand.wanters), k, demand.merged))
                drafts[-1].sketch(greedy)
        if drafts:
            components.append(drafts)
        else:
            lone += not demand.merged.issuperset(component)
    drafts = [draft for component in components for draft in component]

    first = effort.share(0.1).lasting(_SHORT_SECONDS)
    for draft in drafts:
        draft.bound_below(1, first)
    searching = effort.share(min(0.5, usual / seconds) if exact and seconds else 0.97)
    for draft, share in _shares(drafts, searching):
        draft.improve(1 if exact else min(max(1, seconds / usual), 1e6), share)
    for draft, share in _shares(drafts if exact else [], effort):
        draft.prove(draft.rows, share)

    bound = max(_bound(components, lone, k), min(len(demand.wanters), 1))
    rows = len(demand.wanters) + sum(draft.rows - len(draft.part.messages) for draft in drafts)
    if exact and rows > bound and not effort.spent and _clients(demand, demand.wanters) <= MAX_EXACT:
        # Ranks add up over components, but under a limit on reads we have no proof that rows do.
        joint = Draft(Part(list(demand.wanters), demand.wanters), k, demand.merged)
        joint.bound = bound
        joint.prove(rows, effort)
        bound, drafts = joint.bound, [joint] if joint.rows < rows else drafts
    return assemble(instance, demand, drafts, k, bound, random.Random(seed), greedy.lasting(_SHORT_SECONDS))


def _clients(demand: Demand, messages: Iterable[int]) -> int:
    return sum(len(demand.wanters[message]) for message in messages)


def _shares(drafts: Sequence[Draft], effort: Effort) -> Iterable[tuple[Draft, Effort]]:
    """The drafts that may yet improve, small ones first, each with its share of the time that is left."""
    unsettled = sorted((draft for draft in drafts if not draft.settled), key=lambda draft: draft.part.n)
    left = sum(draft.part.n for draft in unsettled)
    for draft in unsettled:
        if effort.spent:
            return
        yield draft, effort.share(draft.part.n / left)
        left -= draft.part.n


def _bound(components: Sequence[Sequence[Draft]], lone: int, k: int) -> int:
    """Ranks add up over components, and so do clique covers."""
    each = [max(draft.bound if k == 1 else draft.rank_bound for draft in drafts) for drafts in components]
    return max([lone + sum(each), *(draft.bound for drafts in components for draft in drafts)])
