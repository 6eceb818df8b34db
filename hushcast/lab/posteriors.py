"""Gives the curious client's posterior the server's own planning to reason with."""

import functools
import itertools
import random
import time
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from hushcast.client.curious.findings import Findings
from hushcast.client.curious.posterior import Model, model
from hushcast.client.holdings import bitmap
from hushcast.coding.instance import Client
from hushcast.lab.local import coded_rows
from hushcast.protocol import limits
from hushcast.protocol.messages import Mode, Request, Want
from hushcast.server.broadcast import plan_broadcast
from hushcast.server.settings import Settings
from hushcast.server.stretches import Budget

# Every order of arrival is planned. The planner's own random tie-breaks cannot be listed, so they are
# drawn: each round is planned this many times in all.
PLANS = 24
_SEARCH_SECONDS = 0.05  # the least that a server gives the planner

Observation = tuple[
    int, frozenset[frozenset[int]]
]  # how many rows are sent, and the files of those she knows


def model_for(her: Client, m: int, others: int, has: float, mode: Mode, k: int) -> Model:
    """She has the library, so she sees every row unless they are sealed, and always their number."""
    planned = functools.cache(functools.partial(_plan, Settings(mode=mode, k=k), random.Random(0)))

    def planner(clients: Sequence[Client]) -> dict[Hashable, float]:
        # The server sees only the wanted files and their order, so most rounds are others renamed.
        files = sorted({client.wants for client in clients})
        renamed = tuple(
            Client(
                files.index(client.wants), frozenset(j for j, file in enumerate(files) if file in client.has)
            )
            for client in clients
        )
        return {
            _observation(([files[j] for j in row] for row in rows), sent): count / PLANS
            for (sent, rows), count in planned(renamed).items()
        }

    return model(her, m, others, has, planner)


def observed(findings: Findings, names: Sequence[str], rows_sent: int) -> Observation:
    """What she saw of a real round, in the model's terms. The stream's length tells her `rows_sent`."""
    number = {name: file for file, name in enumerate(names)}
    return _observation(([number[name] for _, name, _, _ in row.extents] for row in findings.rows), rows_sent)


def _observation(rows: Iterable[Iterable[int]], rows_sent: int) -> Observation:
    return rows_sent, frozenset(map(frozenset, rows))


def _plan(settings: Settings, rng: random.Random, clients: tuple[Client, ...]) -> Counter[Observation]:
    requests = [Request((Want(each.wants, 0, 1),), bitmap(list(each.has)), 1500) for each in clients]
    sizes, budget = (
        {each.wants: 1 for each in clients},
        Budget(_SEARCH_SECONDS, time.monotonic, lambda: False),
    )
    seen: Counter[Observation] = Counter()
    for order in itertools.islice(itertools.cycle(itertools.permutations(range(len(clients)))), PLANS):
        arrived = [requests[client] for client in order]
        broadcast = plan_broadcast(arrived, sizes, settings, limits.DATAGRAM_BYTES, budget, rng)
        sent = coded_rows(broadcast)
        hers = [broadcast.rows[index] for index in broadcast.rows_of(order.index(0))]
        rows = (
            [extent.file for extent in row.extents] for row in (hers if settings.mode == "sealed" else sent)
        )
        seen[_observation(rows, len(sent))] += 1
    return seen
