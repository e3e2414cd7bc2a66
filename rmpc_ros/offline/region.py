"""The region that a table covers, in the states of the core problem."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.problem import Problem, ProblemError, TableSpec
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.features import centred, features_of


def region_of(problem: Problem) -> TableSpec:
    """Return the stated region about the operating point, with an axis for each past input."""
    features, core, moved = features_of(problem), core_of(problem), centred(problem)
    spec = moved.table or _state_limits(core, problem.states)
    names = tuple(
        f"{name} {'-' if at > 0 else '+'} {abs(at):g}" if at else name
        for name, at in zip(
            spec.names + core.states[len(problem.states) :],
            np.r_[spec.axes @ features.state, np.tile(features.input, features.memory)],
        )
    )
    past = np.tile(np.column_stack((moved.input_min, moved.input_max)), (features.memory, 1))
    if not np.isfinite(past).all():
        cause = "a table under a delay or a rate needs limits on both sides of every input"
        raise ProblemError(cause, problem.source, key="constraints.input")
    axes = block_diag(spec.axes, np.eye(len(past)))
    return TableSpec(axes, names, (*spec.edges, *past), spec.subdivide)


def _state_limits(core: Problem, states: tuple[str, ...]) -> TableSpec:
    limits, edges = core.limits, []
    for state in states:
        row = limits.names.index(state) if state in limits.names else None
        sides = np.array(
            [-np.inf, np.inf] if row is None else [limits.lower[0, row], limits.upper[0, row]]
        )
        if not np.isfinite(sides).all():
            hard = "hard " if core.virtual_inputs else ""
            cause = f"give a region or edges, since {state!r} has no {hard}limit on both sides"
            raise ProblemError(cause, core.source, key="table")
        edges.append(sides)
    return TableSpec(np.eye(len(edges)), states, tuple(edges), subdivide=True)
