"""The limits as the terminal law meets them: at rest, and for all time."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.core import soft_names
from rmpc_ros.problem.model import Problem


class SteadyLimits:
    """The limits that the terminal law must keep, as scaled rows C x + Du u + Dp p ≤ bound.

    A bound that varies along the horizon counts at its tightest. Soft limits do not count.
    """

    def __init__(self, problem: Problem, stage: Stage) -> None:
        tightest: dict[tuple[float, ...], tuple[float, float, str]] = {}
        soft = soft_names(problem)
        for limits in (problem.limits, problem.final_limits):
            rows = np.hstack((limits.C, limits.Du, stage.fold(limits.Dp, limits.Dw)))
            scale = stage.scales.of_rows(limits).min(axis=0, initial=np.inf)
            for i, name in enumerate(limits.names):
                for side, sign, bounds in (("max", 1, limits.upper), ("min", -1, limits.lower)):
                    key, entry = (
                        tuple(sign * rows[i]),
                        ((sign * bounds[:, i]).min(), scale[i], f"{name}.{side}"),
                    )
                    if name not in soft and entry[0] < tightest.get(key, (np.inf,))[0]:
                        tightest[key] = entry
        n, m = stage.B.shape
        scale = np.array([entry[1] for entry in tightest.values()])
        rows = np.array(list(tightest)).reshape(len(scale), n + m + stage.Bp.shape[1])
        self.C, self.Du, self.Dp = np.split(rows / scale[:, None], [n, n + m], axis=1)
        self.bound = np.array([entry[0] for entry in tightest.values()]) / scale
        self.names = tuple(entry[2] for entry in tightest.values())

    def at_equilibria(self, Ex: Array, Eu: Array) -> Array:
        """Return the slacks as a matrix on (1, θ)."""
        return np.column_stack((self.bound, -(self.C @ Ex + self.Du @ Eu)))


def excitation(stage: Stage, Ex: Array, Eu: Array) -> Array:
    """Return q at an equilibrium, as a matrix on (1, θ). The largest disturbance counts."""
    return np.column_stack((stage.offset.max(axis=0), stage.Cq @ Ex + stage.Dqu @ Eu))


def centres(rows: Array) -> list[Array]:
    """Return equilibria with room to every limit: the origin if it has some, and the roomiest.

    `rows` are the slacks as a matrix on (1, θ).
    """
    count = rows.shape[1] - 1
    if rows[:, 0].min(initial=1) >= 0.5:
        return [np.zeros(count)]
    from scipy.optimize import linprog  # 25 MB, which most plants never need

    roomiest = linprog(
        np.r_[np.zeros(count), -1.0],
        np.column_stack((-rows[:, 1:], np.ones(len(rows)))),
        rows[:, 0],
        bounds=[(None, None)] * count + [(None, 1)],
    ).x[:-1]
    candidates = (
        [np.zeros(count), roomiest] if rows[:, 0].min() > 0.05 else [roomiest, roomiest / 3]
    )
    return [theta for theta in candidates if (rows @ np.r_[1.0, theta]).min() > 1e-9]
