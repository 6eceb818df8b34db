"""Plans a round whose messages differ in length.

The planner knows only messages of one length. So we plan, cut from each group of messages that are
coded together a stretch as long as its shortest, and plan again on what is left. A stretch has fewer
rows than messages, or is one message sent as it is, so the round is never longer than its messages.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hushcast.coding.instance import Client, Instance
from hushcast.coding.planner import plan
from hushcast.coding.plans import Plan
from hushcast.protocol.messages import Extent
from hushcast.server.demands import Message

# Wants that are planned at once, if clients are fewer. Planning costs more than linear time in them.
_BATCH = 256
_IDLE_PLANS = 3  # a message that this many plans in a row leave uncoded is sent as it is


class Stretch(NamedTuple):
    """Rows of one length, and for each want its client and the rows that she adds up. `rank` is T."""

    length: int
    rows: list[tuple[Extent, ...]]
    sums: list[tuple[int, tuple[int, ...]]]
    rank: int


class Budget(NamedTuple):
    """Up to `search` seconds go into better plans. Once `overdue`, the rest is sent uncoded."""

    search: float
    clock: Callable[[], float]
    overdue: Callable[[], bool]


def cut(
    messages: list[Message], k: int, conventional: bool, budget: Budget, rng: random.Random
) -> Iterator[Stretch]:
    """Uses up `messages`."""
    batch_wants = max(_BATCH, 2 * len({client for message in messages for client in message.wanters}))
    searched_by = budget.clock() + budget.search
    waiting = sorted(messages, key=lambda message: message.length)
    batch: list[Message] = []
    while batch or waiting:
        wants = sum(len(message.wanters) for message in batch)
        uncoded = []
        while waiting and wants < batch_wants:
            if waiting[-1].holders:
                wants += len(waiting[-1].wanters)
                batch.append(waiting.pop())
            else:
                uncoded.append(waiting.pop())
        stretches = []
        if len(batch) > 1 and not budget.overdue():
            lengths = [message.length for message in batch]
            share = 0.0 if waiting else max(0.25, min(lengths) / max(lengths))
            seconds = share * max(0.0, searched_by - budget.clock())
            stretches = _plan(batch, k, conventional, seconds, rng)
        live = []
        for message in batch:
            if message.length and stretches and message.idle_plans < _IDLE_PLANS:
                live.append(message)
            elif message.length:
                uncoded.append(message)
        batch = live
        for message in uncoded:
            length = message.length
            sums: list[tuple[int, tuple[int, ...]]] = [(client, (0,)) for client in message.wanters]
            stretches.append(Stretch(length, [tuple(message.take(length))], sums, 1))
        rng.shuffle(stretches)  # so that a row's position says nothing about its neighbours
        yield from stretches


def _plan(
    batch: list[Message], k: int, conventional: bool, seconds: float, rng: random.Random
) -> list[Stretch]:
    holdings: dict[int, list[int]] = defaultdict(list)
    for column, message in enumerate(batch):
        message.idle_plans += 1
        for client in message.holders:
            holdings[client].append(column)
    wants = [(client, column) for column, message in enumerate(batch) for client in message.wanters]
    has = {client: frozenset(holdings[client]) for client in {client for client, _ in wants}}
    instance = Instance(len(batch), tuple(Client(column, has[client]) for client, column in wants))
    limited = plan(instance, k, seconds=seconds, seed=rng.getrandbits(32))
    unlimited = limited.conventional()
    code = unlimited if conventional else limited
    group_of = _groups(len(batch), limited, unlimited)

    groups: dict[int, list[int]] = defaultdict(list)
    for index, (_, column) in enumerate(wants):
        groups[group_of[column]].append(index)
    stretches = []
    for members in groups.values():
        columns = {wants[index][1] for index in members}
        rows = sorted({row for index in members for row in code.reads[index]})
        if len(rows) >= len(columns):
            continue
        rng.shuffle(rows)
        place = {row: number for number, row in enumerate(rows)}
        length = min(batch[column].length for column in columns)
        taken = {column: batch[column].take(length) for column in columns}
        for column in columns:
            batch[column].idle_plans = 0
        stretches.append(
            Stretch(
                length,
                [tuple(extent for column in code.rows[row] for extent in taken[column]) for row in rows],
                [(wants[index][0], tuple(place[row] for row in code.reads[index])) for index in members],
                len({row for index in members for row in unlimited.reads[index]}),
            )
        )
    return stretches


def _groups(columns: int, *codes: Plan) -> list[int]:
    """A label for each column, shared by columns that meet in a row or in a client's sum."""
    parent = list(range(columns))

    def root(column: int) -> int:
        while parent[column] != column:
            parent[column] = parent[parent[column]]
            column = parent[column]
        return column

    for code in codes:
        for read in set(code.reads):
            first, *others = (column for row in read for column in code.rows[row])
            for column in others:
                parent[root(column)] = root(first)
    return [root(column) for column in range(columns)]
