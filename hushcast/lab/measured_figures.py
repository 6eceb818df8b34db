"""Figures from real rounds on the loopback interface: what leaks, and what it costs on the wire."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from hushcast.lab import claim
from hushcast.lab.audit import Line, Variant, mean, measure, price, strongest, wire_bytes
from hushcast.lab.charts import K_AXIS, Chart, Points
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.paper_figures import SCHEME_NAMES, RepeatableScheme
from hushcast.lab.snooping import Opponent
from hushcast.lab.trials import Trials
from hushcast.server.settings import CohortSize, Settings

_EXPOSED_AXIS = "others' requests that the opponent can prove"
_COST_AXIS = "bytes on the wire, as a share of the wanted files' bytes"
_CONVENTIONAL = Settings(mode="conventional")

# Sparse holdings leave few cliques, so this is where a larger k saves rows.
_SPARSE = Workload(clients=32, files=48, has=0.12, size=200_000)
_SPARSE_KS = (1, 2, 4)
_STRENGTH = 4

_CLAIM_KS = (1, 2, 3, 6)
_CLAIM_SCHEMES = ("universal", "branch-search", "best")

# With one want each, cohorts of 8 cost next to nothing. With several, many pairs are worth coding.
_MANY_WANTS = Workload(clients=32, files=96, wants=3, has=0.3, size=100_000)
_COHORT_SIZES: tuple[CohortSize, ...] = (1, 2, 4, 8, 16, "all")
_SHORT_RUN_COHORT_SIZES: tuple[CohortSize, ...] = (1, 8, "all")
_COHORT_RATE = "500mbit"  # sealed rows need not be heard whole, so these rounds can be quick

_OVERHEAD_CLIENTS = 16
_OVERHEAD_SIZES = (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 2_000_000)


class _Study(NamedTuple):
    """Rounds that are compared with each other. `draw` gives their workload for a seed."""

    draw: Callable[[int], Workload]
    variants: tuple[Variant, ...]


def privacy(trials: Trials) -> Iterator[Chart]:
    """The three modes, against opponents that have the library."""
    opponents = {
        "sealed": Opponent(),
        f"sealed, coalition of {_STRENGTH}": Opponent("coalition", _STRENGTH),
        f"sealed, liar with {_STRENGTH} wants": Opponent("liar", _STRENGTH),
    }
    series = {label: [Variant(each, Settings(k=k)) for k in _SPARSE_KS] for label, each in opponents.items()}
    series["clear"] = [Variant(Opponent(), Settings(mode="clear", k=k)) for k in _SPARSE_KS]
    conventional = Variant(Opponent(), _CONVENTIONAL)
    count = trials.fewer(25)
    lines = _run_study(trials, "curious clients", _sparse, [*_flatten(series), conventional], count)
    subtitle = _subtitle(_SPARSE.clients, count)
    yield Chart(
        name="leakage-measured",
        title=f"Leakage against k\n{subtitle}",
        x=K_AXIS,
        y=_EXPOSED_AXIS,
        series={label: _against_k(each, lines, _exposed) for label, each in series.items()},
        bounds={"conventional": [(k, _exposed(lines[conventional])) for k in _SPARSE_KS]},
        percent="y",
    )
    # A liar fetches nothing, so its rounds are shorter than they would be.
    honest = {label: each for label, each in series.items() if each[0].opponent.is_honest}
    points = {
        label: [(_cost(lines[variant]), _exposed(lines[variant])) for variant in each]
        for label, each in (honest | {"conventional": [conventional]}).items()
    }
    yield Chart(
        name="privacy-bandwidth",
        title=f"Privacy against bandwidth\n{subtitle}",
        x=_COST_AXIS,
        y=_EXPOSED_AXIS,
        series=points | {"one download a client": [(1, 0)]},
        notes={label: [f"k = {k}" for k in _SPARSE_KS] for label in honest},
        percent="xy",
    )


def cohorts(trials: Trials) -> Iterator[Chart]:
    """What a greedy opponent exposes, against what honest clients are sent, as the cohort grows."""
    # With no loss there is no repair to watch.
    attacks = [move for move in Opponent("greedy").moves() if move.attack not in (None, "repair")]
    studies = {
        size: _Study(
            _many_wants,
            tuple(
                Variant(each, Settings(cohort=size, rate=_COHORT_RATE))
                for each in (Opponent(public=False), *attacks)
            ),
        )
        for size in (_SHORT_RUN_COHORT_SIZES if trials.is_short_run else _COHORT_SIZES)
    }
    count = trials.fewer(100)
    exposed = []
    guaranteed = []
    results = trials.run("cohorts", _run_rounds, dict.fromkeys(studies.values(), count))
    for size, study in studies.items():
        honest, *attacked = mean(results[study])
        exposed.append((_cost(honest), _exposed(strongest(attacked))))
        guaranteed.append((_cost(honest), 1.0 if size == "all" else (size - 1) / (_MANY_WANTS.clients - 1)))
    label = "the greedy opponent"
    subtitle = _subtitle(_MANY_WANTS.clients, count)
    yield Chart(
        name="cohorts",
        title=f"A larger --cohort N saves bytes and exposes more\n{_MANY_WANTS.wants} wants each, {subtitle}",
        x=_COST_AXIS,
        y=_EXPOSED_AXIS,
        series={label: exposed},
        bounds={"the most that any one ticket can learn": guaranteed},
        notes={label: [f"N = {size}" for size in studies]},
        percent="xy",
    )


def central_claim(trials: Trials) -> Iterator[Chart]:
    """The paper's own setting: rows in the clear, and an opponent that does not have the library."""
    opponent = Opponent(public=False)
    series = {
        SCHEME_NAMES[name]: [
            Variant(opponent, Settings(mode="clear", k=k, scheme=RepeatableScheme(name))) for k in _CLAIM_KS
        ]
        for name in _CLAIM_SCHEMES
    }
    conventional = Variant(opponent, _CONVENTIONAL)
    count = trials.fewer(50)
    # Masks know no k, so one round stands for all.
    masked = Variant(Opponent(), Settings(mode="masked", cohort="all"))
    variants = [*_flatten(series), masked, conventional]
    lines = _run_study(trials, "the paper's claim", claim.workload, variants, count)

    def curves(figure: Callable[[Line], float]) -> dict[str, Points]:
        by_scheme = {label: _against_k(each, lines, figure) for label, each in series.items()}
        return by_scheme | {"masked, with the library": [(k, figure(lines[masked])) for k in _CLAIM_KS]}

    subtitle = f"T = {claim.T}, {_subtitle(claim.CLIENTS, count)}"
    yield Chart(
        name="claim-leakage",
        title=f"A smaller k leaks less, to an opponent without the library\n{subtitle}",
        x=K_AXIS,
        y=_EXPOSED_AXIS,
        series=curves(_exposed),
        bounds={"conventional": [(k, _exposed(lines[conventional])) for k in _CLAIM_KS]},
        percent="y",
    )
    ours = SCHEME_NAMES["best"]
    yield Chart(
        name="claim-cost",
        title=f"A smaller k costs more\n{subtitle}",
        x=K_AXIS,
        y="bits / C, where C = T(F + m)\ncolours: C_k by formula; grey: at the sockets",
        series=curves(price),
        bounds={
            f"{ours}, at the sockets": _against_k(series[ours], lines, _measured_price),
            "conventional, at the sockets": [(k, _measured_price(lines[conventional])) for k in _CLAIM_KS],
        },
    )


def overhead(trials: Trials) -> Iterator[Chart]:
    """What sealed rounds send beyond the conventional bits, for files of each size."""
    variant = Variant(Opponent(public=False), Settings(k=2))
    count = trials.fewer(100)
    studies = {size: _Study(partial(_half_held, size), (variant,)) for size in _OVERHEAD_SIZES}
    results = trials.run("overhead", _run_rounds, dict.fromkeys(studies.values(), count))
    lines = {size: mean(results[study])[0] for size, study in studies.items()}
    subtitle = _subtitle(_OVERHEAD_CLIENTS, count)
    yield Chart(
        name="overhead",
        title=f"What sealed rounds send beyond the conventional C = T(F + m)\nk = 2, {subtitle}",
        x="file size in bytes",
        y="more than C",
        series={
            "counted at the sockets": [(size, _measured_price(line)) for size, line in lines.items()],
            "C_k by formula": [(size, price(line)) for size, line in lines.items()],
        },
        log="xy",
        excess=True,
    )


def _half_held(size: int, seed: int) -> Workload:
    return Workload(clients=_OVERHEAD_CLIENTS, files=_OVERHEAD_CLIENTS, has=0.5, size=size)


def _sparse(seed: int) -> Workload:
    return _SPARSE


def _many_wants(seed: int) -> Workload:
    return _MANY_WANTS


def _run_study(
    trials: Trials, label: str, draw: Callable[[int], Workload], variants: Iterable[Variant], count: int
) -> dict[Variant, Line]:
    """The mean line of each variant, over `count` workloads."""
    study = _Study(draw, tuple(variants))
    (results,) = trials.run(label, _run_rounds, {study: count}).values()
    return dict(zip(study.variants, mean(results), strict=True))


def _run_rounds(study: _Study, seed: int) -> list[Line]:
    experiment = Experiment(study.draw(seed), sorted({each.server.k for each in study.variants}), seed)
    return [asyncio.run(measure(experiment, *variant)) for variant in study.variants]


def _flatten(series: Mapping[str, Sequence[Variant]]) -> list[Variant]:
    return [variant for variants in series.values() for variant in variants]


def _against_k(
    variants: Sequence[Variant], lines: Mapping[Variant, Line], figure: Callable[[Line], float]
) -> Points:
    return [(variant.server.k, figure(lines[variant])) for variant in variants]


def _subtitle(clients: int, rounds: int) -> str:
    return f"{clients} clients, " + (
        "1 real round a point" if rounds == 1 else f"{rounds} real rounds a point"
    )


def _exposed(line: Line) -> float:
    return float(line["curious"]["requests_exposed"] / line["curious"]["requests"])


def _cost(line: Line) -> float:
    return float(wire_bytes(line) / line["baseline_bytes"]["unicast"])


def _measured_price(line: Line) -> float:
    return float(8 * wire_bytes(line) / line["formula_bits"]["C"])
