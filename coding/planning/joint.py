"""Choose G and A_k together, for an instance and a k.

1. The instance is cut into parts, and each part gets a `Draft` with a quick greedy code.
2. Each draft gets a first lower bound. Those that meet it are settled.
3. The others share the time, and search for shorter codes.
4. For an exact plan, a solver closes what gaps are left.
5. The drafts are joined into one verified plan.
"""

import random
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from hushcast.coding.effort import Clock, Effort
from hushcast.coding.instance import Instance
from hushcast.coding.planning import parts
from hushcast.coding.planning.assembly import assemble
from hushcast.coding.planning.draft import Draft
from hushcast.coding.planning.parts import Part, Wants
from hushcast.coding.plans import Plan
from hushcast.errors import InputError

MAX_EXACT = 200  # clients in one component

# The default time limit: the shortest up to some number of clients, and then rising to the longest.
_SHORTEST_DEFAULT = 0.5
_LONGEST_DEFAULT = 5.0
_FEW_CLIENTS = 200
_CLIENTS_PER_SECOND = 320  # which gives 1,000 clients 3 s

_GREEDY_SECONDS = 0.25  # the quick greedy may take this long, whatever the limit
_SHORT_SECONDS = 0.02  # and so may a first lower bound, and Step 4
_BULK_SECONDS = 4.0  # from this limit on, there is time for a part of `MAX_BULK_PART` clients
_FIRST_BOUND_SHARE = 0.1
_SEARCH_SHARE = 0.97  # the rest is for Step 4
_SEARCH_SHARE_IF_EXACT = 0.5  # at most; the rest is for the solver
_MAX_STAMINA = 1e6  # keeps step counts finite when the time limit is not


class _Sketch(NamedTuple):
    """The drafts of each component that has any, and how many others surely cost a row."""

    components: list[list[Draft]]
    uncoded: int

    @property
    def drafts(self) -> list[Draft]:
        return [draft for component in self.components for draft in component]

    def lower_bound(self, k: int) -> int:
        """Ranks add up over components, and so do clique covers, which are the codes at k = 1."""
        total = self.uncoded
        for drafts in self.components:
            total += max(draft.bound if k == 1 else draft.rank_bound for draft in drafts)
        return max([total, *(draft.bound for draft in self.drafts)])


def usual_seconds(clients: int) -> float:
    """The time limit for a caller that names none."""
    further_clients = max(0, clients - _FEW_CLIENTS)
    return min(_SHORTEST_DEFAULT + further_clients / _CLIENTS_PER_SECOND, _LONGEST_DEFAULT)


def search(instance: Instance, k: int, seconds: float, seed: int, exact: bool, clock: Clock) -> Plan:
    """The shortest code found within the time. The arguments are those of `plan`, already checked."""
    effort = Effort.start(seconds, seed, clock)
    greedy = effort.lasting(_GREEDY_SECONDS)
    wants = Wants(instance.clients, MAX_EXACT if exact else parts.MAX_WANTERS)
    sketch = _sketch(wants, k, exact, seconds >= _BULK_SECONDS, greedy)
    drafts = sketch.drafts

    first_bound = effort.share(_FIRST_BOUND_SHARE).lasting(_SHORT_SECONDS)
    for draft in drafts:
        draft.bound_below(1, first_bound)
    usual = usual_seconds(len(instance.clients))
    if exact:
        _improve(drafts, 1, seed, effort.share(_SEARCH_SHARE_IF_EXACT).within(usual))
        for draft, share in _shares(drafts, effort):
            draft.prove(draft.rows, share)
    else:
        stamina = min(max(1, seconds / usual), _MAX_STAMINA)
        _improve(drafts, stamina, seed, effort.share(_SEARCH_SHARE))

    bound = max(sketch.lower_bound(k), min(len(wants.wanters), 1))
    if exact:
        drafts, bound = _prove_together(wants, drafts, k, bound, effort)
    return assemble(instance, wants, drafts, k, bound, random.Random(seed), greedy.lasting(_SHORT_SECONDS))


def _sketch(wants: Wants, k: int, exact: bool, bulk_whole: bool, effort: Effort) -> _Sketch:
    """A greedy draft for every part that the time allows. Other messages will be sent as they are."""
    components = []
    uncoded = 0
    for component in parts.components(wants.wanters):
        if exact:
            _check_provable(wants, component)
        drafts = []
        whole = bulk_whole and parts.in_bulk(component, wants.wanters)
        for messages in [component] if whole else parts.cut(component, wants.wanters, effort.rng):
            if len(messages) > 1 and not effort.spent:
                drafts.append(Draft(Part(messages, wants.wanters), k, wants.merged))
                drafts[-1].sketch(effort)
        if drafts:
            components.append(drafts)
        elif not wants.merged.issuperset(component):
            uncoded += 1
    return _Sketch(components, uncoded)


def _check_provable(wants: Wants, component: Sequence[int]) -> None:
    too_many = len(component) > 1 and _count_clients(wants, component) > MAX_EXACT
    if too_many or wants.merged:
        raise InputError(f"too large for an exact plan: over {MAX_EXACT} clients depend on each other")


def _count_clients(wants: Wants, messages: Iterable[int]) -> int:
    return sum(len(wants.wanters[message]) for message in messages)


def _improve(drafts: Sequence[Draft], stamina: float, seed: int, effort: Effort) -> None:
    for draft, share in _shares(drafts, effort):
        draft.improve(stamina, seed, share)


def _shares(drafts: Sequence[Draft], effort: Effort) -> Iterator[tuple[Draft, Effort]]:
    """The drafts that may yet improve, small ones first, each with its share of the time that is left."""
    unsettled = sorted((draft for draft in drafts if not draft.settled), key=lambda draft: draft.part.n)
    clients_left = sum(draft.part.n for draft in unsettled)
    for draft in unsettled:
        if effort.spent:
            return
        yield draft, effort.share(draft.part.n / clients_left)
        clients_left -= draft.part.n


def _prove_together(
    wants: Wants, drafts: list[Draft], k: int, bound: int, effort: Effort
) -> tuple[list[Draft], int]:
    """The drafts and the bound once the solver has seen all components as one part.

    Ranks add up over components, but under a limit on reads we have no proof that rows do.
    """
    rows = len(wants.wanters) - sum(len(draft.part.messages) - draft.rows for draft in drafts)
    if rows <= bound or effort.spent or _count_clients(wants, wants.wanters) > MAX_EXACT:
        return drafts, bound
    together = Draft(Part(list(wants.wanters), wants.wanters), k, wants.merged)
    together.bound = bound
    together.prove(rows, effort)
    return ([together] if together.rows < rows else drafts), together.bound
