"""Chooses a round's index codes: the k-limited one, and the conventional one to measure it against."""

import random
from collections.abc import Sequence

from hushcast.coding import Instance, Plan, plan
from hushcast.coding.bulk.bound import lower_bound
from hushcast.coding.bulk.planner import plan_bulk
from hushcast.coding.effort import Effort
from hushcast.coding.limiter import OwnScheme
from hushcast.coding.planner import shortest_code
from hushcast.protocol.messages import Request
from hushcast.server.planning.batches import CodeFinder, cut_into_stretches
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.bulk import cut_bulk_code
from hushcast.server.planning.defences import padded
from hushcast.server.planning.demands import Demand, all_wanters, count_wants, find_demands
from hushcast.server.planning.stretches import Stretch, payload_bytes
from hushcast.server.settings import Settings

_SEED_BITS = 32
_ANY_BULK_READS = 2  # a bulk code has no use for more
_MOST_WANTS_OF_SMALL_ROUND = 512
_SMALL_ROUND_BULK_SHARE = 0.25  # of the search time, besides that of the batches
_NEGLIGIBLE_SHARE, _MOST_NEGLIGIBLE_BYTES = 0.01, 1_000_000  # by which a code may exceed the lower bound


class Coder:
    """Turns requests into stretches of code. An experiment may give the server a coder of its own."""

    def __init__(self, settings: Settings, rng: random.Random) -> None:
        self._settings = settings
        self._rng = rng

    def to_send(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """The code that the server's mode sends."""
        return (self.limited if self._settings.limits_reads else self.conventional)(requests, budget)

    def to_send_for_demands(self, demands: Sequence[Demand], budget: Budget) -> list[Stretch]:
        """As `to_send`, for demands that it uses up."""
        if self._settings.limits_reads:
            return self._at_k(self._settings.k, self._settings.scheme, demands, budget)
        return self._unlimited(demands, budget)

    def limited(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """A short code in which at most k rows give each wanted byte.

        With a scheme it is the paper's A_k = P A, and is sent as it is made, even if it saves nothing.
        """
        return self._at_k(self._settings.k, self._settings.scheme, self._demands(requests), budget)

    def cliques(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """A code in which one row gives each wanted byte, so it works for any part of its clients too."""
        return self._at_k(1, None, self._demands(requests), budget)

    def conventional(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """The shortest code found with no limit on reads."""
        return self._unlimited(self._demands(requests), budget)

    def _unlimited(self, demands: Sequence[Demand], budget: Budget) -> list[Stretch]:
        def find_code(instance: Instance, seconds: float) -> Plan:
            return shortest_code(instance, seconds=seconds, seed=self._rng.getrandbits(_SEED_BITS))

        return self._shortest(demands, find_code, _ANY_BULK_READS, budget)

    def _at_k(
        self,
        k: int,
        scheme: str | OwnScheme | None,
        demands: Sequence[Demand],
        budget: Budget,
    ) -> list[Stretch]:
        def find_code(instance: Instance, seconds: float) -> Plan:
            return plan(instance, k, seconds=seconds, seed=self._rng.getrandbits(_SEED_BITS), scheme=scheme)

        if scheme is None:
            return self._shortest(demands, find_code, k, budget)
        return list(cut_into_stretches(demands, find_code, budget, self._rng, code_all=True))

    def _shortest(
        self, demands: Sequence[Demand], find_code: CodeFinder, k: int, budget: Budget
    ) -> list[Stretch]:
        """The paper's problem is planned in batches, a large round in bulk, and a small one both ways."""
        wants = count_wants(demands)
        if wants == all_wanters(demands).bit_count():
            return list(cut_into_stretches(demands, find_code, budget, self._rng))

        is_small, messages = wants <= _MOST_WANTS_OF_SMALL_ROUND, [demand.as_message() for demand in demands]
        seconds = budget.search_seconds * (_SMALL_ROUND_BULK_SHARE if is_small else 1)
        code = plan_bulk(messages, k, Effort.start(seconds, seed=0), budget.is_overdue)
        if is_small and _is_worth_shortening(code.length, lower_bound(messages)):
            batched = list(
                cut_into_stretches([each.copy() for each in demands], find_code, budget, self._rng)
            )
            if payload_bytes(batched) <= code.length:
                return batched
        return cut_bulk_code(code, demands, self._rng, join=not is_small)

    def _demands(self, requests: Sequence[Request]) -> list[Demand]:
        demands = find_demands(requests)
        if self._settings.pad:
            for demand in demands:
                demand.length = padded(demand.length)
        return demands


def _is_worth_shortening(length: int, bound: int) -> bool:
    """Close to the bound, a second search tends to take longer than sending the bytes that it could save."""
    return length - bound > min(_NEGLIGIBLE_SHARE * bound, _MOST_NEGLIGIBLE_BYTES)
