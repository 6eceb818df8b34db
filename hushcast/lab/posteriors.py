"""Gives the curious client's posterior the server's own planning to reason with."""

import random
import time
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import partial

from hushcast.client.curious.findings import Findings
from hushcast.client.curious.posterior import Model, model
from hushcast.client.holdings import bitmap
from hushcast.coding.instance import Client
from hushcast.protocol import limits
from hushcast.protocol.messages import Mode, Request, Want
from hushcast.server.broadcast import TABLE, plan_broadcast
from hushcast.server.settings import Settings
from hushcast.server.stretches import Budget

# The server breaks ties at random, and clients arrive in any order. Each round is planned this often.
SEEDS = 6
_SEARCH_SECONDS = 0.05  # the least that a server gives the planner


def model_for(her: Client, m: int, others: int, has: float, mode: Mode, k: int) -> Model:
    """She has the library, so she sees every row unless they are sealed, and always their number."""
    return model(her, m, others, has, partial(_observations, m, Settings(mode=mode, k=k), random.Random(0)))


def observed(findings: Findings, names: Sequence[str], rows_sent: int) -> Hashable:
    """What she saw of a real round, in the model's terms. The stream's length tells her `rows_sent`."""
    number = {name: file for file, name in enumerate(names)}
    return _observation(([number[name] for _, name, _, _ in row.extents] for row in findings.rows), rows_sent)


def _observation(rows: Iterable[Iterable[int]], rows_sent: int) -> Hashable:
    return rows_sent, frozenset(map(frozenset, rows))


def _observations(
    m: int, settings: Settings, rng: random.Random, clients: Sequence[Client]
) -> dict[Hashable, float]:
    requests = [Request((Want(each.wants, 0, 1),), bitmap(list(each.has)), 1500) for each in clients]
    sizes, budget = dict.fromkeys(range(m), 1), Budget(_SEARCH_SECONDS, time.monotonic, lambda: False)
    seen: Counter[Hashable] = Counter()
    for _ in range(SEEDS):
        order = rng.sample(range(len(clients)), len(clients))
        arrived = [requests[client] for client in order]
        broadcast = plan_broadcast(arrived, sizes, settings, limits.DATAGRAM_BYTES, budget, rng)
        sent = [index for index in range(len(broadcast.rows)) if not broadcast.table or index != TABLE]
        visible = broadcast.rows_of(order.index(0)) if settings.mode == "sealed" else sent
        rows = ([extent.file for extent in broadcast.rows[index].extents] for index in visible)
        seen[_observation(rows, len(sent))] += 1
    return {observation: count / SEEDS for observation, count in seen.items()}
