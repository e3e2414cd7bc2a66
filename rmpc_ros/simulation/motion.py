"""One sample of the plant as the user stated it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.problem.equations import Equations, MotionError
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.truth import Truth


def true_step(
    problem: Problem, truth: Truth, values: Mapping[str, float], x: Array, u: Array, w: Array
) -> Array:
    """The next state, with u, w and the parameters' `values` held over the sample.

    x and u are absolute, as the formulas take them; the matrices act on deviations.
    """
    if not truth.dynamics:
        point = features_of(problem)
        return point.state + truth.step_at(values) @ np.r_[x - point.state, u - point.input, w]
    equations = Equations(problem.states, problem.inputs, truth.dynamics, truth.hold is not None)
    push = truth.stated_at(values)[:, len(x) + len(u) :] @ w if w.any() else np.zeros(len(x))
    try:
        return equations.step(x, u, values, push, truth.hold or 0.0)
    except MotionError as error:
        cause = f"{error}, from the state {x.tolist()} with the input {u.tolist()}"
        section = "model" if truth.simulates_its_model else "simulation"
        raise ProblemError(cause, problem.source, key=f"{section}.dynamics") from None
