"""Recovers the rows of a round: from the opponent's grants, from the headers, and by solving payloads."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from hushcast.client.curious.row_bounds import ends_row, find_row_bounds
from hushcast.client.curious.solving import Solver
from hushcast.client.curious.view import Rules, View
from hushcast.errors import ProtocolError
from hushcast.protocol.messages import Row
from hushcast.protocol.table import read_table

Origin = Literal["grant", "headers", "payload"]


class Recovered(NamedTuple):
    """A row with its extents, how the opponent came to know them, and whether it is certain."""

    row: Row
    origin: Origin
    certain: bool


def recover_rows(view: View, rules: Rules) -> tuple[list[Recovered], list[Row]]:
    """The rows whose files the opponent can name, and those of which it knows only the bounds.

    A solved row is certain only if it has every file: one that it lacks could stand in for one of its own.
    """
    known = {each.row.position: each for each in _told(view)}
    tables = {
        participation.grant.table.position
        for participation in view.participations
        if participation.grant.table
    }
    left = {
        row.position: row for row in find_row_bounds(view.stream) if row.position not in known.keys() | tables
    }
    payloads = {position: view.stream.payload(row) for position, row in left.items()}
    solver = Solver(view.files, rules.decoys > 0)
    solver.learn([extent for each in known.values() for extent in each.row.extents])
    solutions = solver.solve(payloads)
    for position, payload in payloads.items():
        row, solution, certain = left[position], solutions.get(position), False
        if solution is None:
            solution = solver.by_hash(payload, view.catalogue)
        elif not ends_row(view.stream, row, solver.add_up(solution, row.length)):
            solution = None
        else:
            certain = len(view.files) == len(view.catalogue) and solver.is_unique(payload, solution)
        if solution is not None:
            known[position] = Recovered(left.pop(position)._replace(extents=solution), "payload", certain)
    return [known[position] for position in sorted(known)], list(left.values())


def _told(view: View) -> Iterator[Recovered]:
    """The rows that the server itself has told the opponent."""
    for participation in view.participations:
        if participation.grant.table is None:
            yield from (Recovered(row, "grant", True) for row in participation.grant.rows)
        elif (table := view.stream.payload(participation.grant.table)).heard.all():
            with contextlib.suppress(ProtocolError):
                yield from (Recovered(row, "headers", True) for row in read_table(table.data.tobytes()))
