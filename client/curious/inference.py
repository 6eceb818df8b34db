"""From rows and lengths to what the others want and have.

What an opponent calls certain rests on three facts about the server:

1. A row holds only wanted files, and decoys.
2. A decoy begins at a row's first byte, beside a wanted file, and every reader of the row has it.
3. A file is added to another wanted file only if some client has it.

A scheme or a code of a researcher's own may break the first or the third, and `Rules` then says so.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from hushcast.client.curious import lengths
from hushcast.client.curious.findings import Findings, named_row
from hushcast.client.curious.rows import recover_rows
from hushcast.client.curious.view import Rules, View
from hushcast.protocol.messages import Row

_LINKED_EXTENTS = 256  # pairs are not listed for a row with more


def infer(view: View, rules: Rules) -> Findings:
    """All that can be concluded, or guessed, from a view of a round."""
    recovered, bounded = recover_rows(view, rules)
    # A file that was added to the library after the catalogue was read has no name for the opponent.
    recovered = [each for each in recovered if _files(each.row) <= view.catalogue.keys()]
    rows = [each.row for each in recovered]
    certain = [each.row for each in recovered if each.certain]
    own = {file for participation in view.participations for file in participation.wants}
    claimed = {file for participation in view.participations for file in participation.claims}
    sizes = {file: entry.size for file, entry in view.catalogue.items() if file not in own}

    wanted = {file for row in certain for file in _not_decoys(row, view, rules)} - own
    if not rules.only_wanted:
        wanted = set()
    unwanted = _too_long(view, sizes, certain) - wanted
    held = {file for row in certain if _begun(row) >= 2 + rules.decoys for file in _files(row)} - claimed
    if not rules.only_held:
        held = set()
    suspected = _guess_from_rows(view, rules, rows, own) | _guess_from_gaps(view, rules, sizes, rows, bounded)
    suspected -= unwanted
    links = {pair for row in rows for pair in _overlaps(row) if pair[0] in suspected}

    name = {file: entry.name for file, entry in view.catalogue.items()}

    def names(files: Iterable[int]) -> tuple[str, ...]:
        return tuple(sorted(name[file] for file in files))

    return Findings(
        own=names(own),
        rows=tuple(named_row(each, name) for each in recovered),
        wanted=names(wanted),
        unwanted=names(unwanted),
        held=names(held),
        suspected=names(suspected),
        links=tuple(sorted((name[first], name[second]) for first, second in links)),
    )


def _tables(view: View) -> list[Row]:
    """The table of a conventional round, which takes up a part of the stream but holds no file."""
    return [
        participation.grant.table for participation in view.participations[:1] if participation.grant.table
    ]


def _too_long(view: View, sizes: Mapping[int, int], certain: Sequence[Row]) -> set[int]:
    if not view.participations:  # only a grant tells where the stream ends
        return set()
    return lengths.too_long(sizes, view.stream.layout, [*certain, *_tables(view)])


def _guess_from_rows(view: View, rules: Rules, rows: Sequence[Row], own: set[int]) -> set[int]:
    in_rows = {file for row in rows for file in _files(row)} - own
    if not rules.decoys:
        return in_rows
    return ({file for row in rows for file in _unlike_decoys(row, view, rules)} - own) or in_rows


def _guess_from_gaps(
    view: View, rules: Rules, sizes: Mapping[int, int], rows: Sequence[Row], bounded: Sequence[Row]
) -> set[int]:
    layout, guesses = view.stream.layout, set()
    for start, end in lengths.gaps(layout, [*rows, *_tables(view)], bounded):
        end_is_exact = bool(view.participations) or end < layout.stream_bytes
        guesses |= lengths.fitting(sizes, layout, (start, end), rules.padded, end_is_exact)
    return guesses


def _files(row: Row) -> set[int]:
    return {extent.content for extent in row.extents}


def _begun(row: Row) -> int:
    """How many demands and decoys are added up in a row."""
    return sum(extent.at == 0 for extent in row.extents)


def _not_decoys(row: Row, view: View, rules: Rules) -> set[int]:
    """The files of a row that must be wanted ones."""
    if not rules.decoys or _begun(row) == 1:
        return _files(row)
    readers = [
        participation
        for participation in view.participations
        if any(granted.position == row.position for granted in participation.grant.rows)
    ]
    return {
        extent.content
        for extent in row.extents
        if extent.at or any(extent.content not in reader.claims for reader in readers)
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
    """The pairs of files that are added to each other in a row."""
    for one in row.extents if len(row.extents) <= _LINKED_EXTENTS else ():
        for other in row.extents:
            if (
                one.content != other.content
                and one.at < other.at + other.length
                and other.at < one.at + one.length
            ):
                yield one.content, other.content
