"""What lengths give away about the parts of the stream that an opponent cannot read."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import TAG_BYTES


def too_long(sizes: Mapping[int, int], layout: Layout, known: Sequence[Row]) -> set[int]:
    """Files that nobody can have asked for in full: the rows that might hold them are too short."""
    unknown = layout.stream_bytes - sum(layout.end(row) - row.position for row in known)
    seen: Counter[int] = Counter()
    for row in known:
        for extent in row.extents:
            seen[extent.content] += extent.length
    return {file for file, size in sizes.items() if seen[file] + unknown < size}


def gaps(layout: Layout, known: Sequence[Row], bounded: Sequence[Row]) -> list[tuple[int, int]]:
    """The runs of the stream outside the `known` rows, cut at the bounds of the `bounded` ones."""
    cuts = {0, layout.stream_bytes}
    for row in (*known, *bounded):
        cuts |= {row.position, layout.end(row)}
    ordered, taken = sorted(cuts), {row.position for row in known}
    return [(start, end) for start, end in pairwise(ordered) if start not in taken]


def fitting(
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
