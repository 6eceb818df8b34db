"""A chart as plain numbers, and its PNG and CSV."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

Points = Sequence[tuple[float, float]]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^Dvp"
_DASHES = ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)))


@dataclass(frozen=True, kw_only=True)
class Chart:
    """The numbers and labels of one figure.

    `bounds` are drawn in grey behind the `series`. `notes` names a series' points, one by one; only the
    first series shows its notes in the picture. `log` and `percent` hold the letters of the axes that are so.
    """

    name: str
    title: str
    x: str
    y: str
    series: Mapping[str, Points]
    bounds: Mapping[str, Points] = field(default_factory=dict)
    notes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    log: str = ""
    percent: str = ""


def save(chart: Chart, folder: Path) -> list[Path]:
    picture, table = folder / f"{chart.name}.png", folder / f"{chart.name}.csv"
    with open(table, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("series", "x", "y", "note"))
        for label, points in {**chart.series, **chart.bounds}.items():
            notes = chart.notes.get(label, [""] * len(points))
            for (x, y), note in zip(points, notes, strict=True):
                writer.writerow((label, round(x, 6), round(y, 6), note))
    _draw(chart).savefig(picture, dpi=110)
    return [picture, table]


def _draw(chart: Chart) -> Figure:
    figure = Figure(figsize=(7.2, 4.6), layout="constrained")
    axes = figure.subplots()
    for index, (label, points) in enumerate(chart.series.items()):
        # Markers are hollow and differ in size, so that lines which coincide all show.
        style: dict[str, Any] = {"color": _COLOURS[index], "marker": _MARKERS[index], "fillstyle": "none"}
        axes.plot(*zip(*points, strict=True), label=label, markersize=8 - 0.7 * index, zorder=3, **style)
        if index == 0:
            _annotate(axes, points, chart.notes.get(label, ()))
    for dashes, (label, points) in zip(_DASHES, chart.bounds.items(), strict=False):
        axes.plot(*zip(*points, strict=True), label=label, color="0.4", linestyle=dashes, linewidth=1.2)
    axes.set(title=chart.title, xlabel=chart.x, ylabel=chart.y)
    for letter, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        if letter in chart.log:
            axes.set(**{f"{letter}scale": "log"})
            low, high = axis.get_view_interval()
            if high < 50 * low:  # too short a range for powers of ten
                axis.set_major_formatter("{x:g}")
                axis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
                axis.set_minor_formatter("{x:g}")
        elif letter in chart.percent:
            axis.set_major_formatter(PercentFormatter(1, decimals=0))
        else:
            axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _annotate(axes: Axes, points: Points, notes: Sequence[str]) -> None:
    """Each note is set higher and further left than the one before, since points may coincide."""
    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6}
    for step, (point, note) in enumerate(zip(points, notes, strict=False)):
        axes.annotate(
            note, point, (50 - 24 * step, 32 + 14 * step), textcoords="offset points", arrowprops=line
        )
