"""A chart as plain numbers, and its PNG and CSV."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from hushcast.errors import InputError

Points = Sequence[tuple[float, float]]

K_AXIS = "rows that a client reads, k"

# Okabe and Ito's colours, which stay apart for colour-blind readers, each with a marker.
_STYLES = (
    ("#0072B2", "o"),
    ("#D55E00", "s"),
    ("#009E73", "^"),
    ("#CC79A7", "D"),
    ("#E69F00", "v"),
    ("#56B4E9", "p"),
)
# Each scheme, and each mode, has one style in all figures. Other series take the first that is free.
_FIXED_STYLES = {
    "Scheme-1": 0,
    "covering (ours)": 1,
    "best (ours)": 2,
    "SCR": 3,
    "Branch-Search": 4,
    "sealed": 0,
    "masked, with the library": 1,
    "clear": 1,
    "masked": 2,
    "conventional": 3,
}
_DASHES = ("--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)))
_LARGEST_MARKER = 8.0  # markers are hollow and differ in size, so that all show
_MARKER_STEP = 0.7
_SHORT_LOG_RANGE = 50  # an axis that spans less than this factor needs ticks between the powers of ten
_NOTE_OFFSET_POINTS = (10, 30)
_COINCIDING_SHARE = 0.05  # of the series' width
_SYMBOL_WITH_INDEX = re.compile(r"\b\w[_^]\w\b")


@dataclass(frozen=True, kw_only=True)
class Chart:
    """The numbers and labels of one figure.

    `bounds` are drawn in grey behind the `series`. `notes` names a series' points, one by one; only the
    first series shows its notes in the picture. `log` and `percent` hold the letters of the axes that are so.
    With `excess`, the y values are ratios, and the picture shows by how much they are above 1.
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
    excess: bool = False


def save(chart: Chart, folder: Path) -> list[Path]:
    picture = folder / f"{chart.name}.png"
    table = folder / f"{chart.name}.csv"
    with open(table, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("series", "x", "y", "note"))
        for label, points in {**chart.series, **chart.bounds}.items():
            notes = chart.notes.get(label, [""] * len(points))
            for (x, y), note in zip(points, notes, strict=True):
                writer.writerow((label, round(x, 6), round(y, 6), note))
    save_grid([[chart]], picture, (7.2, 4.8))
    return [picture, table]


def save_grid(
    grid: Sequence[Sequence[Chart]], picture: Path, inches: tuple[float, float] = (4.5, 3.2)
) -> None:
    """One picture of charts that have the same series, and so share a legend. `inches` are for each chart."""
    figure = Figure(figsize=(inches[0] * len(grid[0]), inches[1] * len(grid)), layout="constrained")
    if picture.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{picture} names no format of picture; end it with .png, .svg or .pdf")
    for charts, row_of_axes in zip(
        grid, figure.subplots(len(grid), len(grid[0]), squeeze=False), strict=True
    ):
        for chart, axes in zip(charts, row_of_axes, strict=True):
            _draw(chart, axes)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(picture, dpi=110)


def _draw(chart: Chart, axes: Axes) -> None:
    _plot_series(axes, chart)
    for dashes, (label, points) in zip(_DASHES, chart.bounds.items(), strict=False):
        xs, ys = zip(*points, strict=True)
        axes.plot(xs, ys, label=_typeset(label), color="0.4", linestyle=dashes, linewidth=1.2)
    axes.set(title=_typeset(chart.title), xlabel=_typeset(chart.x), ylabel=_typeset(chart.y))
    for letter, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        if letter in chart.log:
            axes.set(**{f"{letter}scale": "log"})
            _label_log_axis(axis)
        elif letter in chart.percent:
            axis.set_major_formatter(PercentFormatter(1, decimals=0))
        else:
            axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if "y" in chart.percent:
        axes.set_ylim(-0.04, 1.04)
    if chart.excess:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_minor_formatter("")
        axes.yaxis.set_major_formatter(lambda excess, _: f"{100 * excess:g}%")
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def _plot_series(axes: Axes, chart: Chart) -> None:
    taken = {_FIXED_STYLES.get(label) for label in chart.series}
    free = (index for index in range(len(_STYLES)) if index not in taken)
    for place, (label, points) in enumerate(chart.series.items()):
        style = _FIXED_STYLES[label] if label in _FIXED_STYLES else next(free)
        colour, marker = _STYLES[style]
        axes.plot(
            [x for x, _ in points],
            [y - 1 if chart.excess else y for _, y in points],
            label=_typeset(label),
            color=colour,
            marker=marker,
            markersize=_LARGEST_MARKER - _MARKER_STEP * style,
            fillstyle="none",
            linestyle="-" if len(points) > 1 else "none",
            zorder=3,
        )
        if place == 0:
            _annotate(axes, points, chart.notes.get(label, ()))


def _label_log_axis(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    if high < _SHORT_LOG_RANGE * low:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
        axis.set_minor_formatter("{x:g}")


def _typeset(text: str) -> str:
    """Give symbols such as T_k and 2^T real subscripts and superscripts."""
    return _SYMBOL_WITH_INDEX.sub(lambda symbol: rf"$\mathregular{{{symbol[0]}}}$", text)


def _annotate(axes: Axes, points: Points, notes: Sequence[str]) -> None:
    """Set each note above its point. Points that nearly coincide share one label, with a line for each."""
    xs = [x for x, _ in points]
    near = _COINCIDING_SHARE * (max(xs) - min(xs))
    labels: dict[tuple[float, float], list[str]] = {}
    for point, note in zip(points, notes, strict=False):
        shared = next((other for other in labels if abs(other[0] - point[0]) <= near), point)
        labels.setdefault(shared, []).append(note)
    arrow = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6}
    for point, lines in labels.items():
        axes.annotate(
            "\n".join(lines), point, _NOTE_OFFSET_POINTS, textcoords="offset points", arrowprops=arrow
        )
