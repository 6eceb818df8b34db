"""Every figure, one after another."""

import os
from collections.abc import Iterator
from pathlib import Path

from hushcast.arguments import check_path
from hushcast.coding.arguments import whole
from hushcast.coding.sat import require_solver
from hushcast.lab import measured_figures, paper_figures
from hushcast.lab.charts import save
from hushcast.lab.trials import Progress, Trials

_EXPERIMENTS = (
    paper_figures.trade_offs,
    paper_figures.rows_against_clients,
    paper_figures.heuristics,
    paper_figures.leakage,
    measured_figures.central_claim,
    measured_figures.privacy,
    measured_figures.cohorts,
    measured_figures.overhead,
)


def figures(
    out: str | os.PathLike[str], trials: int, seed: int = 0, progress: Progress = lambda results, *_: results
) -> Iterator[Path]:
    """Draw the paper's figures, and our measurements of real rounds, each as a PNG and a CSV.

    Args:
        out: The folder to write to, which is made if need be.
        trials: Random instances for each point; the paper takes 1,000.
        seed: Fixes the instances.
        progress: Is given each experiment's results, a label and their number, and passes the results on.

    Yields:
        The path of each file, once it is written.

    Raises:
        InputError: `trials` is not a whole number of at least 1, or `out` is empty.
        HushcastError: No SAT solver is installed.
        OSError: The folder cannot be written.
    """
    check_path("out", out)
    repeats = Trials(whole(trials, "trials", 1), seed, progress)
    require_solver("reproduce")
    Path(out).mkdir(parents=True, exist_ok=True)
    for experiment in _EXPERIMENTS:
        for chart in experiment(repeats):
            yield from save(chart, Path(out))
