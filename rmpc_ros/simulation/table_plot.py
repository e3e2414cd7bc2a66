"""A picture of a table's cells: a slice for each pair of axes."""

from __future__ import annotations

import itertools
import math
import os

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.offline import Table
from rmpc_ros.simulation.plant import named_vector
from rmpc_ros.simulation.plots import STYLE, legend_below, plot_format, save_figure

_CERTIFIED, _HINT = "#009E73", "#D9D9D9"
_MOST_PANELS = 15  # beyond which only neighbouring axes are paired


def plot_table(
    table: Table, path: str | os.PathLike[str], *, through: ArrayLike | None = None
) -> None:
    """Save slices through a point on the table's axes, by default in its largest certified cell."""
    plot_format(path)
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        save_figure(table_figure(table, through), path)


def table_figure(table: Table, through: ArrayLike | None = None) -> Figure:
    names = table.axis_names
    lower, upper = np.array([[cell.lower, cell.upper] for cell in table.cells]).transpose(1, 0, 2)
    certified = np.array([cell.certified for cell in table.cells])
    largest = np.lexsort((np.log(upper - lower).sum(axis=1), certified))[-1]
    point = (lower[largest] + upper[largest]) / 2
    if through is not None:
        point = named_vector(through, names, "through")
    for name, value, low, high in zip(names, point, lower.min(axis=0), upper.max(axis=0)):
        if not low <= value <= high:
            raise ValueError(f"through: expected {name} from {low:g} to {high:g}, found {value:g}")
    crossed = (lower <= point) & ((point < upper) | (upper == upper.max(axis=0)))

    pairs = list(itertools.combinations(range(len(names)), 2)) or [(0, 0)]
    if len(pairs) > _MOST_PANELS:
        pairs = list(itertools.pairwise(range(len(names))))
    columns = math.ceil(math.sqrt(len(pairs)))
    rows = math.ceil(len(pairs) / columns)
    figure = Figure(figsize=(max(6.5, 4 * columns), 3.2 * rows + 1.2), layout="constrained")
    for index, (i, j) in enumerate(pairs, 1):
        axes = figure.add_subplot(rows, columns, index)
        shown = np.delete(crossed, [i, j], axis=1).all(axis=1)
        low, high = lower[shown][:, [i, j]], upper[shown][:, [i, j]]
        if i == j:
            low[:, 1], high[:, 1] = 0, 1
            axes.set_yticks([])
        _draw_cells(axes, low, high, certified[shown])
        axes.set(xlabel=names[i], ylabel="" if i == j else names[j])
        if len(names) > 2:
            axes.plot(point[i], point[j], "k+", ms=9)

    title = f"{table.certified_share:.1%} of the region is certified"
    if len(names) > 2:
        title += "\nslices through + at (" + ", ".join(f"{value:.3g}" for value in point) + ")"
    figure.suptitle(title, fontsize=12)
    keys = [Patch(color=_CERTIFIED, label="certified"), Patch(color=_HINT, label="hint only")]
    legend_below(figure, keys)
    return figure


def _draw_cells(axes: Axes, low: Array, high: Array, certified: Mask) -> None:
    corners = [[(a, b), (c, b), (c, d), (a, d)] for (a, b), (c, d) in zip(low, high)]
    colours = [_CERTIFIED if each else _HINT for each in certified]
    axes.add_collection(PolyCollection(corners, facecolors=colours, edgecolors="white", lw=0.6))
    axes.locator_params(axis="x", nbins=5)
    axes.margins(0)
    axes.autoscale_view()
