"""The picture of `hushcast explain --figure`: G, A, P and A_k, with the curious client's rows marked."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from hushcast.coding.display import row_labels, shortened
from hushcast.coding.gf2 import Bits
from hushcast.coding.labels import client_labels, reader_labels
from hushcast.errors import InputError
from hushcast.lab.explanation import Explanation

_ZERO = "#F2F2F2"
_ONE = "#0072B2"
_CURIOUS = "#D55E00"
_MOST_LABELS = 16  # on one axis
_MOST_DIGITS = 16  # rows or columns of a matrix whose entries are also written out


class _Panel(NamedTuple):
    """One matrix of the picture."""

    title: str
    matrix: Bits
    rows: Sequence[str]
    columns: Sequence[str]
    marked: Collection[int] = ()


def check_format(path: Path) -> None:
    """Refuse a file name that says no format, before any time goes into the rounds."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} names no format of picture; end it with .png, .svg or .pdf")


def save(told: Explanation, path: Path) -> None:
    code = told.code
    b = told.message_labels
    A = code.A
    P = told.P
    a = row_labels(len(A), "a")
    y = row_labels(code.T_k)
    clients = [f"client {label}" for label in reader_labels(told.instance)]
    panels = (
        _Panel("$G$: the sum that each client needs", code.G, clients, b, told.curious_readers),
        _Panel("$A$: the conventional code", A, a, b),
        _Panel(f"$P$: from the scheme {told.scheme}", P, y, a, told.curious_rows),
        _Panel("$A_k = P A$: the code that is sent", code.A_k, y, b, told.curious_rows),
    )
    figure = Figure(figsize=(9, 7), layout="constrained")
    curious = shortened(client_labels(told.instance)[told.curious])
    figure.suptitle(
        f"At k = {code.k}, the curious client {curious} is told only the framed rows", parse_math=False
    )
    for axes, panel in zip(figure.subplots(2, 2).flat, panels, strict=True):
        _draw(axes, panel)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(path, dpi=110)


def _draw(axes: Axes, panel: _Panel) -> None:
    height, width = panel.matrix.shape
    is_small = max(height, width) <= _MOST_DIGITS
    colours = ListedColormap([_ZERO, _ONE])
    axes.imshow(
        panel.matrix,
        cmap=colours,
        vmin=0,
        vmax=1,
        aspect="equal" if is_small else "auto",
        interpolation="nearest",
    )
    axes.set_title(panel.title, fontsize=11)
    for axis, labels in ((axes.xaxis, panel.columns), (axes.yaxis, panel.rows)):
        ticks = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
        axis.set_ticks(ticks, [shortened(labels[tick]) for tick in ticks], fontsize=8, parse_math=False)
    if max(map(len, panel.columns)) > len("b10") or width > _MOST_DIGITS / 2:
        axes.tick_params("x", labelrotation=90)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if is_small:
        for (row, column), entry in np.ndenumerate(panel.matrix):
            axes.text(column, row, str(entry), ha="center", va="center", color="white" if entry else "0.5")
    for row in panel.marked:
        frame = Rectangle(
            (-0.5, row - 0.5), width, 1, fill=False, color=_CURIOUS, linewidth=2.5, clip_on=False
        )
        axes.add_patch(frame)
