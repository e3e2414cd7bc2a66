"""The typical sizes in which a table of format 1 holds its gains and its certificates.

Such a table does not store them, so this rule must never change.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Limits, Problem, Sizes


def _from_limits(limits: Limits) -> tuple[Array, Array]:
    """Return the sizes of (x, u) that two-sided and one-sided limits on single entries give."""
    rows = np.hstack((limits.C, limits.Du))
    two_sided, one_sided = np.full(rows.shape[1], np.inf), np.zeros(rows.shape[1])
    for row, lower, upper in zip(rows, limits.lower.T, limits.upper.T, strict=True):
        if np.count_nonzero(row) == 1:
            (i,) = np.flatnonzero(row)
            half = ((upper - lower) / 2).min() / abs(row[i])
            two_sided[i] = min(two_sided[i], half if half > 0 else np.inf)
            sides = np.abs(np.concatenate((lower, upper))) / abs(row[i])
            one_sided[i] = max(one_sided[i], sides[np.isfinite(sides)].max(initial=0))
    return two_sided, one_sided


def first_sizes(problem: Problem) -> Sizes:
    """Take each size from its limits, or else from how far the plant moves in one horizon."""
    model, n = problem.model, len(problem.states)
    two_sided, one_sided = _from_limits(problem.limits)
    limited = np.where(np.isfinite(two_sided), two_sided, one_sided)

    # The summed size of the response to a unit input, and to the disturbance.
    response, drift, power = np.zeros(model.B.shape), np.zeros(n), np.eye(n)
    for _ in range(max(problem.horizon, n)):
        response += np.abs(power @ model.B)
        drift += np.abs(power @ model.Bw) @ model.bound.max(axis=0, initial=0)
        power = model.A @ power
        power /= max(1.0, np.abs(np.linalg.eigvals(power)).max())

    known = limited[:n] > 0
    authority = (response[known] / limited[:n][known, None]).max(axis=0, initial=0)
    u = np.where(limited[n:] > 0, limited[n:], 1 / np.where(authority > 0, authority, 1.0))
    reach = response @ u + drift
    x = np.where(known, limited[:n], reach)
    x = np.where(
        reach > 0, np.clip(x, np.where(np.isfinite(two_sided[:n]), 0, reach / 10), 1e3 * reach), x
    )
    u = np.minimum(u, 1e3 / np.where(authority > 0, authority, 1e-300))
    origin, none = np.zeros((1, n + len(u))), np.zeros(n, bool)
    return Sizes(np.where(x > 0, x, 1.0), u, reach, origin, none, first_format=True)
