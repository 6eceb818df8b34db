"""Schemes that depend only on T and k: P is block diagonal, so the blocks' T, k and rows add up."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from hushcast.coding.schemes import blocks
from hushcast.coding.schemes.blocks import CoveringCode, Hamming, Repetition
from hushcast.coding.schemes.sums import Words
from hushcast.coding.schemes.task import Code, Task, shortest, uncoded
from hushcast.errors import InputError

MAX_ENTRIES = 1 << 25  # of a whole P
_NEVER = 900  # a block of 2^900 rows is as good as any longer one, and its length fits a float
_HAMMING_WIDTHS = 32  # that are tried below the even split; narrower ones make the rest far longer


def scheme_1(T: int, k: int) -> Sequence[CoveringCode]:
    """The paper's construction: Case I for k ≥ ⌈T/2⌉, and else Case II."""
    if 2 * k >= T:
        return [Repetition(T, k)]
    width = math.ceil(T / k)
    return [Hamming(min(width, T - start), 1) for start in range(0, T, width)]


@functools.lru_cache(maxsize=256)
def covering(T: int, k: int) -> Sequence[CoveringCode]:
    """The shortest direct sum of known covering codes, by dynamic programming over T and k."""
    if 2 * k >= T or k == 1:
        return scheme_1(T, k)
    widest = math.ceil(T / k) + 1
    choices = [*blocks.known(), *(Hamming(r, 1) for r in range(max(2, widest - _HAMMING_WIDTHS), widest + 1))]
    last = _last_blocks(choices, T, k)
    chosen = []
    while last[k, T] >= 0:
        chosen.append(choices[last[k, T]])
        T -= chosen[-1].T
        k -= chosen[-1].k
    return [*chosen, Repetition(T, k)] if T else chosen


def _last_blocks(choices: Sequence[CoveringCode], T: int, k: int) -> NDArray[np.int8]:
    """By reads and width, the choice that ends a shortest direct sum, or −1 for a repetition code alone."""
    widths = np.arange(T + 1)
    rows = np.full((k + 1, T + 1), np.inf)
    last = np.full((k + 1, T + 1), -1, np.int8)
    for reads in range(k + 1):
        # One repetition code is enough, since two side by side are longer than one.
        repetition_rows = np.where(widths > reads, widths + 1, widths)
        rows[reads, : 2 * reads + 1] = repetition_rows[: 2 * reads + 1]
        for index, block in enumerate(choices):
            if block.k <= reads and block.T <= T:
                longer = rows[reads - block.k, : -block.T] + float(min(block.length, 1 << _NEVER))
                better = longer < rows[reads, block.T :]
                rows[reads, block.T :][better] = longer[better]
                last[reads, block.T :][better] = index
    return last


LAYOUTS: dict[str, Callable[[int, int], Sequence[CoveringCode]]] = {
    "universal": scheme_1,
    "covering": covering,
}


def _placed(layout: Sequence[CoveringCode]) -> Iterator[tuple[CoveringCode, int, int]]:
    """Each block, with its first column and a mask of its width."""
    start = 0
    for block in layout:
        yield block, start, (1 << block.T) - 1
        start += block.T


def whole_rows(layout: Sequence[CoveringCode]) -> list[int]:
    """All rows of P."""
    if sum(block.length for block in layout) * sum(block.T for block in layout) > MAX_ENTRIES:
        raise InputError(f"the whole P has over {MAX_ENTRIES:,} entries; raise k, or keep only used rows")
    return [row << start for block, start, _ in _placed(layout) for row in block.rows()]


def serve(layout: Sequence[CoveringCode], task: Task, keep_unused: bool = False) -> Code:
    """The whole P; or the rows of it that the vectors use, unless the vectors themselves are fewer."""
    terms: list[list[int]] = [[] for _ in task.vectors]
    for block, start, mask in _placed(layout):
        pieces = [(vector >> start) & mask for vector in task.vectors]
        distinct = sorted(set(pieces) - {0})
        terms_of: dict[int, list[int]] = {0: []}
        for piece, block_rows in zip(distinct, block.terms(distinct), strict=True):
            terms_of[piece] = [row << start for row in block_rows if row]
        for each, piece in zip(terms, pieces, strict=True):
            each += terms_of[piece]
    if keep_unused:
        rows = whole_rows(layout)
    else:
        rows = sorted(set(chain(*terms)), key=lambda row: _position(row, layout, task.T))
    number = {row: index for index, row in enumerate(rows)}
    code = Code(rows, [tuple(number[term] for term in each) for each in terms])
    return code if keep_unused else shortest(code, uncoded(task))


def _position(row: int, layout: Sequence[CoveringCode], T: int) -> tuple[int, ...]:
    """A key that puts the rows of Scheme-1 in the paper's order."""
    if isinstance(layout[0], Hamming):
        block_number = (row.bit_length() - 1) // layout[0].T
        first_column_highest = int(f"{row:0{T}b}"[::-1], 2)
        return block_number, first_column_highest
    return row.bit_length(), row


def count_used(layout: Sequence[CoveringCode], vectors: Words) -> int:
    """The number of rows that `serve` keeps, with no work for each vector outside numpy."""
    pieces = (
        (block, vectors >> np.uint64(start) & np.uint64(mask)) for block, start, mask in _placed(layout)
    )
    return min(sum(block.used(_distinct(piece)) for block, piece in pieces), len(_distinct(vectors)))


def _distinct(vectors: Words) -> Words:
    """The distinct non-zero vectors."""
    ordered = np.sort(vectors)
    return ordered.compress(np.diff(ordered, prepend=np.uint64(0)) != 0)
