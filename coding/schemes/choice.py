"""The schemes by name, `best` among them, and each client's choice of rows."""

import functools
import logging
from collections.abc import Callable, Sequence

from hushcast.coding import sat
from hushcast.coding.bounds import lower_bound
from hushcast.coding.effort import Effort
from hushcast.coding.schemes import solved, universal
from hushcast.coding.schemes.bipartite import nested
from hushcast.coding.schemes.scr import scr
from hushcast.coding.schemes.search import search
from hushcast.coding.schemes.sums import Sums, unpadded, words
from hushcast.coding.schemes.task import Code, Read, Task, shortest, uncoded

log = logging.getLogger("hushcast")

NEED_A_SOLVER = ("branch-search", "exact")

_LOOKUPS = 4_000_000  # that Step 4 may make: about 0.2 s
_LOOKUPS_PER_CLIENT = 8  # on top of those, so that a crowd still gets its short sets

# Shares of the time that is left.
_SCR_SHARE = 0.25
_SEARCH_SHARE = 0.9
_SEARCH_SHARE_IF_EXACT = 0.1  # the rest is for the proof


def step_4(task: Task, code: Code, clients: Sequence[int], seed: int) -> list[Read]:
    """For each client, given by its vector's index, one of its smallest sets of rows, chosen uniformly.

    Where there are too many sets to look through, the client keeps the one that the scheme made.
    """
    targets = words(task.vectors, task.T)[list(clients)]
    longest = max(map(len, code.reads), default=0)
    lookups = _LOOKUPS + _LOOKUPS_PER_CLIENT * len(clients)
    sets, _ = Sums(words(code.rows, task.T)).smallest(targets, longest, seed, lookups)
    return [read or code.reads[i] for read, i in zip(unpadded(sets), clients, strict=True)]


def _universal(task: Task, _: Effort) -> Code:
    return universal.serve(universal.scheme_1(task.T, task.k), task)


def _covering(task: Task, effort: Effort) -> Code:
    # Once unused rows are dropped, a longer P can come out shorter.
    return shortest(universal.serve(universal.covering(task.T, task.k), task), _universal(task, effort))


def constructed(task: Task, effort: Effort) -> Code:
    """The shortest of the codes that take no search."""
    if task.k == 1 or len(task.vectors) == task.T:
        return uncoded(task)
    code = _covering(task, effort)
    if effort.spent:
        return code
    return shortest(code, nested(task) or code, scr(task, effort.share(_SCR_SHARE)))


def _best(task: Task, effort: Effort, searching: float = _SEARCH_SHARE) -> Code:
    """Every scheme in turn, until one is proven optimal. The searches get a share of the time.

    If no solver is installed, the result is that of the schemes before the first that needs one.
    """
    floor = lower_bound(task.T, len(task.vectors), task.k)
    code = constructed(task, effort)
    stages: list[Callable[[Code], Code]] = [
        lambda _: search(task, effort.share(searching)),
        lambda code: search(task, effort.share(searching / 3), code),
        lambda _: solved.branch_search(task, effort.share(searching / 3)),
        lambda code: solved.exact(task, code, effort),
    ]
    try:
        for stage in stages:
            if len(code.rows) > max(floor, code.bound) and not effort.spent:
                code = shortest(code, stage(code))
    except sat.NoSolver as missing:
        _warn_once(f"a shorter code may exist, but {missing}")
    return code


@functools.cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


SCHEMES: dict[str, Callable[[Task, Effort], Code]] = {
    "best": _best,
    "universal": _universal,
    "scr": scr,
    "branch-search": solved.branch_search,
    "covering": _covering,
    "search": search,
    "exact": lambda task, effort: _best(task, effort, searching=_SEARCH_SHARE_IF_EXACT),
}
