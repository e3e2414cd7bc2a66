"""The natural size of each state and each limit, so that unlike units can be compared."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import centred, features_of

_OUT_OF_REACH = 1030.0  # typical sizes; a limit so far away only stands for "none"


def state_box(problem: Problem) -> tuple[Array, Array]:
    """The centre and half-width of where each state is meant to be.

    A state's limits say so. A side without one comes from the table's region, or else from the
    size of the start state and the reference.
    """
    sizes = scales_of(problem).x[: len(problem.states)]
    point, problem = features_of(problem).state, centred(problem)
    marks = np.vstack([problem.simulation.initial_state, problem.reference])
    reach = 2 * np.abs(marks).max(axis=0)
    reach = np.where(reach > 0, reach, sizes)
    lower, upper = -reach, reach
    if problem.table is not None:
        ends = np.array([(edges[0], edges[-1]) for edges in problem.table.edges])
        inverse = np.linalg.inv(problem.table.axes)
        centre, reach = inverse @ ends.mean(axis=1), np.abs(inverse) @ np.ptp(ends, axis=1) / 2
        lower, upper = centre - reach, centre + reach
    limits = problem.limits
    lows, highs = limits.lower[0].copy(), limits.upper[0].copy()
    for soft in features_of(problem).soft:
        lows[soft.row], highs[soft.row] = soft.lower[0], soft.upper[0]
    for name, low, high in zip(limits.names, lows, highs):
        if name in problem.states:
            i = problem.states.index(name)
            low = low if low > marks[:, i].min() - _OUT_OF_REACH * sizes[i] else -np.inf
            high = high if high < marks[:, i].max() + _OUT_OF_REACH * sizes[i] else np.inf
            if np.isfinite(low):
                lower[i], upper[i] = low, max(upper[i], low + reach[i])
            if np.isfinite(high):
                upper[i] = high
                lower[i] = low if np.isfinite(low) else min(lower[i], high - reach[i])
    return point + (lower + upper) / 2, (upper - lower) / 2


def limit_scales(problem: Problem) -> Array:
    """The size of each limit row: half its width, or else what its signal typically moves by."""
    return Judge(problem).sizes[: len(problem.limits.names)]
