"""Find a completion of very low rank, or prove that there is none, by backtracking.

A completion of rank T is a read d_i for each client and a column c_j for each message, all of T bits, with
d_i · c_j = 1 if client i wants j, and 0 if it lacks j. Each of these unknowns keeps the values that are
still open to it, as the bits of one machine word. The search fixes the unknown with the fewest, strikes out
what that rules out for the others, and goes back when one has none left. In an instance with much
structure the first few choices force all the rest, where a local search finds no slope to follow.
"""

import functools
from typing import NamedTuple

import numpy as np

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning import unlimited
from hushcast.coding.planning.parts import Part, Subcode
from hushcast.coding.schemes.sums import Words

MAX_RANK = 6  # so that the 2^T values of an unknown fit a word
MAX_CLIENTS = 600  # the search keeps the open values of every unknown at every depth

_ANY, _EVEN, _ODD = range(3)  # what the product of two unknowns must be


class Verdict(NamedTuple):
    """A code, if one was found; and whether the search was complete, so that no code means there is none."""

    code: Subcode | None
    complete: bool


class _Choice(NamedTuple):
    """A point to go back to: an unknown, its values not yet tried, and the open values before it."""

    unknown: int
    untried: list[int]
    open_values: Words


def find(part: Part, T: int, independent: int, steps: int, effort: Effort) -> Verdict:
    """Search for a code of at most T rows, trying at most `steps` values.

    `independent` is a mask of at most T clients whose reads are independent in every code.
    """
    demands = _demands(part)
    allowed = _allowed(T)
    open_values = np.full(len(demands), allowed[0, _ANY])
    # Any basis will do, so the independent clients may as well read one row each.
    for row, i in enumerate(gf2.ones(independent)):
        open_values[i] = 1 << (1 << row)
    # An unknown's turn comes by its number of open values plus this: a fraction that favours those with
    # many demands, or infinity once it is fixed.
    tie_breaks = [1 / (1 + count + effort.rng.random()) for count in np.count_nonzero(demands, axis=1)]
    delay = np.array(tie_breaks)
    values = [0] * len(demands)
    path: list[_Choice] = []
    for _ in range(steps):
        if len(path) == len(demands):
            return Verdict(_code(part, values, T), complete=True)
        if effort.spent:
            break
        unknown = int((np.bitwise_count(open_values) + delay).argmin())
        untried = gf2.ones(int(open_values[unknown]))
        effort.rng.shuffle(untried)
        path.append(_Choice(unknown, untried, open_values))
        delay[unknown] = np.inf
        while not path[-1].untried:
            dead_end = path.pop().unknown
            delay[dead_end] = tie_breaks[dead_end]
            if not path:
                return Verdict(None, complete=True)
        unknown, untried, open_values = path[-1]
        values[unknown] = untried.pop()
        open_values = open_values & allowed[values[unknown]].take(demands[unknown])
    return Verdict(None, complete=False)


def _demands(part: Part) -> gf2.Bits:
    """For each pair of unknowns, the clients' first and then the messages', what their product must be."""
    n = part.n
    m = len(part.messages)
    fitting = np.where(gf2.to_array(part.has, m), _ANY, _EVEN)
    fitting[range(n), part.wants] = _ODD
    demands = np.full((n + m, n + m), _ANY, np.uint8)
    demands[:n, n:] = fitting
    demands[n:, :n] = fitting.T
    return demands


@functools.cache
def _allowed(T: int) -> Words:
    """By value and demand, the mask of the non-zero values that meet the demand with that value."""
    non_zero = range(1, 1 << T)
    masks = []
    for value in range(1 << T):
        odd = gf2.pack(other for other in non_zero if (value & other).bit_count() % 2)
        masks.append([gf2.pack(non_zero), gf2.pack(non_zero) ^ odd, odd])
    return np.array(masks, np.uint64)


def _code(part: Part, values: list[int], T: int) -> Subcode | None:
    reads = values[: part.n]
    columns = values[part.n :]
    A = gf2.transpose(columns, T)
    return unlimited.from_completion((gf2.combine(read, A) for read in reads), T + 1)
