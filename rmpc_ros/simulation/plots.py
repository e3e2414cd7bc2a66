"""A picture of a closed-loop run."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from numpy.typing import ArrayLike

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import Values
from rmpc_ros.files import write_atomically
from rmpc_ros.prediction.step import Prediction
from rmpc_ros.problem import Problem
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.names import names_of
from rmpc_ros.simulation.run import adapted_parameters, input_changes, outputs_along

Ranges = Mapping[str, tuple[float, float]]
FORMATS = ("png", "pdf", "svg")
_BLUE, _GREEN, _AMBER, _RED, _GREY = "#0072B2", "#009E73", "#E69F00", "#D55E00", "#444444"
_RUNGS = {
    "ce_rmpc": _BLUE,
    "nl_rmpc": _BLUE,
    "fixed_gain": _GREEN,
    "previous_plan": _AMBER,
    "table": _AMBER,
    "terminal": _AMBER,
    "best_effort": _RED,
}
STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 9}
_MOST_TUBES = 40
_LEGEND_INCHES = 0.38


def plot_format(path: str | os.PathLike[str]) -> str:
    """The image format that a file name asks for, or ValueError."""
    suffix = Path(path).suffix.lower().lstrip(".") or "png"
    if suffix not in FORMATS:
        raise ValueError(f"{path}: expected a name that ends in .png, .pdf or .svg")
    return suffix


def plot_run(
    problem: Problem,
    path: str | os.PathLike[str],
    *,
    times: ArrayLike,
    states: ArrayLike,
    inputs: ArrayLike,
    sources: Sequence[str],
    solve_times: ArrayLike,
    references: Values | None = None,
    predictions: Sequence[Prediction | None] | None = None,
    limit_values: ArrayLike | None = None,
    ranges: Sequence[Ranges] | None = None,
    true_parameters: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Save the states, outputs, inputs and linear limits, and each step's rung and solve time.

    Every argument has one entry for each of `times`, in seconds; `states` and `limit_values` may
    have one more, and `references` may be a single state. It may also be a mapping from states and
    outputs to a value or a series, which is NaN where they are free. Without `limit_values`,
    outputs and linear limits are drawn for the nominal plant. With each step's `ranges`, every
    parameter that is learnt or measured gets a panel, which also shows its `true_parameters`.
    """
    plot_format(path)
    t = np.asarray(times, dtype=float).ravel()
    if not len(t) or len(sources) != len(t):
        raise ValueError(f"expected one source for each of at least one time, found {len(sources)}")
    n, limits = len(problem.states), problem.limits
    x = _series(states, len(t), n, "states")
    u = _series(inputs, len(t), len(problem.inputs), "inputs")[: len(t)]
    solves = _series(solve_times, len(t), 1, "solve_times")[: len(t), 0]
    values = x[: len(t)] @ limits.C.T + u @ limits.Du.T
    if limit_values is not None:
        values = _series(limit_values, len(t), len(limits.names), "limit_values")
    outputs, asked = names_of(problem).outputs, _asked(problem, references, len(t))
    y = outputs_along(problem, x, u, None if limit_values is None else values)
    boxed = problem.states + problem.inputs + outputs.names
    linear = [name for name in limits.names if name not in boxed]
    edges = np.append(t, t[-1] + problem.sample_time)
    features = features_of(problem)
    rates = np.column_stack((features.rate_min, features.rate_max))
    rated = np.flatnonzero(np.isfinite(rates).any(axis=1))
    adapted = adapted_parameters(problem) if ranges else ()

    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure, panels = _grid(len(boxed) + len(rated) + len(linear) + len(adapted) + 2)
        remaining = iter(panels)
        for i, (name, axes) in enumerate(zip(problem.states, remaining)):
            _draw_tubes(axes, t, problem.sample_time, predictions or [], i)
            _draw_reference(axes, edges, asked.get(name))
            _draw_signal(axes, problem, name, edges, x[:, i], held=False)
        for i, (name, axes) in enumerate(zip(outputs.names, remaining)):
            _draw_reference(axes, edges, asked.get(name))
            held, offset = not outputs.C[i].any(), outputs.offset[i]
            _draw_signal(axes, problem, name, edges, y[:, i], held, offset)
        for i, (name, axes) in enumerate(zip(problem.inputs, remaining)):
            _draw_signal(axes, problem, name, edges, u[:, i], held=True)
        for i, axes in zip(rated.tolist(), remaining):
            name, changes = f"{problem.inputs[i]}.rate", input_changes(problem, u)[:, i]
            _draw_signal(axes, problem, name, edges, changes, held=True)
            _draw_limits(axes, t, changes, *rates[i])
        for name, axes in zip(linear, remaining):
            row = values[:, limits.names.index(name)]
            _draw_signal(axes, problem, name, edges, row, held=False)
        for name, axes in zip(adapted, remaining):
            draw_ranges(axes, t, ranges or (), name, (true_parameters or {}).get(name))
        _draw_rungs(next(remaining), t, [str(source) for source in sources])
        _draw_solve_times(next(remaining), t, solves, problem.sample_time)
        _caption(figure, panels, problem.name)
        save_figure(figure, path)


def draw_ranges(
    axes: Axes,
    times: ArrayLike,
    ranges: Sequence[Ranges],
    name: str,
    true_values: ArrayLike | None = None,
) -> None:
    """Draw the range in force of one parameter, from a mapping like `Step.ranges` for each time.

    A mapping without the name leaves a gap. `true_values` is one number, or one for each time.
    """
    t = np.asarray(times, dtype=float).ravel()
    if len(ranges) != len(t):
        raise ValueError(f"ranges: expected one for each of {len(t)} times, found {len(ranges)}")
    low, high = np.reshape([each.get(name, (np.nan, np.nan)) for each in ranges], (-1, 2)).T
    axes.set_title(f"range of {name}", loc="left", fontsize=10, parse_math=False)
    axes.fill_between(t, low, high, step="post", color=_BLUE, alpha=0.3, label="range in force")
    if true_values is not None:
        values = np.full(len(t), true_values) if np.ndim(true_values) == 0 else true_values
        values = _series(values, len(t), 1, f"the true values of {name}")[: len(t), 0]
        axes.step(t, values, where="post", color=_GREY, lw=1.3, label="true value")


def legend_below(figure: Figure, handles: Sequence[Artist]) -> None:
    """Put a legend of one row under the panels, which make room for it.

    matplotlib does that by itself only from 3.7 on, and Ubuntu 24.04 has 3.6.
    """
    strip = _LEGEND_INCHES / figure.get_figheight()
    figure.set_layout_engine(ConstrainedLayoutEngine(rect=(0, strip, 1, 1 - strip)))
    figure.legend(handles=handles, loc="lower center", ncols=len(handles))


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=plot_format(path), dpi=110)
    write_atomically(path, image.getvalue())


def _series(data: ArrayLike, steps: int, width: int, what: str) -> Array:
    series = np.asarray(data, dtype=float)
    series = series[:, None] if series.ndim == 1 else series
    if series.shape not in ((steps, width), (steps + 1, width)):
        raise ValueError(f"{what}: expected {steps} × {width} values, found {series.shape}")
    return np.where(np.abs(series) < 1e300, series, np.nan)  # beyond that, axis ranges overflow


def _asked(problem: Problem, references: Values | None, steps: int) -> dict[str, Array]:
    """Return the reference of each state or output that has one."""
    if references is None:
        return {}
    if not isinstance(references, Mapping):
        r, n = np.asarray(references, dtype=float), len(problem.states)
        r = np.tile(r, (steps, 1)) if r.shape == (n,) else _series(r, steps, n, "references")
        return dict(zip(problem.states, r.T))
    known, asked = names_of(problem).measures, {}
    for name, given in references.items():
        if name not in known:
            raise ValueError(f"references: unknown name {quote(name)}; {suggest(name, known)}")
        series = np.full(steps, given) if np.ndim(given) == 0 else given
        asked[name] = _series(series, steps, 1, f"the reference of {name}")[:, 0]
    return asked


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = max(2, math.ceil(math.sqrt(count / 3)))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(5.5 * columns, 1.9 * rows + 0.8), layout="constrained")
    panels: list[Axes] = []
    for index in range(count):
        axes = figure.add_subplot(rows, columns, index + 1, sharex=panels[0] if panels else None)
        axes.grid(alpha=0.25)
        if index >= count - columns:
            axes.set_xlabel("time (s)")
        panels.append(axes)
    return figure, panels


def _draw_reference(axes: Axes, edges: Array, values: Array | None) -> None:
    if values is not None and not np.isnan(values).all():
        axes.step(
            edges[: len(values)], values, "--", where="post", c=_GREY, lw=1, label="reference"
        )


def _draw_signal(
    axes: Axes,
    problem: Problem,
    name: str,
    edges: Array,
    values: Array,
    held: bool,
    offset: float = 0.0,
) -> None:
    """The limits of an output are stored less its `offset`."""
    axes.set_title(name, loc="left", fontsize=10)
    t = edges[: len(values)]
    if held:
        axes.step(edges, np.append(values, values[-1]), where="post", color=_BLUE, lw=1.3)
    else:
        axes.plot(t, values, color=_BLUE, lw=1.3)
    if name in problem.limits.names:
        row = problem.limits.names.index(name)
        low, high = problem.limits.lower[0, row], problem.limits.upper[0, row]
        _draw_limits(axes, t, values, low + offset, high + offset)
        for soft in features_of(problem).soft:
            for side in filter(np.isfinite, (soft.lower[0], soft.upper[0]) * (soft.row == row)):
                axes.axhline(side + offset, color=_AMBER, ls="--", lw=1, label="soft limit")


def _draw_limits(axes: Axes, t: Array, values: Array, low: float, high: float) -> None:
    for side in filter(np.isfinite, (low, high)):
        axes.axhline(side, color=_RED, lw=1, label="limit")
    beyond = np.maximum(low - values, values - high) > 1e-9 * np.abs(values)
    if beyond.any():
        axes.plot(t[beyond], values[beyond], "x", color=_RED, ms=4, label="violation")


def _draw_tubes(
    axes: Axes, t: Array, sample_time: float, predictions: Sequence[Prediction | None], state: int
) -> None:
    free_from = -np.inf  # tubes that overlap cannot be told apart
    for start, prediction in zip(t, predictions):
        if prediction is not None and start >= free_from:
            ahead = start + sample_time * np.arange(len(prediction.lower))
            lower, upper = prediction.lower[:, state], prediction.upper[:, state]
            axes.fill_between(
                ahead, lower, upper, color=_GREEN, alpha=0.3, lw=0.5, label="predicted worst case"
            )
            free_from = max(ahead[-1] - sample_time / 2, start + (t[-1] - t[0]) / _MOST_TUBES)


def _draw_rungs(axes: Axes, t: Array, sources: list[str]) -> None:
    rungs = [rung for rung in dict.fromkeys([*_RUNGS, *sources]) if rung in sources]
    for level, rung in enumerate(rungs):
        when = t[np.array(sources) == rung]
        axes.plot(when, np.full(len(when), level), "|", ms=9, mew=1.5, c=_RUNGS.get(rung, _GREY))
    labels = [f"{rung}\n{sources.count(rung) / len(sources):.1%}" for rung in rungs]
    axes.set_yticks(range(len(rungs)), labels)
    axes.set_ylim(len(rungs) - 0.4, -0.6)
    axes.set_title("rung", loc="left", fontsize=10)


def _draw_solve_times(axes: Axes, t: Array, seconds: Array, sample_time: float) -> None:
    axes.plot(t, 1e3 * seconds, ".", ms=3, color=_BLUE)
    if (seconds > sample_time / 10).any():
        axes.axhline(1e3 * sample_time, color=_GREY, ls=":", label="sample time")
    axes.set_ylim(bottom=0)
    axes.set_title("solve time (ms)", loc="left", fontsize=10)


def _caption(figure: Figure, panels: list[Axes], title: str) -> None:
    figure.suptitle(title, fontsize=12)
    keys = {
        label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels())
    }
    if keys:
        legend_below(figure, list(keys.values()))
