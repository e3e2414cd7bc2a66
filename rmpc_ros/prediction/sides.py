"""The limits as one-sided rows: one for each finite side of each limit at each step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.scaling import Scales
from rmpc_ros.problem.definition import Limits, Problem
from rmpc_ros.problem.enclosing.core import soft_names
from rmpc_ros.problem.sizing import distant_sides

# A measured state may lie this far beyond a limit, in units of the limit's scale, by arithmetic.
ON_THE_LIMIT = 1e-9
# A state of typical size that is rounded to float32 errs by at most this share of that size.
FLOAT32 = 6e-8
MEASURED = 2 * FLOAT32  # what that adds to one step, whose state is rounded at both ends


@dataclass(frozen=True)
class Side:
    """sign · f ≤ sign · bound, where f is row `limit` of the limits that apply at `step`."""

    name: str  # such as "force.max"
    step: int
    limit: int
    sign: int
    bound: float
    scale: float  # a typical size, by which the row's slack is divided
    soft: bool
    distant: bool  # see `sizing.distant_sides`


def sides_of(problem: Problem, scales: Scales, for_all_time: bool) -> list[Side]:
    """List the rows of steps 0 … N in order. Step N has the final limits.

    The limits of step 0 are those in force at every tick. So the next state must meet them too,
    and a plan `for_all_time` meets at step k the limits of every earlier step.
    """
    N, soft, sides = problem.horizon, soft_names(problem), []
    for limits, steps in ((problem.limits, range(N)), (problem.final_limits, range(N, N + 1))):
        scale = scales.of_rows(limits).tolist()
        if for_all_time:
            lower, upper = np.maximum.accumulate(limits.lower), np.minimum.accumulate(limits.upper)
            limits = replace(limits, lower=lower, upper=upper)
        elif 1 in steps and not scales.first_format:
            limits = _as_tight_as_now(problem, limits, steps.index(1))
        far_below, far_above = distant_sides(scales, limits)
        ends = ("max", 1, limits.upper, far_above), ("min", -1, limits.lower, far_below)
        for index, step in enumerate(steps):
            for limit, name in enumerate(limits.names):
                for word, sign, bounds, far in ends:
                    bound, size = float(bounds[index, limit]), scale[index][limit]
                    if np.isfinite(bound):
                        kind = name in soft, bool(far[index, limit])
                        sides.append(Side(f"{name}.{word}", step, limit, sign, bound, size, *kind))
    return sides


def _bounds_now(problem: Problem, limits: Limits) -> tuple[Array, Array]:
    """Return the lower and upper bounds of step 0 for the hard rows of `limits`, by their names."""
    now, soft = problem.limits, soft_names(problem)
    stated = dict(zip(now.names, zip(now.lower[0], now.upper[0])))
    free = (-np.inf, np.inf)
    bounds = [free if name in soft else stated.get(name, free) for name in limits.names]
    lower, upper = np.array(bounds).reshape(-1, 2).T
    return lower, upper


def _as_tight_as_now(problem: Problem, limits: Limits, index: int) -> Limits:
    """Narrow one step of `limits` to those of step 0, in the rows that its input cannot change."""
    lower, upper, fixed = limits.lower.copy(), limits.upper.copy(), ~limits.Du.any(axis=1)
    lower_now, upper_now = _bounds_now(problem, limits)
    lower[index, fixed] = np.maximum(lower[index], lower_now)[fixed]
    upper[index, fixed] = np.minimum(upper[index], upper_now)[fixed]
    return replace(limits, lower=lower, upper=upper)


def covered_steps(problem: Problem) -> int:
    """Return how many inputs of a plan with no terminal set may be applied, one after another.

    That is the horizon, unless a later step has a wider limit or a milder disturbance than the
    present. When such a step comes, the plan was made for less than then applies.
    """
    N, limits, bound = problem.horizon, problem.limits, problem.model.bound

    def wider(limits: Limits) -> Array:
        lower, upper = _bounds_now(problem, limits)
        return np.asarray((limits.lower < lower) | (limits.upper > upper))

    milder = (bound < np.maximum.accumulate(bound)).any(axis=1)
    wider_now = wider(limits).any(axis=1)
    on_next_state = wider(limits)[1:, ~limits.Du.any(axis=1)].any(axis=1)
    wider_next = np.r_[on_next_state, wider(problem.final_limits).any()]
    unfit = np.flatnonzero((milder | wider_now | wider_next)[1:])
    return 1 + int(unfit[0]) if len(unfit) else N
