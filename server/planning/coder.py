"""Chooses a round's index codes: the k-limited one, and the conventional one to measure it against."""

import random
from collections.abc import Sequence

from hushcast.coding import Instance, Plan, plan
from hushcast.coding.limiter import OwnScheme
from hushcast.coding.planner import shortest_code
from hushcast.protocol.messages import Request
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.defences import padded
from hushcast.server.planning.demands import Demand, find_demands
from hushcast.server.planning.stretches import Stretch, cut_into_stretches
from hushcast.server.settings import Settings

_SEED_BITS = 32


class Coder:
    """Turns requests into stretches of code. An experiment may give the server a coder of its own."""

    def __init__(self, settings: Settings, rng: random.Random) -> None:
        self._settings, self._rng = settings, rng

    def limited(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """A short code in which at most k rows give each wanted byte.

        With a scheme it is the paper's A_k = P A, and is sent as it is made, even if it saves nothing.
        """
        return self._at_k(self._settings.k, self._settings.scheme, requests, budget)

    def cliques(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """A code in which one row gives each wanted byte, so it works for any part of its clients too."""
        return self._at_k(1, None, requests, budget)

    def conventional(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """The shortest code found with no limit on reads."""

        def find_code(instance: Instance, seconds: float) -> Plan:
            return shortest_code(instance, seconds=seconds, seed=self._rng.getrandbits(_SEED_BITS))

        return list(cut_into_stretches(self._demands(requests), find_code, budget, self._rng))

    def _at_k(
        self,
        k: int,
        scheme: str | OwnScheme | None,
        requests: Sequence[Request],
        budget: Budget,
    ) -> list[Stretch]:
        def find_code(instance: Instance, seconds: float) -> Plan:
            return plan(instance, k, seconds=seconds, seed=self._rng.getrandbits(_SEED_BITS), scheme=scheme)

        demands = self._demands(requests)
        return list(cut_into_stretches(demands, find_code, budget, self._rng, code_all=scheme is not None))

    def _demands(self, requests: Sequence[Request]) -> list[Demand]:
        demands = find_demands(requests)
        if self._settings.pad:
            for demand in demands:
                demand.length = padded(demand.length)
        return demands
