"""From what a greedy attack has collected to what the others want.

Two things are certain:

1. Bytes in one of its rows that it did not ask for are wanted by another client, unless they can be a decoy.
2. If it asked for everything, then another client that reads one of its uncoded rows wants all that is in it.
   A block shows who reads a row only if it lies wholly within that row.

Beyond that, it ranks the files by two hints: whether all the blocks that hold a file were read by others, and
how few files share its demand. Files that nobody else wants or has are lumped into one demand, end to end.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence

from hushcast.client.curious.findings import Findings, named_row, names_of
from hushcast.client.curious.greed import Evidence
from hushcast.client.curious.rows import granted_rows
from hushcast.client.curious.view import Rules
from hushcast.content.spans import Spans
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Row


def infer_from_evidence(evidence: Evidence, rules: Rules, guesses: int, rng: random.Random) -> Findings:
    """Its `suspected` are the likeliest `guesses` files, with ties broken at random."""
    layout = Layout(evidence.grants[0].datagram_bytes, evidence.grants[0].stream_bytes)
    granted = granted_rows(evidence.grants)
    rows = [each.row for each in granted]
    foreign = _foreign_files(evidence, rows, rules)
    wanted = foreign | _files_in_read_rows(evidence, rows, layout) if rules.only_wanted else set()

    suspicion = _suspicion(evidence, rows, layout)
    catalogue = evidence.catalogue
    likeliest = sorted(catalogue, key=lambda file: (file not in wanted, -suspicion[file], rng.random()))
    return Findings(
        own=(),
        rows=tuple(named_row(each, catalogue) for each in granted if each.row.extents),
        wanted=names_of(wanted, catalogue),
        unwanted=(),
        held=(),
        suspected=names_of(likeliest[: max(guesses, len(wanted))], catalogue),
        links=(),
    )


def _foreign_files(evidence: Evidence, rows: Sequence[Row], rules: Rules) -> set[int]:
    asked: dict[int, Spans] = defaultdict(Spans)
    for request in evidence.requests:
        for file, start, end in request.wants:
            asked[file].add(start, end)
    return {
        file
        for row in rows
        for at, file, offset, length in row.extents
        if asked[file].gaps(offset, offset + length) and not (rules.decoys and at == 0)
    }


def _files_in_read_rows(evidence: Evidence, rows: Sequence[Row], layout: Layout) -> set[int]:
    if any(request.has for request in evidence.requests):
        return set()
    appearances = Counter(extent[1:] for row in rows for extent in row.extents)
    wanted = set()
    for row in rows:
        is_uncoded = sum(extent.at == 0 for extent in row.extents) == 1
        cancels_nothing = all(appearances[extent[1:]] == 1 for extent in row.extents)
        own_blocks = {part.block for part in layout.slices(row) if part.sealed_bytes == layout.block_bytes}
        if is_uncoded and cancels_nothing and own_blocks & evidence.read_blocks:
            wanted |= {extent.content for extent in row.extents}
    return wanted


def _suspicion(evidence: Evidence, rows: Sequence[Row], layout: Layout) -> dict[int, float]:
    """For each file, a number that is larger the likelier another client is to want it."""
    suspicion: dict[int, float] = defaultdict(float)
    for row in rows:
        is_read = all(part.block in evidence.read_blocks for part in layout.slices(row))
        for extent in row.extents:
            hint = (1 if is_read else 0) + 1 / len(row.extents)
            suspicion[extent.content] = max(suspicion[extent.content], hint)
    return suspicion
