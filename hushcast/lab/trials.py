"""Spreads seeded trials with joblib. Its active back end decides where they run."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed

_THOROUGH_TRIALS = 10

_K = TypeVar("_K", bound=Hashable)
_T = TypeVar("_T")

# Passes on results, given a label and how many there will be.
Progress = Callable[[Iterable[Any], str, int], Iterable[Any]]


@dataclass(frozen=True)
class Trials:
    """Repeats an experiment with different seeds. `count` is how often, for one as cheap as the paper's.

    `jobs` is joblib's `n_jobs`.
    """

    count: int
    seed: int
    progress: Progress
    jobs: int | None = None

    @property
    def is_short_run(self) -> bool:
        """A run of few trials is meant to be quick, so what is dear is shown at fewer points."""
        return self.count < _THOROUGH_TRIALS

    def fewer(self, factor: int) -> int:
        """How many trials to give what costs far more than a trial of the paper's."""
        return math.ceil(self.count / factor)

    def run(self, label: str, trial: Callable[[_K, int], _T], counts: Mapping[_K, int]) -> dict[_K, list[_T]]:
        """For each case, `trial(case, seed)` so many times. All cases get the same run of seeds."""
        jobs = [(case, self._seed(number)) for case, count in counts.items() for number in range(count)]
        done = Parallel(self.jobs, return_as="generator")(delayed(trial)(*job) for job in jobs)
        results: dict[_K, list[_T]] = {case: [] for case in counts}
        for (case, _), result in zip(jobs, self.progress(done, label, len(jobs)), strict=True):
            results[case].append(result)
        return results

    def _seed(self, number: int) -> int:
        return int.from_bytes(hashlib.sha256(f"{self.seed} {number}".encode()).digest()[:4])
