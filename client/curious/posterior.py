"""An opponent's posterior on a small instance: it plans every round that the others could have asked for.

Its prior: each other client wants one of m files of one size, all equally likely, and has each other
file with probability `has`. Only the holdings of wanted files reach the planner, so only those are listed.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from hushcast.coding.instance import Client
from hushcast.errors import InputError

MOST_OTHERS = 3
MOST_ROUNDS = 100_000

Requests = tuple[int, ...]  # what the others want, in rising order: nothing that it sees tells them apart
# Given all clients with the opponent first, how probable each thing is that it may see.
Likelihoods = Callable[[Sequence[Client]], Mapping[Hashable, float]]


@dataclass(frozen=True)
class Model:
    """How probable each set of requests is, and how probable it makes each thing that may be seen."""

    m: int
    prior: dict[Requests, float]
    likelihood: dict[Requests, dict[Hashable, float]]

    def posterior(self, seen: Hashable) -> list[float] | None:
        """For each file, the probability that another client wants it. None if no round looks like this."""
        weights = {each: self.prior[each] * self.likelihood[each].get(seen, 0) for each in self.prior}
        if not (total := math.fsum(weights.values())):
            return None
        return [math.fsum(w for each, w in weights.items() if file in each) / total for file in range(self.m)]


def model(own: Client, m: int, others: int, has: float, likelihoods: Likelihoods) -> Model:
    """The model of a client with the needs `own`, beside so many `others`, on a library of m files."""
    _check_size(own, m, others)
    prior = {}
    likelihood = {}
    for requests in itertools.combinations_with_replacement(range(m), others):
        orders = math.factorial(others) // math.prod(map(math.factorial, Counter(requests).values()))
        prior[requests] = orders / m**others
        seen: dict[Hashable, float] = defaultdict(float)
        for clients, weight in _holdings(requests, {own.wants, *requests}, has):
            for observation, probability in likelihoods([own, *clients]).items():
                seen[observation] += weight * probability
        likelihood[requests] = dict(seen)
    return Model(m, prior, likelihood)


def _check_size(own: Client, m: int, others: int) -> None:
    rounds = 0
    for requests in itertools.combinations_with_replacement(range(m), others):
        rounds += 1 << others * (len({own.wants, *requests}) - 1)
        if others > MOST_OTHERS or rounds > MOST_ROUNDS:
            raise InputError(
                f"the posterior for {others + 1} clients and {m} files is too large a sum; "
                "take at most 4 clients and 12 files, or 3 clients and 100 files"
            )


def _holdings(requests: Requests, wanted: set[int], has: float) -> Iterator[tuple[list[Client], float]]:
    """Every way for the others to hold the wanted files, with its probability."""
    pairs = [(client, file) for client, want in enumerate(requests) for file in sorted(wanted - {want})]
    for bits in itertools.product((False, True), repeat=len(pairs)):
        held = list(itertools.compress(pairs, bits))
        if weight := has ** len(held) * (1 - has) ** (len(pairs) - len(held)):
            holdings = [frozenset(f for c, f in held if c == client) for client in range(len(requests))]
            yield list(map(Client, requests, holdings)), weight
