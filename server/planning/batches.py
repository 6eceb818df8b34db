"""Codes demands with the planner for the paper's problem, a batch of them at a time.

An index code is for messages of one length. So we find a code, cut from each group of demands that it
codes together a stretch as long as the group's shortest, and find another code for what is left. A
stretch has fewer rows than demands, or is one demand sent as it is. So a round is never longer than
its demands, unless an experiment asks for `code_all`.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Sequence

from hushcast.coding import Client, Instance, Plan, gf2
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.demands import Demand, all_wanters, count_wants
from hushcast.server.planning.stretches import Stretch

# Finds a code for an instance, within some seconds.
CodeFinder = Callable[[Instance, float], Plan]

_BATCH_WANTS = 256  # planned at once, unless clients are many; planning costs more than linear time in them
_MOST_IDLE_PLANS = 3  # a demand that this many plans in a row leave uncoded is sent as it is
_LEAST_SEARCH_SHARE = 0.25  # of the time that is left, for one code


def cut_into_stretches(
    demands: Sequence[Demand],
    find_code: CodeFinder,
    budget: Budget,
    rng: random.Random,
    code_all: bool = False,
) -> list[Stretch]:
    """Stretches that carry all of the demands, which are used up.

    With `code_all`, every demand goes into the code, and the code is sent even where it saves no row.
    """
    batch_wants = max(_BATCH_WANTS, 2 * all_wanters(demands).bit_count())
    search_ends = budget.clock() + budget.search_seconds
    waiting = sorted(demands, key=lambda demand: demand.length)
    batch: list[Demand] = []
    found = []
    while batch or waiting:
        uncoded = _fill_batch(batch, waiting, batch_wants, code_all)
        stretches = []
        if len(batch) > 1 and not budget.is_overdue():
            # The search is saved for the last batches, which no waiting demand will join.
            seconds = 0.0 if waiting else _search_share(batch) * max(0.0, search_ends - budget.clock())
            stretches = _code_batch(batch, find_code, seconds, rng, code_all)
        unfinished = [demand for demand in batch if demand.length]
        batch = []
        for demand in unfinished:
            may_yet_be_coded = stretches and demand.idle_plans < _MOST_IDLE_PLANS
            (batch if may_yet_be_coded else uncoded).append(demand)
        stretches += [
            Stretch.of_one_row(each.length, each.take(each.length), each.wanters) for each in uncoded
        ]
        rng.shuffle(stretches)  # so that a row's position says nothing about its neighbours
        found += stretches
    return found


def _fill_batch(batch: list[Demand], waiting: list[Demand], batch_wants: int, code_all: bool) -> list[Demand]:
    """Move the longest waiting demands into the batch. Returns those that nobody has, which no code helps."""
    wants = count_wants(batch)
    unheld = []
    while waiting and wants < batch_wants:
        demand = waiting.pop()
        if demand.holders or code_all:
            batch.append(demand)
            wants += demand.wanters.bit_count()
        else:
            unheld.append(demand)
    return unheld


def _search_share(batch: Sequence[Demand]) -> float:
    """The more alike the lengths are, the more of the round one code carries, and the more time it gets."""
    lengths = [demand.length for demand in batch]
    return max(_LEAST_SEARCH_SHARE, min(lengths) / max(lengths))


def _code_batch(
    batch: Sequence[Demand], find_code: CodeFinder, seconds: float, rng: random.Random, code_all: bool
) -> list[Stretch]:
    """Find one code for the batch, and cut a stretch from each group of demands for which it saves a row."""
    wants = [(client, column) for column, demand in enumerate(batch) for client in gf2.ones(demand.wanters)]
    code = find_code(_instance(batch, wants), seconds)
    group_of = _groups(code)
    wants_by_group: dict[int, list[int]] = defaultdict(list)
    for want, (_, column) in enumerate(wants):
        wants_by_group[group_of[column]].append(want)
    for demand in batch:
        demand.idle_plans += 1

    stretches = []
    for group in wants_by_group.values():
        columns = sorted({wants[want][1] for want in group})
        rows = sorted({row for want in group for row in code.reads[want]})
        if len(rows) >= len(columns) and not code_all:
            continue
        rng.shuffle(rows)
        demands = [batch[column] for column in columns]
        length = min(demand.length for demand in demands)
        for demand in demands:
            demand.idle_plans = 0
        messages = [demand.take(length) for demand in demands]
        readers = [wants[want][0] for want in group]
        stretches.append(Stretch(length, messages, readers, _part_of(code, rows, columns, group)))
    return stretches


def _instance(batch: Sequence[Demand], wants: Sequence[tuple[int, int]]) -> Instance:
    """The paper's problem, in which a client has one want. So it has a `Client` for each of `wants`."""
    holders = [demand.holders for demand in batch]
    held_columns = gf2.transpose(holders, max(all_wanters(batch), *holders).bit_length())
    has = {client: frozenset(gf2.ones(held_columns[client])) for client in gf2.ones(all_wanters(batch))}
    return Instance(len(batch), tuple(Client(column, has[client]) for client, column in wants))


def _groups(code: Plan) -> list[int]:
    """A label for each column, which is shared by columns that meet in a row or in a client's sum."""
    parent = list(range(code.messages))

    def root(column: int) -> int:
        while parent[column] != column:
            parent[column] = parent[parent[column]]
            column = parent[column]
        return column

    for read in set(code.reads):
        first, *others = (column for row in read for column in code.rows[row])
        for column in others:
            parent[root(column)] = root(first)
    return [root(column) for column in range(code.messages)]


def _part_of(code: Plan, rows: Sequence[int], columns: Sequence[int], wants: Sequence[int]) -> Plan:
    """One group's part of a code, with its rows and columns numbered anew in the order given."""
    new_row = {row: number for number, row in enumerate(rows)}
    new_column = {column: number for number, column in enumerate(columns)}
    part_rows = tuple(tuple(new_column[column] for column in code.rows[row]) for row in rows)
    reads = tuple(tuple(new_row[row] for row in code.reads[want]) for want in wants)
    packed_rows = [gf2.pack(row) for row in part_rows]
    rank = len(gf2.Basis({gf2.combine(gf2.pack(read), packed_rows) for read in set(reads)}))
    return Plan(part_rows, reads, T=rank, k=code.k, lower_bound=1, messages=len(columns))
