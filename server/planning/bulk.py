"""Cuts demands into the stretches of a code from the planner for many wants."""

import random
from collections.abc import Sequence

from hushcast.coding import Plan, gf2
from hushcast.coding.bulk.joining import join_cliques
from hushcast.coding.bulk.messages import Audience, Cycle, Message
from hushcast.coding.bulk.planner import BulkCode
from hushcast.protocol.extents import Extents
from hushcast.server.planning.demands import Demand
from hushcast.server.planning.stretches import Stretch

# One changed file makes its whole row void, so joining stops at about a block.
_LONGEST_JOINED_ROW = 1 << 20


def cut_bulk_code(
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
    columns, readers, reads = [], [], []
    for column, members in enumerate(cycle.cliques):
        columns.append(Extents.joined(demands[index].take(cycle.length) for index in members))
        own_and_next = tuple(row for row in (column - 1, column) if 0 <= row < count - 1)
        for client in gf2.ones(Audience.of(members, messages).readers):
            readers.append(client)
            reads.append(own_and_next)
    rows = tuple((0, column) for column in range(1, count))
    code = Plan(rows, tuple(reads), T=len(rows), k=2, lower_bound=1, messages=count)
    return Stretch(cycle.length, columns, readers, code)
