"""From rows and lengths to what the others want and have.

What an opponent calls certain rests on three facts about the server:

1. A row holds only wanted files, and decoys.
2. A decoy begins at a row's first byte, beside a wanted file, and every reader of the row has it.
3. A file is added to another wanted file only if some client has it.

A scheme or a code of a researcher's own may break the first or the third, and `Rules` then says so.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise

from hushcast.client.curious.findings import Findings, named_row, names_of
from hushcast.client.curious.rows import recover_rows
from hushcast.client.curious.view import Rules, View
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import TAG_BYTES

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
    unwanted = set()
    if view.participations:  # only a grant tells where the stream ends
        unwanted = _too_long(sizes, view.stream.layout, [*certain, *view.tables[:1]]) - wanted
    held = {file for row in certain if _begun(row) >= 2 + rules.decoys for file in _files(row)} - claimed
    if not rules.only_held:
        held = set()
    suspected = _guess_from_rows(view, rules, rows, own) | _guess_from_gaps(view, rules, sizes, rows, bounded)
    suspected -= unwanted
    links = {pair for row in rows for pair in _overlaps(row) if pair[0] in suspected}

    catalogue = view.catalogue
    return Findings(
        own=names_of(own, catalogue),
        rows=tuple(named_row(each, catalogue) for each in recovered),
        wanted=names_of(wanted, catalogue),
        unwanted=names_of(unwanted, catalogue),
        held=names_of(held, catalogue),
        suspected=names_of(suspected, catalogue),
        links=tuple(sorted((catalogue[first].name, catalogue[second].name) for first, second in links)),
    )


def _guess_from_rows(view: View, rules: Rules, rows: Sequence[Row], own: set[int]) -> set[int]:
    in_rows = {file for row in rows for file in _files(row)} - own
    if not rules.decoys:
        return in_rows
    return ({file for row in rows for file in _unlike_decoys(row, view, rules)} - own) or in_rows


def _guess_from_gaps(
    view: View, rules: Rules, sizes: Mapping[int, int], rows: Sequence[Row], bounded: Sequence[Row]
) -> set[int]:
    layout = view.stream.layout
    guesses = set()
    for start, end in _gaps(layout, [*rows, *view.tables[:1]], bounded):
        end_is_exact = bool(view.participations) or end < layout.stream_bytes
        guesses |= _fitting(sizes, layout, (start, end), rules.padded, end_is_exact)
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


def _too_long(sizes: Mapping[int, int], layout: Layout, known: Sequence[Row]) -> set[int]:
    """Files that nobody can have asked for in full: the rows that might hold them are too short."""
    unknown = layout.stream_bytes - sum(layout.end(row) - row.position for row in known)
    seen: Counter[int] = Counter()
    for row in known:
        for extent in row.extents:
            seen[extent.content] += extent.length
    return {file for file, size in sizes.items() if seen[file] + unknown < size}


def _gaps(layout: Layout, known: Sequence[Row], bounded: Sequence[Row]) -> list[tuple[int, int]]:
    """The runs of the stream outside the `known` rows, cut at the bounds of the `bounded` ones."""
    cuts = {0, layout.stream_bytes}
    for row in (*known, *bounded):
        cuts |= {row.position, layout.end(row)}
    ordered = sorted(cuts)
    taken = {row.position for row in known}
    return [(start, end) for start, end in pairwise(ordered) if start not in taken]


def _fitting(
    sizes: Mapping[int, int], layout: Layout, gap: tuple[int, int], padded: Callable[[int], int], exact: bool
) -> set[int]:
    """Files that would fill a gap, alone or else with one other. It is a guess: any sum may hit a size.

    If the gap's end is not `exact`, it is known to within a datagram.
    """
    start, end = gap
    crossings = (end - 1) // layout.block_bytes - start // layout.block_bytes
    one_row = end - start - TAG_BYTES * (1 + crossings)
    two_rows = one_row - TAG_BYTES
    by_length = defaultdict(set)
    for file, size in sizes.items():
        by_length[padded(size)].add(file)
    slack = 1 if exact else layout.symbol_bytes
    lengths = [length for length in by_length if one_row - slack < length <= one_row]
    if exact and not lengths:
        # Two files follow each other, or a shorter one is added to the first part of a longer.
        lengths = [length for length in by_length if length == two_rows or two_rows - length in by_length]
    files = {file for length in lengths for file in by_length[length]}
    return files if 2 * len(files) <= len(sizes) else set()  # what fits most files singles out none
