"""Schemes that depend only on T and k: P is block diagonal, so the blocks' T, k and rows add up."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from hushcast.coding.schemes import blocks
from hushcast.coding.schemes.blocks import Block, Hamming, Repetition
from hushcast.coding.schemes.sums import Words
from hushcast.coding.schemes.task import Code, Task, shortest, uncoded
from hushcast.errors import InputError

MAX_ENTRIES = 1 << 25  # of a whole P
_NEVER = 900  # a block of 2^900 rows is as good as any longer one, and its length fits a float


def scheme_1(T: int, k: int) -> Sequence[Block]:
    """The paper's construction: Case I for k ≥ ⌈T/2⌉, and else Case II."""
    if 2 * k >= T:
        return [Repetition(T, k)]
    width = -(-T // k)
    return [Hamming(min(width, T - start), 1) for start in range(0, T, width)]


@functools.lru_cache(maxsize=256)
def covering(T: int, k: int) -> Sequence[Block]:
    """The shortest direct sum of known covering codes, by dynamic programming over T and k."""
    if 2 * k >= T or k == 1:
        return scheme_1(T, k)
    widest = -(-T // k) + 1
    choices = [*blocks.known(), *(Hamming(r, 1) for r in range(max(2, widest - 32), widest + 1))]
    widths = np.arange(T + 1)
    rows = np.full((k + 1, T + 1), np.inf)
    last = np.full((k + 1, T + 1), -1, np.int8)
    for reads in range(k + 1):
        # One repetition code is enough, since two side by side are longer than one.
        rows[reads, : 2 * reads + 1] = (widths + (widths > reads))[: 2 * reads + 1]
        for index, block in enumerate(choices):
            if block.k <= reads and block.T <= T:
                longer = rows[reads - block.k, : -block.T] + float(min(block.length, 1 << _NEVER))
                better = longer < rows[reads, block.T :]
                rows[reads, block.T :][better] = longer[better]
                last[reads, block.T :][better] = index
    chosen = []
    while last[k, T] >= 0:
        chosen.append(choices[last[k, T]])
        T, k = T - chosen[-1].T, k - chosen[-1].k
    return [*chosen, Repetition(T, k)] if T else chosen


LAYOUTS: dict[str, Callable[[int, int], Sequence[Block]]] = {"universal": scheme_1, "covering": covering}


def _placed(layout: Sequence[Block]) -> Iterator[tuple[Block, int, int]]:
    """Each block, with its first column and a mask of its width."""
    start = 0
    for block in layout:
        yield block, start, (1 << block.T) - 1
        start += block.T


def whole_rows(layout: Sequence[Block]) -> list[int]:
    """All rows of P."""
    if sum(block.length for block in layout) * sum(block.T for block in layout) > MAX_ENTRIES:
        raise InputError(f"the whole P has over {MAX_ENTRIES:,} entries; raise k, or keep only used rows")
    return [row << start for block, start, _ in _placed(layout) for row in block.rows()]


def serve(layout: Sequence[Block], task: Task, keep_unused: bool = False) -> Code:
    """The whole P; or the rows of it that the vectors use, unless the vectors themselves are fewer."""
    columns = []
    for block, start, mask in _placed(layout):
        pieces = [vector >> start & mask for vector in task.vectors]
        distinct = sorted(set(pieces) - {0})
        terms = {
            piece: [term << start for term in each if term]
            for piece, each in zip(distinct, block.terms(distinct), strict=True)
        }
        columns.append([terms.get(piece, ()) for piece in pieces])
    used = {term for column in columns for each in column for term in each}
    rows = whole_rows(layout) if keep_unused else sorted(used, key=lambda row: _position(row, layout, task.T))
    number = {row: index for index, row in enumerate(rows)}
    code = Code(rows, [tuple(map(number.__getitem__, chain(*each))) for each in zip(*columns, strict=True)])
    return code if keep_unused else shortest(code, uncoded(task))


def _position(row: int, layout: Sequence[Block], T: int) -> tuple[int, ...]:
    """A key that puts the rows of Scheme-1 in the paper's order."""
    if isinstance(layout[0], Hamming):
        return (row.bit_length() - 1) // layout[0].T, int(f"{row:0{T}b}"[::-1], 2)
    return row.bit_length(), row


def count_used(layout: Sequence[Block], vectors: Words) -> int:
    """The number of rows that `serve` keeps, with no work for each vector outside numpy."""
    pieces = (
        (block, vectors >> np.uint64(start) & np.uint64(mask)) for block, start, mask in _placed(layout)
    )
    return min(sum(block.used(_distinct(piece)) for block, piece in pieces), len(_distinct(vectors)))


def _distinct(vectors: Words) -> Words:
    ordered = np.sort(vectors)
    return ordered.compress(np.diff(ordered, prepend=np.uint64(0)) != 0)
