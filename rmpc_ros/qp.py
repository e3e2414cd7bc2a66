"""The one quadratic program that the project solves: the shortest vector in a polyhedron."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from rmpc_ros.arrays import Array

try:
    import daqp
except ImportError:  # rosdep cannot install it, so a colcon workspace may lack it
    daqp = None

_TOLERANCE = 1e-10  # by which a row may be exceeded
_DAQP_INFEASIBLE = -1  # its exit flag; the positive ones mean solved


class Status(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NUMERICAL_FAILURE = "numerical failure"


@dataclass(frozen=True, eq=False)
class Solution:
    """`x` is None unless solved. Then x + Aᵀ duals = 0, and no dual is negative."""

    status: Status
    x: Array | None
    duals: Array


def least_norm(A: Array, b: Array, start: Array | None = None) -> Solution:
    """Minimise ‖x‖² subject to A x ≤ b. The duals `start` say which rows are likely to bind."""
    if (b >= 0).all():
        return Solution(Status.SOLVED, np.zeros(A.shape[1]), np.zeros(len(b)))
    if not np.isfinite(b.sum() + A.sum()):
        return Solution(Status.NUMERICAL_FAILURE, None, np.zeros(len(b)))
    if daqp is None:
        return _by_scipy(A, b)
    solution = _by_daqp(A, b, start)
    if solution.x is None and start is not None:  # the rows of a start may have become dependent
        return _by_daqp(A, b, None)
    return solution


def _by_daqp(A: Array, b: Array, start: Array | None) -> Solution:
    count = A.shape[1]
    x, _, flag, info = daqp.solve(
        np.eye(count),
        np.zeros(count),
        np.ascontiguousarray(A),
        np.ascontiguousarray(b),
        dual_start=start,
        primal_tol=_TOLERANCE,
    )
    if flag > 0:
        return Solution(Status.SOLVED, x, np.maximum(info["lam"], 0.0))
    status = Status.INFEASIBLE if flag == _DAQP_INFEASIBLE else Status.NUMERICAL_FAILURE
    return Solution(status, None, np.zeros(len(b)))


def _by_scipy(A: Array, b: Array) -> Solution:
    """Lawson and Hanson's reduction to non-negative least squares, which is slower."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(A, axis=1)
    lengths[lengths == 0] = 1.0
    A, b = A / lengths[:, None], b / lengths
    distance = -b.min()  # to the farthest half-space, which is the unit of x below
    try:
        weights = nnls(np.vstack((A.T, -b / distance)), np.r_[np.zeros(A.shape[1]), 1.0])[0]
    except RuntimeError:
        return Solution(Status.NUMERICAL_FAILURE, None, np.zeros(len(b)))
    gap = 1 + b @ weights / distance
    if gap < 1e-12:
        return Solution(Status.INFEASIBLE, None, np.zeros(len(b)))
    duals = weights * distance / gap
    return Solution(Status.SOLVED, -duals @ A, duals / lengths)
