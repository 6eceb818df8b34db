"""Draws the README's chart from what `make bench` has printed.

make bench | tee bench.txt
python -m benchmarks.chart bench.txt docs/figures/peers.png
"""

import re
import sys
from pathlib import Path

from matplotlib.figure import Figure

TITLES = {
    "catch-up": "16 machines each missed\n10% of 2,000 files",
    "different": "8 machines each want a different\n25 MB file, and have the other 7",
    "image": "8 machines get the next\nrelease of an 82 MB image",
    "lossy": "8 machines get one new\n25 MB file, at 5% loss",
}
COLOURS = {
    "hushcast": "#0072B2",
    "rsync": "#E69F00",
    "http": "#CC79A7",
    "uftp": "#009E73",
    "udpcast": "#999999",
}
MEASURES = ("Seconds", "MB that the server sends")
_LINE = re.compile(r"^\| ([a-z]+) \| ([0-9.]+) \| ([0-9.]+) \|", re.MULTILINE)


def figures_of(part: str, printed: str) -> dict[str, tuple[float, float]]:
    """By tool, in the order of `COLOURS`: the seconds and the megabytes."""
    section = printed.partition(f"## {part}\n")[2].partition("## ")[0]
    found = {tool: (float(seconds), float(sent)) for tool, seconds, sent in _LINE.findall(section)}
    return {tool: found[tool] for tool in COLOURS if tool in found}


def draw(printed: str) -> Figure:
    parts = {part: figures_of(part, printed) for part in TITLES}
    figure = Figure(figsize=(9, 5.2), dpi=110, layout="constrained")
    rows = figure.subplots(len(parts), 2, sharex="col", height_ratios=list(map(len, parts.values())))
    for row, (part, tools) in zip(rows, parts.items(), strict=True):
        for column, axes in enumerate(row):
            values = [each[column] for each in tools.values()]
            bars = axes.barh(list(tools), values, color=[COLOURS[tool] for tool in tools])
            axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)
            axes.invert_yaxis()
            axes.margins(x=0.15)
            axes.spines[["top", "right", "bottom"]].set_visible(False)
            axes.tick_params(length=0, labelbottom=False, labelsize=9)
        row[0].set_ylabel(TITLES[part], rotation=0, ha="right", va="center", labelpad=14)
    for axes, measure in zip(rows[0], MEASURES, strict=True):
        axes.set_title(measure, loc="left", fontsize=11)
    figure.suptitle("Time and bytes on a 100 Mbit/s link; shorter is better")
    return figure


if __name__ == "__main__":
    draw(Path(sys.argv[1]).read_text()).savefig(sys.argv[2])
