"""The range of each state and input that the hard limits imply."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array

_SOLVER_ROOM = 1e-6  # of a bound's size, for the tolerance of a linear program


def implied_bounds(
    rows: Array, lower: Array, upper: Array, wanted: list[int]
) -> tuple[Array, Array]:
    """Return a box about all z with lower ≤ rows · z ≤ upper. An absent side is infinite.

    A limit on one signal counts directly. Limits on several count only for a `wanted` signal that
    would otherwise lack a side.
    """
    low, high = np.full(rows.shape[1], -np.inf), np.full(rows.shape[1], np.inf)
    single = np.count_nonzero(rows, axis=1) == 1
    for row, *sides in zip(rows[single], lower[single], upper[single]):
        (i,) = np.flatnonzero(row)
        least, most = sorted(side / row[i] for side in sides)
        low[i], high[i] = max(low[i], least), min(high[i], most)
    for k in (k for k in wanted if rows[~single, k].any()):
        unit = np.eye(len(low))[k]
        low[k] = low[k] if np.isfinite(low[k]) else _least(unit, rows, lower, upper)
        high[k] = high[k] if np.isfinite(high[k]) else -_least(-unit, rows, lower, upper)
    return low, high


def _least(direction: Array, rows: Array, lower: Array, upper: Array) -> float:
    from scipy.optimize import linprog  # slow to import

    sides, room = np.vstack((rows, -rows)), np.concatenate((upper, -lower))
    finite = np.isfinite(room)
    result = linprog(direction, sides[finite], room[finite], bounds=(None, None))
    if result.status != 0:
        return -np.inf
    return float(f"{result.fun - 2 * _SOLVER_ROOM * abs(result.fun):.7g}")  # the same anywhere
