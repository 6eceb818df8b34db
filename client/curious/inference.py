"""From rows and lengths to what the others want and have.

What she calls certain rests on three facts about the server:

1. A row holds only wanted files, and decoys.
2. A decoy begins at a row's first byte, beside a wanted file, and every reader of the row has it.
3. A file is added to another wanted file only if some client has it.
"""

from collections.abc import Iterable, Iterator

from hushcast.client.curious import lengths
from hushcast.client.curious.findings import Findings, FoundRow
from hushcast.client.curious.rows import recover_rows
from hushcast.client.curious.view import Rules, View
from hushcast.protocol.messages import Row

_LINKED_EXTENTS = 256  # pairs are not listed for a row with more


def infer(view: View, rules: Rules) -> Findings:
    recovered, bounded = recover_rows(view, rules)
    # A file that was added to the library after she read the catalogue has no name for her.
    recovered = [each for each in recovered if _files(each.row) <= view.catalogue.keys()]
    rows = [each.row for each in recovered]
    certain = [each.row for each in recovered if each.certain]
    own = {file for seat in view.seats for file in seat.wants}
    claimed = {file for seat in view.seats for file in seat.claims}
    sizes = {file: entry.size for file, entry in view.catalogue.items() if file not in own}
    tables = [seat.grant.table for seat in view.seats[:1] if seat.grant.table]
    layout, exact = view.stream.layout, bool(view.seats)  # only a grant tells where the stream ends

    wanted = {file for row in certain for file in _not_decoys(row, view, rules)} - own
    unwanted = lengths.too_long(sizes, layout, certain + tables) - wanted if exact else set()
    held = {file for row in certain if _begun(row) >= 2 + rules.decoys for file in _files(row)} - claimed
    suspected = {file for row in rows for file in _files(row)} - own
    if rules.decoys:
        suspected = {file for row in rows for file in _unlike_decoys(row, view, rules)} - own or suspected
    for gap in lengths.gaps(layout, rows + tables, bounded):
        suspected |= lengths.fitting(sizes, layout, gap, rules.padded, exact or gap[1] < layout.stream_bytes)
    suspected -= unwanted
    links = {pair for row in rows for pair in _overlaps(row) if pair[0] in suspected}

    name = {file: entry.name for file, entry in view.catalogue.items()}

    def names(files: Iterable[int]) -> tuple[str, ...]:
        return tuple(sorted(name[file] for file in files))

    found = []
    for row, origin, sure in recovered:
        extents = sorted((at, name[file], offset, length) for at, file, offset, length in row.extents)
        found.append(FoundRow(row.position, row.length, tuple(extents), origin, sure))
    return Findings(
        own=names(own),
        rows=tuple(found),
        wanted=names(wanted),
        unwanted=names(unwanted),
        held=names(held),
        suspected=names(suspected),
        links=tuple(sorted((name[first], name[second]) for first, second in links)),
    )


def _files(row: Row) -> set[int]:
    return {extent.file for extent in row.extents}


def _begun(row: Row) -> int:
    """How many messages and decoys are added up in a row."""
    return sum(extent.at == 0 for extent in row.extents)


def _not_decoys(row: Row, view: View, rules: Rules) -> set[int]:
    if not rules.decoys or _begun(row) == 1:
        return _files(row)
    readers = [seat for seat in view.seats if any(hers.position == row.position for hers in seat.grant.rows)]
    return {
        extent.file
        for extent in row.extents
        if extent.at or any(extent.file not in reader.claims for reader in readers)
    }


def _unlike_decoys(row: Row, view: View, rules: Rules) -> set[int]:
    """Where a wanted file ends, so does its row, or another file begins. A decoy ends so by chance."""
    starts = {extent.at for extent in row.extents}
    return _not_decoys(row, view, rules) | {
        file
        for at, file, offset, length in row.extents
        if offset + row.length == rules.padded(view.catalogue[file].size) or at + length in starts
    }


def _overlaps(row: Row) -> Iterator[tuple[int, int]]:
    for one in row.extents if len(row.extents) <= _LINKED_EXTENTS else ():
        for other in row.extents:
            if one.file != other.file and one.at < other.at + other.length and other.at < one.at + one.length:
                yield one.file, other.file
