"""The numerical figures of the paper at its parameters, with our schemes beside them."""

import statistics
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushcast.coding import gf2, lower_bound, scr_bounds, universal_matrix, universal_rows
from hushcast.coding.effort import StepClock
from hushcast.coding.limiter import limit_by_clock
from hushcast.coding.privacy import entropy, exact_leakage, leakage_bounds
from hushcast.lab.charts import K_AXIS, Chart, Points
from hushcast.lab.trials import Trials

_T = 20
_SMALL_T = 6
_ROWS = "rows sent, T_k"
_UNCODED = "uncoded (UB)"
_LOWER = "lower bound (LB)"
SCHEME_NAMES = {
    "universal": "Scheme-1",
    "scr": "SCR",
    "branch-search": "Branch-Search",
    "covering": "covering (ours)",
    "best": "best (ours)",
}
_UNIVERSAL = ("universal", "covering")
_SEARCHED_N = 512  # `best` and the paper's heuristics are shown up to this many clients
# Searches count steps and never read the clock, so that the figures repeat. At T = 6, the paper's
# Branch-Search and our `best` get steps for this many seconds. At T = 20, both get what `limit` gives them.
_SMALL_SECONDS = 0.5
_SHORT_RUN_KS = (2, 3, 4, 5)
_SHORT_RUN_NS = (_T, 64, 256)


class Case(NamedTuple):
    """One point of a figure: a scheme, for n random vectors of rank T."""

    scheme: str
    T: int
    n: int
    k: int


@dataclass(frozen=True)
class RepeatableScheme:
    """A named scheme as a function (D, k) → P, which gives the same P on any machine. It is for T = 6."""

    name: str

    def __call__(self, D: gf2.Bits, k: int) -> gf2.Bits:
        return limit_by_clock(StepClock(), D, k, scheme=self.name, seconds=_SMALL_SECONDS, seed=0).A_k


def trade_offs(trials: Trials) -> Iterator[Chart]:
    ks = range(1, _T + 1)
    for name, formula, n in (("all", "2^T − 1", 2**_T - 1), ("t4", "T^4", _T**4), ("t2", "T^2", _T**2)):
        series: dict[str, Points] = {
            SCHEME_NAMES[scheme]: [(k, min(n, universal_rows(_T, k, scheme))) for k in ks]
            for scheme in _UNIVERSAL
        }
        if n <= _SEARCHED_N:
            searched = _SHORT_RUN_KS if trials.is_short_run else range(1, _T // 2 + 1)
            cases = {Case(s, _T, n, k): trials.fewer(100) for s in _for_few_clients(trials) for k in searched}
            series |= _means(trials, f"trade-off at n = {n}", cases, "k")
        yield Chart(
            name=f"trade-off-{name}",
            title=f"Bandwidth against privacy: T = {_T}, n = {formula}",
            x=K_AXIS,
            y=_ROWS,
            series=series,
            bounds={_UNCODED: [(k, n) for k in ks], _LOWER: [(k, lower_bound(_T, n, k)) for k in ks]},
            log="y",
        )


def rows_against_clients(trials: Trials) -> Iterator[Chart]:
    everything = 2**_T - 1
    ns = [_T, *(2**power for power in range(5, _T)), everything]
    searched = _SHORT_RUN_NS if trials.is_short_run else [n for n in ns if n <= _SEARCHED_N]
    for k in (2, 5):
        cases = {Case(s, _T, n, k): trials.count if n < everything else 1 for s in _UNIVERSAL for n in ns}
        cases |= {Case(s, _T, n, k): trials.fewer(100) for s in _for_few_clients(trials) for n in searched}
        yield Chart(
            name=f"clients-k{k}",
            title=f"Rows in use for random vectors: T = {_T}, k = {k}",
            x="clients, n",
            y=_ROWS,
            series=_means(trials, f"T_k against n at k = {k}", cases, "n"),
            bounds={_UNCODED: [(n, n) for n in ns], _LOWER: [(n, lower_bound(_T, n, k)) for n in ns]},
            log="xy",
        )


def heuristics(trials: Trials) -> Iterator[Chart]:
    T = _SMALL_T
    k = 2
    ns = range(7, 2**_SMALL_T, 7)
    counts = dict.fromkeys(("scr", "branch-search", "universal"), trials.count) | {"best": trials.fewer(20)}
    cases = {Case(scheme, T, n, k): count for scheme, count in counts.items() for n in ns}
    yield Chart(
        name="heuristics",
        title=f"Schemes for a given G: T = {T}, k = {k}",
        x="clients, n",
        y=_ROWS,
        series=_means(trials, "SCR and Branch-Search", cases, "n"),
        bounds={
            _UNCODED: [(n, n) for n in ns],
            _LOWER: [(n, lower_bound(T, n, k)) for n in ns],
            "SCR at best": [(n, scr_bounds(T, n, k)[0]) for n in ns],
            "SCR at worst": [(n, scr_bounds(T, n, k)[1]) for n in ns],
        },
    )


def leakage(_: Trials) -> Iterator[Chart]:
    m = 1000
    T = _T
    has = 100
    bounds = {k: leakage_bounds(m, T, k, has) for k in range(1, T + 1)}
    yield Chart(
        name="leakage-bounds",
        title=f"The paper's metrics: m = {m:,}, T = {T}, {has} messages held",
        x=K_AXIS,
        y="bits",
        series={
            "k-limited leaks at most": [(k, each.limited) for k, each in bounds.items()],
            "conventional leaks at least": [(k, each.conventional) for k, each in bounds.items()],
            "entropy left": [(k, entropy(m, T, k)) for k in bounds],
        },
    )
    m = 7
    T = 4
    has = 3
    bounds = {k: leakage_bounds(m, T, k, has) for k in range(1, T + 1)}
    exact = {k: exact_leakage(m, gf2.from_array(universal_matrix(T, k)), k, has) for k in bounds}
    yield Chart(
        name="leakage-exact",
        title=f"Exact maximal leakage with Scheme-1: m = {m}, T = {T}, {has} messages held",
        x=K_AXIS,
        y="bits",
        series={
            "k-limited": [(k, each.limited) for k, each in exact.items()],
            "conventional": [(k, each.conventional) for k, each in exact.items()],
        },
        bounds={
            "k-limited, upper bound": [(k, each.limited) for k, each in bounds.items()],
            "conventional, lower bound": [(k, each.conventional) for k, each in bounds.items()],
        },
    )


def random_vectors(T: int, n: int, seed: int) -> NDArray[np.int64]:
    """n distinct non-zero vectors of rank T, uniformly."""
    rng = np.random.default_rng(seed)
    while True:
        vectors = rng.choice(2**T - 1, n, replace=False) + 1
        if len(gf2.Basis(vectors[: T + 64].tolist())) == T:
            return vectors


def _for_few_clients(trials: Trials) -> tuple[str, ...]:
    """`best` and the paper's heuristics. At T = 20 Branch-Search is slow, so a short run omits it."""
    return ("scr", "best") if trials.is_short_run else ("scr", "branch-search", "best")


def _rows(case: Case, seed: int) -> int:
    scheme, T, n, k = case
    vectors = random_vectors(T, n, seed)
    if scheme in _UNIVERSAL:
        return universal_rows(T, k, scheme, vectors)
    G = gf2.to_array(vectors.tolist(), T)
    seconds = _SMALL_SECONDS if T == _SMALL_T else None
    return limit_by_clock(StepClock(), G, k, scheme=scheme, seconds=seconds, seed=seed).T_k


def _means(trials: Trials, label: str, cases: Mapping[Case, int], x: str) -> dict[str, Points]:
    series: dict[str, list[tuple[float, float]]] = {}
    for case, rows in trials.run(label, _rows, cases).items():
        series.setdefault(SCHEME_NAMES[case.scheme], []).append((getattr(case, x), statistics.fmean(rows)))
    return dict(series)
