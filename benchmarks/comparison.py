"""Runs the tools of one job in turn, and finds hushcast's best rivals."""

import subprocess
import sys

from benchmarks.jobs import Trials
from benchmarks.table import Best, Row
from benchmarks.trial import MB, Cost, median_of

FAILURES = (RuntimeError, OSError, subprocess.SubprocessError)
_LONG_RUN_SECONDS = 14  # a longer run is not repeated, to keep the whole benchmark short
_ATTEMPTS = 4  # under loss, udpcast often hangs, since it sends its reply to a receiver only once


def _run(trials: Trials, name: str) -> list[Cost]:
    """The cost of one run, if there is one. A rival may fail and try again, but hushcast may not."""
    for _ in range(_ATTEMPTS):
        try:
            cost = trials[name]()
        except FAILURES as error:
            if name == "hushcast":
                raise
            print(f"  {name} failed: {error}", file=sys.stderr)
        else:
            print(f"  {name}: {cost.seconds:.2f} s, {cost.wire_bytes / MB:.2f} MB", file=sys.stderr)
            return [cost]
    return []


def compare(title: str, trials: Trials, runs: int) -> tuple[Row, list[str]]:
    """The job's row, and the rivals that gave no result.

    Every tool runs once. Bytes vary little, so further runs go only to hushcast and to the fastest rival.
    """
    costs = {name: _run(trials, name) for name in trials}
    rivals = [name for name in trials if name != "hushcast" and costs[name]]
    if not rivals:
        raise RuntimeError("every rival failed")
    repeated = ["hushcast", min(rivals, key=lambda name: costs[name][0].seconds)]
    for name in repeated * (runs - 1):
        if costs[name][0].seconds <= _LONG_RUN_SECONDS:
            costs[name] += _run(trials, name)
    ours = median_of(costs["hushcast"])
    theirs = {name: median_of(costs[name]) for name in rivals}
    fastest = min(Best(cost.seconds, name) for name, cost in theirs.items())
    leanest = min(Best(cost.wire_bytes / MB, name) for name, cost in theirs.items())
    row = Row(title, ours.seconds, fastest, ours.wire_bytes / MB, leanest)
    return row, [name for name in trials if not costs[name]]
