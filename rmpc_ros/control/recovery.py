"""A way back from beyond a limit that keeps the other limits. It is a best effort, with no promise.

It plans on the nominal plant, and leaves a wide margin for all that is uncertain.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.linalg import solve_triangular

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.equilibria import Rest
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.prediction.riccati import even_weight, stationary
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import soft_names
from rmpc_ros.qp import least_norm

OnBrokenLimit = Literal["recover", "safe_input", "least_excess"]
ON_BROKEN_LIMIT = ("recover", "safe_input", "least_excess")

_MARGIN = 0.3  # of a limit's size, which the plan stays inside a limit on the states
_FADING = 0.7  # in each step, of an excess over that margin which cannot be helped at once
_FEWEST_STEPS, _MOST_INPUTS = 20, 120
_INPUT_WEIGHT, _EXCESS_WEIGHT = 0.1, 1e3  # beside that of the distance from a broken limit


class Recovery:
    """Lets each limit that was broken give way, until a step is certified again."""

    def __init__(self, core: Problem) -> None:
        stage, limits, judge = Stage(core), core.limits, Judge(core)
        (n, m), self._judge, self._rest = stage.B.shape, judge, Rest(core)
        law = stationary(stage, even_weight(stage))
        self._K, self._input_sizes = np.zeros((m, n)) if law is None else law[0], stage.scales.u
        hard = np.array([name not in soft_names(core) for name in limits.names], dtype=bool)
        self._on_states = hard & ~limits.Du.any(axis=1)
        self._rows = np.hstack((limits.C, limits.Du))
        margin = _MARGIN * judge.sizes * self._on_states
        self._lower = np.where(hard, judge.lower + margin, -np.inf)
        self._upper = np.where(hard, judge.upper - margin, np.inf)

        # Each limit's value at each step, as a matrix on the first state's distance from rest and
        # on the scaled moves v, with u = K (x − rest) + v.
        steps = max(min(max(core.horizon, _FEWEST_STEPS), _MOST_INPUTS // m), 2)
        picks = np.eye(n + steps * m)
        x, values = picks[:n], []
        for v in picks[n:].reshape(steps, m, -1):
            u = self._K @ x + self._input_sizes[:, None] * v
            values.append(self._rows @ np.vstack((x, u)))
            x = stage.A @ x + stage.B @ u
        self._of_state, self._of_moves = np.split(np.array(values), [n], axis=2)
        self.reset()

    def reset(self) -> None:
        self._aims = np.full(len(self._rows), np.nan)  # of the limits that give way

    @property
    def under_way(self) -> bool:
        return not np.isnan(self._aims).all()

    def broken(self, x: Array) -> Mask:
        """Mark the sides of the limits on the states that x is beyond."""
        values = np.where(self._on_states, self._rows[:, : len(x)] @ x, np.nan)
        return self._judge.broken(values)

    def input_at(self, x: Array) -> Array | None:
        """Return the next input, or None if no limit has been broken or no plan is found."""
        below, above = self.broken(x).T
        self._aims = np.where(below, self._lower, np.where(above, self._upper, self._aims))
        if not self.under_way:
            return None
        rest, resting_input = self._rest.nearest(x)
        free = self._rows @ np.r_[rest, resting_input] + self._of_state @ (x - rest)
        moves = self._moves(free)
        if moves is None:
            return None
        return resting_input + self._K @ (x - rest) + self._input_sizes * moves[: len(self._K)]

    def _moves(self, free: Array) -> Array | None:
        """Head for the aims, within the other limits. `free` has their values without any move."""
        sizes, aimed = self._judge.sizes, ~np.isnan(self._aims)
        (steps, count, width), slopes = self._of_moves.shape, self._of_moves / sizes[:, None]

        # The cost of the moves is ‖y‖², where moves = best + root⁻¹ y.
        pull = slopes[:, aimed].reshape(-1, width)
        distance = ((self._aims - free) / sizes)[:, aimed].ravel()
        shrink = max(np.abs(distance).max(), 1.0)  # so that a far start pulls no harder
        curvature = pull.T @ pull + _INPUT_WEIGHT * np.eye(width)
        best = np.linalg.solve(curvature, pull.T @ distance / shrink)
        unroot = solve_triangular(np.linalg.cholesky(curvature).T, np.eye(width))

        # Each other limit has one variable for its excess, at a far higher cost.
        values = free / sizes + slopes @ best
        excess = _FADING ** np.arange(steps)[:, None, None] * np.eye(count) / _EXCESS_WEIGHT
        rows, room = [], []
        for sign, bound in ((1.0, self._upper), (-1.0, self._lower)):
            kept = np.isfinite(bound) & ~aimed & slopes.any(axis=2)
            rows.append(np.concatenate((sign * slopes @ unroot, -excess), axis=2)[kept])
            room.append((sign * (bound / sizes - values))[kept])
        y = least_norm(np.vstack(rows), np.concatenate(room)).x
        return None if y is None else best + unroot @ y[:width]
