"""One sample of the plant as the user stated it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem, ProblemError
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.formulas import value_of
from rmpc_ros.problem.truth import Truth

_EVALUATIONS = 50_000  # of the formulas in one sample


def true_step(
    problem: Problem, truth: Truth, values: Mapping[str, float], x: Array, u: Array, w: Array
) -> Array:
    """The next state, with u, w and the parameters' `values` held over the sample.

    x and u are absolute, as the formulas take them; the matrices act on deviations.
    """
    if not truth.dynamics:
        point = features_of(problem)
        return point.state + truth.step_at(values) @ np.r_[x - point.state, u - point.input, w]
    known = {**values, **dict(zip(problem.inputs, u.tolist()))}
    pushed = truth.stated_at(values)[:, len(x) + len(u) :] @ w
    evaluations = 0

    def fault(cause: str) -> ProblemError:
        cause = f"{cause}, from the state {x.tolist()} with the input {u.tolist()}"
        return ProblemError(cause, problem.source, key="simulation.dynamics")

    def formulas(_: float, state: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        if evaluations > _EVALUATIONS:
            raise fault("the motion is too abrupt to integrate")
        known.update(zip(problem.states, state.tolist()))
        try:
            result = np.array([value_of(tree, known) for tree in truth.dynamics]) + pushed
        except (ArithmeticError, ValueError) as error:
            raise fault(f"a formula has no value ({error})") from None
        if not np.isfinite(result).all():
            raise fault("a formula has no finite value")
        return result

    if truth.hold is None:
        return formulas(0.0, x)
    from scipy.integrate import solve_ivp  # slow to import

    solution = solve_ivp(formulas, (0, truth.hold), x, method="LSODA", rtol=1e-10, atol=1e-13)
    if not solution.success:
        raise fault(f"the integration failed ({solution.message})")
    return np.array(solution.y[:, -1])
