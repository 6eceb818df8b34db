"""Draws docs/figures/peers.png from the table of the performance page: `python -m benchmarks.chart`."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import table

_DOCS = Path(__file__).parent.parent / "docs"
_OUR_COLOUR = "#0072B2"
_RIVAL_COLOUR = "#E69F00"
_BAR_HEIGHT = 0.38


def _draw_pairs(axes: Axes, title: str, pairs: Sequence[tuple[float, table.Best]]) -> None:
    """The jobs differ too much for one scale, so the longer bar of each pair has the full width."""
    for place, (ours, best) in enumerate(pairs):
        widths = [each / max(ours, best.figure) for each in (ours, best.figure)]
        places = [place - _BAR_HEIGHT / 2, place + _BAR_HEIGHT / 2]
        bars = axes.barh(places, widths, _BAR_HEIGHT, color=[_OUR_COLOUR, _RIVAL_COLOUR])
        labels = [f"{table.rounded(ours)}  hushcast", f"{table.rounded(best.figure)}  {best.rival}"]
        axes.bar_label(bars, labels, padding=3, fontsize=9)
    axes.set_title(title, loc="left", fontsize=11)
    axes.set(xlim=(0, 1.7), xticks=[], ylim=(len(pairs) - 0.5, -0.5))
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    axes.tick_params(length=0)


def draw(rows: Sequence[table.Row]) -> Figure:
    figure = Figure(figsize=(9, 0.8 + 0.5 * len(rows)), dpi=110, layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw_pairs(left, "Seconds", [(row.seconds, row.fastest) for row in rows])
    _draw_pairs(right, "MB that the server sends", [(row.megabytes, row.leanest) for row in rows])
    titles = [textwrap.fill(row.job.replace(" MB", "\N{NO-BREAK SPACE}MB"), 36) for row in rows]
    left.set_yticks(range(len(rows)), titles, fontsize=9.5)
    figure.suptitle("hushcast and its best rival. Shorter is better, and each pair has a scale of its own.")
    return figure


if __name__ == "__main__":
    draw(table.read((_DOCS / "reference/performance.md").read_text())).savefig(_DOCS / "figures/peers.png")
