"""Figures from real rounds on the loopback interface: what leaks, and what it costs on the wire."""

import asyncio
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hushcast.lab.audit import Line, Workload, mean, measure, wire_bytes
from hushcast.lab.charts import Chart
from hushcast.lab.snooping import Opponent
from hushcast.lab.trials import Trials
from hushcast.protocol.messages import Mode
from hushcast.server.settings import Settings

# Sparse holdings leave few cliques, so this is where a larger k saves rows.
_WORKLOAD = Workload(clients=32, files=48, has=0.12, size=200_000)
_KS = (1, 2, 4)
_STRENGTH = 4
_SERIES: dict[str, tuple[Mode, Opponent]] = {
    "sealed": ("sealed", Opponent()),
    "clear": ("clear", Opponent()),
    "conventional": ("conventional", Opponent()),
    f"sealed, coalition of {_STRENGTH}": ("sealed", Opponent("coalition", _STRENGTH)),
    f"sealed, liar with {_STRENGTH} wants": ("sealed", Opponent("liar", _STRENGTH)),
}
_SIZES = (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 2_000_000)
_EXPOSED = "others' requests that the opponent can prove"


class Case(NamedTuple):
    """One point of a figure."""

    workload: Workload
    mode: Mode
    opponent: Opponent
    k: int


def privacy(trials: Trials) -> Iterator[Chart]:
    cases = {label: [Case(_WORKLOAD, *setting, k) for k in _KS] for label, setting in _SERIES.items()}
    count = trials.fewer(25)
    lines = _means(trials, "curious clients", {case: count for each in cases.values() for case in each})
    rounds = f"{_WORKLOAD.clients} clients, {count} real round{'s' * (count > 1)} a point"
    yield Chart(
        name="leakage-measured",
        title=f"Leakage against k: {rounds}",
        x="rows that a client reads, k",
        y=_EXPOSED,
        series={label: [(case.k, _exposed(lines[case])) for case in each] for label, each in cases.items()},
        percent="y",
    )
    honest = {label: each for label, each in cases.items() if each[0].opponent.kind != "liar"}
    yield Chart(
        name="privacy-bandwidth",
        title=f"Privacy against bandwidth: {rounds}",
        x="bytes on the wire, as a share of the wanted files' bytes",
        y=_EXPOSED,
        series={
            label: [(_cost(lines[case]), _exposed(lines[case])) for case in each]
            for label, each in honest.items()
        }
        | {"one download a client": [(1, 0)]},
        notes={label: [f"k = {k}" for k in _KS] for label in honest},
        percent="xy",
    )


def overhead(trials: Trials) -> Iterator[Chart]:
    opponent = Opponent(public=False)
    cases = [Case(Workload(files=16, has=0.5, size=size), "sealed", opponent, 2) for size in _SIZES]
    lines = _means(trials, "overhead", dict.fromkeys(cases, trials.fewer(100)))
    bits = {case.workload.size: line["formula_bits"] for case, line in lines.items()}
    wire = {case.workload.size: 8 * wire_bytes(line) for case, line in lines.items()}
    yield Chart(
        name="overhead",
        title="The price of sealed rounds: 16 clients, 16 files, k = 2",
        x="file size in bytes",
        y="as a multiple of the conventional C = T(F + m)",
        series={
            "counted at the sockets": [(size, wire[size] / bits[size]["C"]) for size in _SIZES],
            "C_k by formula": [(size, bits[size]["C_k"] / bits[size]["C"]) for size in _SIZES],
        },
        log="xy",
    )


def _round(case: Case, seed: int) -> Line:
    return asyncio.run(measure(case.workload, case.opponent, Settings(mode=case.mode, k=case.k), seed))


def _means(trials: Trials, label: str, cases: Mapping[Case, int]) -> dict[Case, Line]:
    return {case: mean(lines) for case, lines in trials.run(label, _round, cases).items()}


def _exposed(line: Line) -> float:
    return float(line["curious"]["requests_exposed"] / line["curious"]["requests"])


def _cost(line: Line) -> float:
    return float(wire_bytes(line) / line["baseline_bytes"]["unicast"])
