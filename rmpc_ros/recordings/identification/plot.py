"""A picture of a fit: the recording, what the model leaves of it, and the bounds around that."""

from __future__ import annotations

import os

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.recordings.identification.findings import Findings
from rmpc_ros.recordings.identification.transitions import Transitions
from rmpc_ros.simulation.plots import STYLE, save_figure

_FITTED, _HELD_BACK, _BOUND = "#0072B2", "#E69F00", "#D55E00"
_MOST_POINTS, _MOST_ROWS = 4000, 16


def plot_fit(
    findings: Findings,
    problem: Problem,
    widening: float,
    fitted: Transitions,
    held_back: Transitions,
    path: str | os.PathLike[str],
) -> None:
    """Draw each signal beside its residual, and the residuals of two states against each other."""
    starts = np.union1d(_thinned(fitted).starts, _thinned(held_back).starts)
    starts = np.union1d(starts, findings.bounds.hardest.starts)
    steps, estimate = Transitions(fitted.log, starts, fitted.depth), findings.fit.estimate.bare
    times, held = steps.log.times[starts], np.isin(starts, held_back.starts)
    residuals = estimate.residuals(steps)
    middle, generators = _sets(findings, steps, residuals, widening)
    states, inputs = problem.states[:_MOST_ROWS], problem.inputs[:_MOST_ROWS]
    signals = np.c_[steps.x[:, : len(states)], steps.input(0)]

    def points(axes: Axes, across: Array, up: Array) -> None:
        axes.plot(across[~held], up[~held], ".", ms=1.5, c=_FITTED, label="fitted")
        axes.plot(across[held], up[held], ".", ms=1.5, c=_HELD_BACK, label="held back")

    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        rows = len(states) + max(len(inputs), 2)
        figure = Figure(figsize=(12, 1.6 * rows + 1), layout="constrained")
        grid = figure.add_gridspec(rows, 2)
        for row, (name, values) in enumerate(zip(states + inputs, signals.T)):
            axes = figure.add_subplot(grid[row, 0])
            axes.set_title(name, loc="left")
            axes.plot(times, values, c="0.8", lw=0.5)
            points(axes, times, values)
            _draw_limits(axes, problem, name, np.ptp(values))
        axes.set_xlabel("seconds")
        for row, name in enumerate(states):
            axes, reach = figure.add_subplot(grid[row, 1]), np.abs(generators[:, row]).sum(axis=1)
            axes.set_title(f"{name}: measured less predicted, after one step", loc="left")
            low, high = middle[:, row] - reach, middle[:, row] + reach
            axes.fill_between(times, low, high, color=_BOUND, alpha=0.2, lw=0, label="bounds")
            points(axes, times, residuals[:, row])
        axes.set_xlabel("seconds")
        labels = axes.get_legend_handles_labels()
        figure.legend(*labels, loc="upper left", ncol=3, markerscale=6, frameon=False)

        axes = figure.add_subplot(grid[len(states) :, 1])
        if len(states) == 1:
            axes.set_title("the residual against the state", loc="left")
            points(axes, steps.x[:, 0], residuals[:, 0])
        else:
            pair = _most_related(residuals[:, : len(states)])
            axes.set_title("two residuals, and their widest bounds", loc="left")
            axes.set(xlabel=states[pair[0]], ylabel=states[pair[1]])
            points(axes, *residuals[:, pair].T)
            axes.locator_params(nbins=5)
            axes.plot(*_outline(middle[:, pair], generators[:, pair]), c=_BOUND, lw=1)
        figure.suptitle(problem.name)
        save_figure(figure, path)


def _thinned(steps: Transitions) -> Transitions:
    return steps[:: len(steps.log.times) // _MOST_POINTS + 1]


def _sets(
    findings: Findings, steps: Transitions, residuals: Array, widening: float
) -> tuple[Array, Array]:
    """Return the middle and the generators of the set that each residual may lie in."""
    middle, generators = np.zeros(residuals.shape), []
    for part in findings.bounds.parts:
        effect = np.broadcast_to(part.effect_on(steps, residuals), residuals.shape)
        below, above = findings.widened(part, widening)
        middle += effect * (above - below) / 2
        generators.append(effect * (above + below) / 2)
    return middle, np.stack(generators, axis=2)


def _most_related(residuals: Array) -> list[int]:
    unit = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
    rows, columns = np.triu_indices(len(unit.T), 1)
    best = np.abs(unit.T @ unit)[rows, columns].argmax()
    return [rows[best], columns[best]]


def _outline(middles: Array, generators: Array) -> Array:
    """Return the corners of the widest of some sets in a plane."""
    widths = np.abs(generators).sum(axis=2)
    widest = (widths / widths.max(axis=0)).sum(axis=1).argmax()
    sides = generators[widest] * np.where(generators[widest, 1] < 0, -1, 1)
    sides = sides[:, np.argsort(np.arctan2(np.abs(sides[1]), sides[0]))]
    walk = np.cumsum(np.c_[np.zeros(2), 2 * sides, -2 * sides], axis=1)
    return np.asarray(walk + (middles[widest] - sides.sum(axis=1))[:, None])


def _draw_limits(axes: Axes, problem: Problem, name: str, extent: float) -> None:
    """Draw the limits of a signal, unless they are so far off that it would vanish."""
    limits, middle = problem.limits, np.mean(axes.get_ylim())
    for row in np.flatnonzero(np.array(limits.names) == name) if limits.names else ():
        for side in (limits.lower[0, row], limits.upper[0, row]):
            if abs(side - middle) <= 20 * extent:
                axes.axhline(side, color=_BOUND, lw=0.8)
