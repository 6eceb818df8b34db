"""`hushcast.sweep`: real rounds over n, k and modes, as one table."""

import csv
import os
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from hushcast.arguments import check_path
from hushcast.coding import InstanceLike, as_instance
from hushcast.coding.arguments import is_collection, shown, whole
from hushcast.coding.limiter import OwnScheme
from hushcast.coding.planning.stepwise import check_scheme
from hushcast.errors import InputError
from hushcast.lab.experiment import MOST_CLIENTS, SMALLEST_FILE_BYTES, Experiment, Workload
from hushcast.lab.extras import needing_figures
from hushcast.lab.progress import tracked
from hushcast.lab.simulation import Simulation, run_simulation
from hushcast.lab.workloads import random_instance
from hushcast.protocol.messages import MODES, Mode
from hushcast.server.settings import Settings

_T = TypeVar("_T")

_MESSAGE_BYTES = 10_000  # short for quick rounds, yet long enough that the rows are nearly all of C_k

Line = dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    """A table with a row for each n, trial, mode and k. `pandas.DataFrame(result.rows)` takes it as it is.

    Attributes:
        rows: Dictionaries with these keys.
            - `n`, `trial`, `seed`: The clients, the trial's number from 0, and the seed of its instance.
            - `mode`, `k`: The round's settings. `masked` and `conventional` are the same for each k.
            - `T_k`, `T_conventional`: The rows sent, and those of the conventional code.
            - `bits`, `cost`: The paper's C_k, or C in conventional mode; and that divided by C.
            - `requests`, `exposed`: The messages that only others want, and those of them that the first
              client can prove.
    """

    rows: list[Line]

    def __str__(self) -> str:
        """The table, in aligned columns."""
        cells = [list(self.rows[0]), *([_cell(value) for value in row.values()] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table, with a header."""
        check_path("path", path)
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(self.rows[0]))
            writer.writeheader()
            writer.writerows(self.rows)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the mean cost and the mean share of exposed requests against k, for each n and mode.

        The path's ending chooses the format, such as .png, .svg or .pdf.
        """
        check_path("path", path)
        with needing_figures("a plot"):
            from hushcast.lab.charts import K_AXIS, Chart, save_grid

        grid = []
        for n in dict.fromkeys(row["n"] for row in self.rows):
            rows = [row for row in self.rows if row["n"] == n]
            cost = _means(rows, lambda row: round(row["cost"], 2))  # or the axis would magnify nkm
            exposed = _means(rows, lambda row: row["exposed"] / max(1, row["requests"]))
            left = Chart(name="cost", title=f"n = {n}", x=K_AXIS, y="bits / C", series=cost)
            grid.append(
                [left, replace(left, name="exposed", y="requests exposed", series=exposed, percent="y")]
            )
        save_grid(grid, Path(path))


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _means(rows: Iterable[Line], figure: Callable[[Line], float]) -> dict[str, list[tuple[float, float]]]:
    """For each mode, the mean of a figure at each k."""
    values: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        values[row["mode"]][row["k"]].append(figure(row))
    return {mode: [(k, statistics.fmean(by_k[k])) for k in sorted(by_k)] for mode, by_k in values.items()}


def sweep(
    n: int | Iterable[int],
    k: int | Iterable[int] = (1, 2, 3),
    modes: Mode | Iterable[Mode] = MODES,
    *,
    trials: int = 3,
    instance: Callable[..., InstanceLike] = random_instance,
    scheme: str | OwnScheme | None = None,
    keep_unused: bool = False,
    public: bool = True,
    size: int = _MESSAGE_BYTES,
    seed: int = 0,
    jobs: int | None = None,
) -> Sweep:
    """Run a real round for each n, trial, mode and k, with a progress bar on a terminal or in a notebook.

    The rounds of a trial share one instance and one conventional code. The same arguments give the same table
    however the trials are spread, since the searches count steps and never read the clock.

    Args:
        n: The numbers of clients.
        k: The limits on reads.
        modes: The modes, by default all four.
        trials: How many instances to draw for each n.
        instance: Is called as `instance(n, seed=...)`. For other random instances, pass for example
            `functools.partial(random_instance, has=0.6)`.
        scheme: As for `simulate`, and so are `keep_unused`, `public` and `size`.
        seed: Fixes the seed of each trial.
        jobs: The number of processes, or -1 for one on each core. By default `joblib.parallel_config`
            decides, which can also choose a Dask cluster. Outside it, all runs in this process.

    Returns:
        The table.

    Raises:
        InputError: An argument is malformed or too large, or your own scheme fails a client.
        HushcastError: joblib is not installed, or a round failed.
    """
    ns = _distinct(n, "n", lambda each: whole(each, "n", 1, MOST_CLIENTS))
    ks = _distinct(k, "k", lambda each: whole(each, "k", 1))
    all_modes = _distinct(modes, "modes", lambda each: Settings(mode=each).mode)
    check_scheme("best" if scheme is None else scheme, keep_unused)
    if not callable(instance):
        raise InputError(f"instance must be a function of n and seed, not {shown(instance)}")
    if jobs is not None and whole(jobs, "jobs", -1) == 0:
        raise InputError("jobs must be at least 1, or -1 for one on each core")
    size = whole(size, "size", SMALLEST_FILE_BYTES)
    trial = _Trial(instance, ks, all_modes, scheme, keep_unused, public, size)

    with needing_figures("sweep"):
        from hushcast.lab.trials import Trials
    repeats = Trials(whole(trials, "trials", 1), whole(seed, "seed"), tracked, jobs and int(jobs))
    results = repeats.run("instances", trial.run, dict.fromkeys(ns, repeats.count))
    return Sweep(
        [
            {"n": clients, "trial": number} | line
            for clients in ns
            for number, lines in enumerate(results[clients])
            for line in lines
        ]
    )


def _distinct(given: object, name: str, checked: Callable[[Any], _T]) -> list[_T]:
    """One value or several, each checked, and without repeats."""
    values = list(dict.fromkeys(map(checked, given if is_collection(given) else [given])))
    if not values:
        raise InputError(f"{name} is empty; give at least one value")
    return values


@dataclass(frozen=True)
class _Trial:
    """The rounds to run on each instance. This is what joblib sends to a worker."""

    instance: Callable[..., InstanceLike]
    ks: Sequence[int]
    modes: Sequence[Mode]
    scheme: str | OwnScheme | None
    keep_unused: bool
    public: bool
    size: int

    def run(self, n: int, seed: int) -> list[Line]:
        instance = as_instance(self.instance(n, seed=seed))
        workload = Workload(instance=instance, size=self.size, as_given=True, keep_unused=self.keep_unused)
        experiment = Experiment(workload, self.ks, seed)
        lines = []
        for mode in self.modes:
            figures = None
            for k in self.ks:
                settings = Settings(mode=mode, k=k, scheme=self.scheme, cohort="all")
                if figures is None or settings.limits_reads:
                    figures = _figures(run_simulation(experiment, settings, self.public))
                lines.append({"seed": seed, "mode": mode, "k": k} | figures)
        return lines


def _figures(result: Simulation) -> Line:
    """Seconds and bytes at the sockets are left out, since they differ from run to run."""
    report = result.report
    bits = report.formula_bits["C" if report.mode == "conventional" else "C_k"]
    return {
        "T_k": report.T_k,
        "T_conventional": report.T_conventional,
        "bits": bits,
        "cost": bits / report.formula_bits["C"],
        "requests": result.curious.requests,
        "exposed": result.curious.requests_exposed,
    }
