"""Recovers the rows of a round: from the opponent's grants, from the headers, and by solving payloads."""

import contextlib
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from hushcast.client.curious.recording import Payload, Stream
from hushcast.client.curious.solving import Solver
from hushcast.client.curious.unmasking import masked_rows, solved_sums, told_sums
from hushcast.client.curious.view import Rules, View
from hushcast.errors import ProtocolError
from hushcast.protocol.masks import RowSum, reduced_sums
from hushcast.protocol.messages import Grant, Row
from hushcast.protocol.sealing import CRC_BYTES, TAG_BYTES, unseal
from hushcast.protocol.sums import Bytes
from hushcast.protocol.table import read_table

Origin = Literal["grant", "headers", "payload"]

_ZEROS = TAG_BYTES - CRC_BYTES
_RUN = re.compile(bytes(_ZEROS) + b"\0*")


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
    tables = {table.position for table in view.tables}
    left = {
        row.position: row
        for row in _find_row_bounds(view.stream)
        if row.position not in known.keys() | tables
    }
    payloads = {position: view.stream.payload(row) for position, row in left.items()}
    solver = Solver(view.files, rules.decoys > 0)
    solver.learn([extent for each in known.values() for extent in each.row.extents])
    has_all_files = len(view.files) == len(view.catalogue)
    sums = _sums_as_rows(view.grants, solved_sums(view, solver) if has_all_files else ())
    known |= {each.row.position: each for each in sums}
    solutions = solver.solve(payloads)
    for position, payload in payloads.items():
        row = left[position]
        solution = solutions.get(position)
        certain = False
        if solution is None:
            solution = solver.by_hash(payload, view.catalogue)
        elif not _ends_row(view.stream, row, solver.add_up(solution, row.length)):
            solution = None
        else:
            certain = has_all_files and solver.is_unique(payload, solution)
        if solution is not None:
            known[position] = Recovered(left.pop(position)._replace(extents=solution), "payload", certain)
    return [known[position] for position in sorted(known)], list(left.values())


def granted_rows(grants: Sequence[Grant]) -> list[Recovered]:
    """All that some grants say by themselves."""
    masked = {position for grant in grants for position in masked_rows(grant)}
    plain = {row for grant in grants for row in grant.rows if row.position not in masked}
    return sorted([*(Recovered(row, "grant", True) for row in plain), *_sums_as_rows(grants)])


def _sums_as_rows(grants: Sequence[Grant], solved: Iterable[RowSum] = ()) -> list[Recovered]:
    """A basis of the sums of masked rows that it knows: from its grants, and those `solved` from payloads."""
    told = [each for grant in grants for each in told_sums(grant)]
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
    yield from granted_rows([grant for grant in view.grants if grant.table is None])
    for table_row in view.tables:
        if (table := view.stream.payload(table_row)).heard.all():
            with contextlib.suppress(ProtocolError):
                yield from (Recovered(row, "headers", True) for row in read_table(table.data.tobytes()))


def _find_row_bounds(stream: Stream) -> Iterator[Row]:
    """The rows' positions and lengths, if the stream is not sealed. A missed tag makes two rows one.

    There a slice ends in 12 zero bytes and its CRC, which gives the rows' bounds to anyone. Even without
    that, an opponent could find a row's end where its solution stops matching.
    """
    size = stream.layout.block_bytes
    position = 0
    length = 0
    for block in range(max(stream.blocks, default=-1) + 1):
        at = 0
        for tag in _tags(stream.blocks[block]) if block in stream.blocks else ():
            if tag + TAG_BYTES < size:  # else the row goes on in the next block
                yield Row(position, length + tag - at, b"", ())
                at = tag + TAG_BYTES
                length = 0
                position = block * size + at
        length += max(0, size - at - TAG_BYTES)


def _ends_row(stream: Stream, row: Row, plain: Bytes) -> bool:
    """Whether these bytes give the tag at the row's end. That confirms a bound found across a hole."""
    *_, last = stream.layout.slices(row)
    tag = stream.blocks[last.block].data[last.at : last.at + last.sealed_bytes][-TAG_BYTES:]
    return unseal(b"", last.block, memoryview(plain[last.start :].tobytes() + tag.tobytes())) is not None


def _tags(block: Payload) -> Iterator[int]:
    """Where tags begin in a block: at a run of zeros that the CRC of the bytes before it follows.

    After a hole in the recording the CRC cannot be checked, so there the end of a run counts.
    """
    data = block.data.tobytes()
    start = summed = crc = 0
    has_hole = False
    for run in _RUN.finditer(data):
        # The CRC may itself begin with zeros.
        for tag in range(max(run.start(), run.end() - TAG_BYTES + 1, start + 1), run.end() - _ZEROS + 1):
            crc = zlib.crc32(data[summed:tag], crc)
            has_hole = has_hole or not block.heard[summed:tag].all()
            summed = tag
            matches = data[tag + _ZEROS : tag + TAG_BYTES] == crc.to_bytes(CRC_BYTES)
            if matches or (has_hole and tag == run.end() - _ZEROS and tag + TAG_BYTES <= len(data)):
                yield tag
                start = summed = tag + TAG_BYTES
                crc = 0
                has_hole = False
                break
