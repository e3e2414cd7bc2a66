"""The limits as one-sided rows: one for each finite side of each limit at each step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.prediction.scaling import Scales
from rmpc_ros.problem.core import soft_names
from rmpc_ros.problem.model import Problem

# A measured state may lie this far beyond a limit, in units of the limit's scale, by rounding.
ON_THE_LIMIT = 1e-9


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


def sides_of(problem: Problem, scales: Scales, for_all_time: bool) -> list[Side]:
    """List the rows of steps 0 … N in order. Step N has the final limits.

    A plan that must outlive its solver, as one `for_all_time` must, meets at step k the limits of
    every earlier step as well.
    """
    N, soft, sides = problem.horizon, soft_names(problem), []
    for limits, steps in ((problem.limits, range(N)), (problem.final_limits, [N])):
        lower, upper, scale = limits.lower, limits.upper, scales.of_rows(limits).tolist()
        if for_all_time:
            lower, upper = np.maximum.accumulate(lower), np.minimum.accumulate(upper)
        for index, step in enumerate(steps):
            for limit, name in enumerate(limits.names):
                for word, sign, bounds in (("max", 1, upper), ("min", -1, lower)):
                    bound, size = float(bounds[index, limit]), scale[index][limit]
                    if np.isfinite(bound):
                        sides.append(
                            Side(f"{name}.{word}", step, limit, sign, bound, size, name in soft)
                        )
    return sides
