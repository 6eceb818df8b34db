"""Gives the curious client's posterior the server's own planning to reason with."""

import functools
import itertools
import random
import time
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from hushcast.client.curious.findings import Findings
from hushcast.client.curious.posterior import Model, model
from hushcast.coding.instance import Client
from hushcast.interfaces import USUAL_MTU
from hushcast.protocol import limits
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import Mode, Request, Want
from hushcast.server.planning.budget import LEAST_SEARCH_SECONDS, Budget
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings

# Every order of arrival is planned. The planner's own random tie-breaks cannot be listed, so they are
# drawn: each round is planned this many times in all.
PLANS = 24

# How many rows are sent, and the files of those that the opponent knows.
Observation = tuple[int, frozenset[frozenset[int]]]


def model_for(own: Client, m: int, others: int, has: float, mode: Mode, k: int) -> Model:
    """The model of an opponent with the library, which sees the number of rows and, unless sealed, each."""
    planned = functools.cache(functools.partial(_plan, Settings(mode=mode, k=k), random.Random(0)))

    def likelihoods(clients: Sequence[Client]) -> dict[Hashable, float]:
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

    return model(own, m, others, has, likelihoods)


def observed(findings: Findings, names: Sequence[str], rows_sent: int) -> Observation:
    """What the opponent saw of a real round, in the model's terms. The stream's length gives `rows_sent`."""
    number = {name: file for file, name in enumerate(names)}
    return _observation(([number[name] for _, name, _, _ in row.extents] for row in findings.rows), rows_sent)


def _observation(rows: Iterable[Iterable[int]], rows_sent: int) -> Observation:
    return rows_sent, frozenset(map(frozenset, rows))


def _plan(settings: Settings, rng: random.Random, clients: tuple[Client, ...]) -> Counter[Observation]:
    """How often the first client sees what, over `PLANS` rounds of these clients."""
    requests = [Request((Want(each.wants, 0, 1),), to_bitmap(each.has), USUAL_MTU) for each in clients]
    sizes = {each.wants: 1 for each in clients}
    planner = Planner(settings, rng)
    budget = Budget(LEAST_SEARCH_SECONDS, time.monotonic, lambda: False)
    seen: Counter[Observation] = Counter()
    for order in itertools.islice(itertools.cycle(itertools.permutations(range(len(clients)))), PLANS):
        broadcast = planner.plan([requests[client] for client in order], sizes, limits.DATAGRAM_BYTES, budget)
        visible = broadcast.coded_rows
        if settings.mode == "sealed":
            visible = [broadcast.rows[index] for index in broadcast.rows_of(order.index(0))]
        files = ([extent.content for extent in row.extents] for row in visible)
        seen[_observation(files, len(broadcast.coded_rows))] += 1
    return seen
