"""A picture of a recorded run, and of how well each transition fits."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.recordings.track import Sample
from rmpc_ros.simulation.plots import STYLE, save_figure

_RED = "#D55E00"


def plot_replay(
    problem: Problem, samples: Sequence[Sample], times: Array, factors: Array, path: str
) -> None:
    names, limits = problem.states + problem.inputs, problem.limits
    signals = np.array([np.r_[sample.x, sample.u] for sample in samples]).T
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(9, 1.5 * len(names) + 2), layout="constrained")
        *panels, fit = figure.subplots(len(names) + 1, sharex=True)
        for axes, name, values in zip(panels, names, signals):
            axes.set_title(name, loc="left")
            axes.plot(
                times, values, drawstyle="steps-post" if name in problem.inputs else "default"
            )
            if name in limits.names:
                row = limits.names.index(name)
                for side in filter(np.isfinite, (limits.lower[0, row], limits.upper[0, row])):
                    axes.axhline(side, color=_RED, lw=0.8)
        fit.set_title("factor on the bounds that each step needs (× if none will do)", loc="left")
        fit.set_xlabel("seconds")
        fit.axhline(1, color=_RED, lw=0.8)
        fit.plot(times, np.where(np.isfinite(factors), factors, np.nan), ".", ms=3)
        hopeless = times[np.isinf(factors)]
        fit.plot(hopeless, np.ones(len(hopeless)), "x", color=_RED)
        figure.suptitle(problem.name)
        save_figure(figure, path)
