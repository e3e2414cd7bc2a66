"""The natural size of each state and each limit, so that unlike units can be compared."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import centred, features_of


def state_box(problem: Problem) -> tuple[Array, Array]:
    """The centre and half-width of where each state is meant to be.

    A state's limits say so. A side without one comes from the table's region, or else from the
    size of the start state and the reference.
    """
    point, problem = features_of(problem).state, centred(problem)
    marks = np.vstack([problem.simulation.initial_state, problem.reference])
    reach = 2 * np.abs(marks).max(axis=0)
    reach[reach == 0] = 1.0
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
            if np.isfinite(low):
                lower[i], upper[i] = low, max(upper[i], low + reach[i])
            if np.isfinite(high):
                upper[i] = high
                lower[i] = low if np.isfinite(low) else min(lower[i], high - reach[i])
    return point + (lower + upper) / 2, (upper - lower) / 2


def limit_scales(problem: Problem) -> Array:
    """Half the width of each limit row, or for a one-sided row the size of its value."""
    limits = problem.limits
    width = (limits.upper[0] - limits.lower[0]) / 2
    sides = np.abs([limits.lower[0], limits.upper[0]])
    size = np.where(np.isfinite(sides), sides, 0.0).max(axis=0)
    size = np.maximum(size, np.abs(limits.C) @ state_box(problem)[1])
    return np.where(np.isfinite(width), width, np.where(size > 0, size, 1.0))
