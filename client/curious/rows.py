"""Recovers the rows of a round: from the opponent's grants, from the headers, and by solving payloads."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from hushcast.client.curious.row_bounds import ends_row, find_row_bounds
from hushcast.client.curious.solving import Solver
from hushcast.client.curious.unmasking import masked_rows, solved_sums, told_sums
from hushcast.client.curious.view import Rules, View
from hushcast.errors import ProtocolError
from hushcast.protocol.masks import RowSum, reduced_sums
from hushcast.protocol.messages import Grant, Row
from hushcast.protocol.table import read_table

Origin = Literal["grant", "headers", "payload"]


class Recovered(NamedTuple):
    """A row with its extents, how the opponent came to know them, and whether it is certain.

    Of masked rows it knows only sums. A sum stands as its first row, and `added` has the others' positions.
    """

    row: Row
    origin: Origin
    certain: bool
    added: tuple[int, ...] = ()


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
    known |= {each.row.position: each for each in _solved_sums(view, solver)}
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


def granted_rows(grants: Sequence[Grant]) -> list[Recovered]:
    """All that some grants say by themselves."""
    masked = {position for grant in grants for position in masked_rows(grant)}
    plain = {row for grant in grants for row in grant.rows if row.position not in masked}
    sums = [each for grant in grants for each in told_sums(grant)]
    return sorted([*(Recovered(row, "grant", True) for row in plain), *_as_rows(grants, sums)])


def _solved_sums(view: View, solver: Solver) -> list[Recovered]:
    """A basis of the sums of masked rows that it knows, from its grants and from their payloads."""
    grants = [participation.grant for participation in view.participations]
    told = [each for grant in grants for each in told_sums(grant)]
    has_all_files = len(view.files) == len(view.catalogue)
    return _as_rows(grants, told, solved_sums(view, solver) if has_all_files else ())


def _as_rows(
    grants: Sequence[Grant], told: Sequence[RowSum], solved: Iterable[RowSum] = ()
) -> list[Recovered]:
    rows = {position: row for grant in grants for position, row in masked_rows(grant).items()}
    told_pivots = reduced_sums(told).keys()
    return [
        Recovered(
            rows[pivot]._replace(extents=tuple(sorted(each.extents))),
            "grant" if pivot in told_pivots else "payload",
            certain=True,
            added=tuple(sorted(each.rows - {pivot})),
        )
        for pivot, each in reduced_sums([*told, *solved]).items()
    ]


def _told(view: View) -> Iterator[Recovered]:
    """The rows that the server itself has told the opponent."""
    grants = [participation.grant for participation in view.participations]
    yield from granted_rows([grant for grant in grants if grant.table is None])
    for table_row in (grant.table for grant in grants if grant.table):
        if (table := view.stream.payload(table_row)).heard.all():
            with contextlib.suppress(ProtocolError):
                yield from (Recovered(row, "headers", True) for row in read_table(table.data.tobytes()))
