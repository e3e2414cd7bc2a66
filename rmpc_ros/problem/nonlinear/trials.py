"""Values of the parameters at which the true equations are tried. Nothing here is a proof."""

from __future__ import annotations

from itertools import product

import numpy as np

from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.equations import Nonlinear
from rmpc_ros.problem.formulas import names_in

_MOST_CORNERS = 8


def nonlinear_of(problem: Problem) -> Nonlinear | None:
    """Return what is known of the problem's `model.dynamics`, if it has them."""
    return problem.truth.nonlinear if problem.truth else None


def centres(problem: Problem) -> dict[str, float]:
    return {parameter.name: parameter.centre for parameter in problem.parameters}


def corners(problem: Problem, nonlinear: Nonlinear) -> list[dict[str, float]]:
    """Return the equations' uncertain parameters at their ends, in every way or in a few."""
    used = {name for tree in nonlinear.equations.formulas for name in names_in(tree)}
    ends = {p.name: (p.low, p.high) for p in problem.parameters if p.uncertain and p.name in used}
    if 2 ** len(ends) <= _MOST_CORNERS:
        return [dict(zip(ends, values)) for values in product(*ends.values())]
    sides = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS // 2, len(ends)))
    return [
        {k: ends[k][side] for k, side in zip(ends, row)} for row in np.vstack((sides, 1 - sides))
    ]
