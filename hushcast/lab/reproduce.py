"""Every figure, one after another."""

import os
from collections.abc import Iterator
from pathlib import Path

from hushcast.coding.arguments import whole
from hushcast.lab import measured_figures, paper_figures
from hushcast.lab.charts import save
from hushcast.lab.trials import Progress, Trials

_EXPERIMENTS = (
    paper_figures.trade_offs,
    paper_figures.rows_against_clients,
    paper_figures.heuristics,
    paper_figures.leakage,
    measured_figures.privacy,
    measured_figures.overhead,
)


def figures(
    out: str | os.PathLike[str], trials: int, seed: int = 0, progress: Progress = lambda results, *_: results
) -> Iterator[Path]:
    """Writes a PNG and a CSV of each figure into a folder, and yields their paths as it goes."""
    plan = Trials(whole(trials, "trials", 1), seed, progress)
    Path(out).mkdir(parents=True, exist_ok=True)
    for experiment in _EXPERIMENTS:
        for chart in experiment(plan):
            yield from save(chart, Path(out))
