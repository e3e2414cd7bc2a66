"""A picture of a recorded run, and of how well each transition fits."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.problem import Problem
from rmpc_ros.problem.names import names_of
from rmpc_ros.recordings.ticks import Ticks
from rmpc_ros.recordings.track import Sample
from rmpc_ros.simulation.plots import STYLE, save_figure
from rmpc_ros.simulation.run import outputs_along

_RED = "#D55E00"
_COLUMNS, _ROWS = 2000, 200  # of a panel, which is finer than it is drawn
_MOST_AS_VECTORS = 5000  # dots


def plot_replay(
    problem: Problem, samples: Sequence[Sample] | Ticks, times: Array, factors: Array, path: str
) -> None:
    outputs, limits = names_of(problem).outputs, problem.limits
    names = problem.states + outputs.names + problem.inputs
    offsets = dict(zip(outputs.names, outputs.offset))  # a limit is stored less its output's
    ticks = samples if isinstance(samples, Ticks) else Ticks.of(problem, samples)
    signals = [*ticks.x.T, *outputs_along(problem, ticks.x, ticks.u).T, *ticks.u.T]
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(9, 1.5 * len(names) + 2), layout="constrained")
        *panels, fit = figure.subplots(len(names) + 1, sharex=True)
        for axes, name, values in zip(panels, names, signals):
            axes.set_title(name, loc="left")
            style = "steps-post" if name in problem.inputs else "default"
            axes.plot(*_outline(times, values), drawstyle=style)
            if name in limits.names:
                row = limits.names.index(name)
                for side in filter(np.isfinite, (limits.lower[0, row], limits.upper[0, row])):
                    axes.axhline(side + offsets.get(name, 0.0), color=_RED, lw=0.8)
        fit.set_title("factor on the bounds that each step needs (× if none will do)", loc="left")
        fit.set_xlabel("seconds")
        fit.axhline(1, color=_RED, lw=0.8)
        dots = _distinct(times, factors)
        fit.plot(times[dots], factors[dots], ".", ms=3, rasterized=len(dots) > _MOST_AS_VECTORS)
        hopeless = times[_distinct(times, np.where(np.isinf(factors), 1.0, np.nan))]
        fit.plot(hopeless, np.ones(len(hopeless)), "x", color=_RED)
        figure.suptitle(problem.name)
        save_figure(figure, path)


def _outline(times: Array, values: Array) -> tuple[Array, Array]:
    """Reduce a long signal to its extremes in each column, so that no peak is lost."""
    if len(times) <= 4 * _COLUMNS:
        return times, values
    _, starts = np.unique(_cells(times, _COLUMNS), return_index=True)
    extremes = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    return np.repeat(times[starts], 2), np.column_stack(extremes).ravel()


def _distinct(times: Array, values: Array) -> Indices:
    """Choose one of the finite values for each spot at which some would be drawn."""
    finite = np.flatnonzero(np.isfinite(values))
    if len(finite) <= _COLUMNS:
        return finite
    spots = _cells(times, _COLUMNS)[finite] * (_ROWS + 1) + _cells(values[finite], _ROWS)
    return finite[np.unique(2 * spots + (values[finite] > 1), return_index=True)[1]]


def _cells(values: Array, count: int) -> Indices:
    return np.asarray((values - values.min()) / (np.ptp(values) or 1.0) * count, dtype=np.int64)
