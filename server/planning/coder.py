"""Chooses a round's index codes: the k-limited one, and the conventional one to measure it against."""

import random
from collections.abc import Sequence
from functools import partial

from hushcast.coding import Instance, Plan, gf2
from hushcast.coding.bulk.bound import lower_bound
from hushcast.coding.bulk.joining import join_cliques
from hushcast.coding.bulk.messages import Audience, Cycle, Message
from hushcast.coding.bulk.planner import BulkCode, plan_bulk
from hushcast.coding.effort import REAL_TIME, Clock, Effort
from hushcast.coding.limiter import OwnScheme
from hushcast.coding.planner import plan_by_clock, shortest_code
from hushcast.protocol.extents import Extents
from hushcast.protocol.messages import Request
from hushcast.server.planning.batches import cut_into_stretches
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.defences import padded
from hushcast.server.planning.demands import Demand, all_wanters, count_wants, find_demands
from hushcast.server.planning.stretches import Stretch, payload_bytes
from hushcast.server.settings import Settings

_SEED_BITS = 32
_ANY_BULK_READS = 2  # a bulk code has no use for more
_MOST_WANTS_OF_SMALL_ROUND = 512
_SMALL_ROUND_BULK_SHARE = 0.25  # of the search time, besides that of the batches
_NEGLIGIBLE_SHARE = 0.01  # by which a code may exceed the lower bound
_MOST_NEGLIGIBLE_BYTES = 1_000_000

# An older client gives up a whole row if one file in it changes, so joining stops at about a block.
_LONGEST_JOINED_ROW = 1 << 20


class Coder:
    """Turns requests into stretches of code. An experiment may give the server a coder of its own."""

    sends_unread_rows = False  # an experiment may count rows that no client reads, as the paper does

    def __init__(self, settings: Settings, rng: random.Random, clock: Clock = REAL_TIME) -> None:
        self._settings = settings
        self._clock = clock
        self._rng = rng

    def to_send(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """The code that the server's mode sends."""
        return (self.limited if self._settings.limits_reads else self.conventional)(requests, budget)

    def to_send_for_demands(self, demands: Sequence[Demand], budget: Budget) -> list[Stretch]:
        """As `to_send` with no scheme, for demands that it uses up."""
        return self._shortest(demands, self._settings.k if self._settings.limits_reads else None, budget)

    def limited(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """A short code in which at most k rows give each wanted byte.

        With a scheme it is the paper's A_k = P A, and is sent as it is made, even if it saves nothing.
        """
        if self._settings.scheme is None:
            return self._shortest(self._demands(requests), self._settings.k, budget)
        find_code = partial(self._find_code, self._settings.k, self._settings.scheme)
        return cut_into_stretches(self._demands(requests), find_code, budget, self._rng, code_all=True)

    def cliques(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """A code in which one row gives each wanted byte, so it works for any part of its clients too."""
        return self._shortest(self._demands(requests), 1, budget)

    def conventional(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """The shortest code found with no limit on reads."""
        return self._shortest(self._demands(requests), None, budget)

    def _find_code(
        self, k: int | None, scheme: str | OwnScheme | None, asked: Instance, seconds: float
    ) -> Plan:
        seed = self._rng.getrandbits(_SEED_BITS)
        if k is None:
            return shortest_code(asked, seconds=seconds, seed=seed, clock=self._clock)
        return plan_by_clock(self._clock, asked, k, seconds=seconds, seed=seed, scheme=scheme)

    def _shortest(self, demands: Sequence[Demand], k: int | None, budget: Budget) -> list[Stretch]:
        """The paper's problem is planned in batches, a large round in bulk, and a small one both ways."""
        find_code = partial(self._find_code, k, None)
        wants = count_wants(demands)
        if wants == all_wanters(demands).bit_count():
            return cut_into_stretches(demands, find_code, budget, self._rng)

        is_small = wants <= _MOST_WANTS_OF_SMALL_ROUND
        messages = [demand.as_message() for demand in demands]
        seconds = budget.search_seconds * (_SMALL_ROUND_BULK_SHARE if is_small else 1)
        code = plan_bulk(messages, k or _ANY_BULK_READS, Effort.start(seconds, seed=0), budget.is_overdue)
        if is_small and _is_worth_shortening(code.length, lower_bound(messages)):
            batched = cut_into_stretches([each.copy() for each in demands], find_code, budget, self._rng)
            if payload_bytes(batched) <= code.length:
                return batched
        return _cut_bulk_code(code, demands, self._rng, join=not is_small)

    def _demands(self, requests: Sequence[Request]) -> list[Demand]:
        demands = find_demands(requests)
        if self._settings.pad:
            for demand in demands:
                demand.length = padded(demand.length)
        return demands


def _is_worth_shortening(length: int, bound: int) -> bool:
    """Close to the bound, a second search tends to take longer than sending the bytes that it could save."""
    return length - bound > min(_NEGLIGIBLE_SHARE * bound, _MOST_NEGLIGIBLE_BYTES)


def _cut_bulk_code(
    code: BulkCode, demands: Sequence[Demand], rng: random.Random, *, join: bool
) -> list[Stretch]:
    """The stretches of a code for these demands, which are used up. With `join`, cliques may share a row."""
    messages = [demand.as_message() for demand in demands]
    stretches = [_cycle_stretch(cycle, demands, messages) for cycle in code.cycles]
    for row in join_cliques(code.cliques, messages, _LONGEST_JOINED_ROW if join else 0):
        extents = Extents.joined(demands[index].take(length, at) for at, index, length in row.pieces())
        stretches.append(Stretch.of_one_row(row.length, extents, row.readers))
    rng.shuffle(stretches)  # so that a row's position says nothing about its neighbours
    return stretches


def _cycle_stretch(cycle: Cycle, demands: Sequence[Demand], messages: Sequence[Message]) -> Stretch:
    """Each clique is a column, and row i is the sum of the columns 0 and i + 1."""
    count = len(cycle.cliques)
    columns = []
    readers = []
    reads = []
    for column, members in enumerate(cycle.cliques):
        columns.append(Extents.joined(demands[index].take(cycle.length) for index in members))
        own_and_next = tuple(row for row in (column - 1, column) if 0 <= row < count - 1)
        for client in gf2.ones(Audience.of(members, messages).readers):
            readers.append(client)
            reads.append(own_and_next)
    rows = tuple((0, column) for column in range(1, count))
    code = Plan(rows, tuple(reads), T=len(rows), k=2, lower_bound=1, messages=count)
    return Stretch(cycle.length, columns, readers, code)
