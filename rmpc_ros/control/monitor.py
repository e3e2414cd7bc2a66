"""Whether the stated uncertainty and disturbance explain a measured transition."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.stage import Stage

# Each state may be off by this share of its typical size plus its value. It covers float32.
TOLERANCE = 1e-6
_CUTS = 40


class Monitor:
    """Looks for Δ and w with x⁺ − A x − B u = Bp Δ q."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._Bp = stage.Bp / stage.scales.x[:, None]
        # A scalar block adds one generator, with a coefficient in [−1, 1]. A full block adds one
        # for each entry of p, and those coefficients lie in the unit ball.
        number = np.arange(len(stage.blocks))
        scalar = np.array([block.kind == "scalar" for block in stage.blocks], dtype=bool)
        of_p = np.repeat(number, [block.rows for block in stage.blocks]).astype(np.int64)
        of_q = np.repeat(number, [block.columns for block in stage.blocks]).astype(np.int64)
        self._scalar_p, self._scalar_q = scalar[of_p], scalar[of_q]
        self._scalar = 1.0 * (of_p[self._scalar_p, None] == number[scalar])
        self._same_ball = 1.0 * (of_p[~self._scalar_p, None] == of_q)
        owner = np.r_[number[scalar], of_p[~self._scalar_p]]
        self._member = 1.0 * (number[:, None] == owner)

    def _generators(self, x: Array, u: Array, step: int | None) -> Array:
        stage = self._stage
        offset = stage.offset.max(axis=0) if step is None else stage.offset[step]
        q = stage.Cq @ x + stage.Dqu @ u + offset
        lines = (self._Bp[:, self._scalar_p] * q[self._scalar_q]) @ self._scalar
        balls = self._Bp[:, ~self._scalar_p] * np.sqrt(self._same_ball @ q**2)
        return np.hstack((lines, balls))

    def _sizes(self, coefficients: Array) -> Array:
        return np.sqrt(self._member @ coefficients**2)  # type: ignore[no-any-return]

    def _normalised(
        self, x: Array, u: Array, following: Array, step: int | None
    ) -> tuple[Array, Array]:
        """Return the generators and the residual, in units of the tolerance."""
        stage = self._stage
        size = np.abs(following) + np.abs(stage.A) @ np.abs(x) + np.abs(stage.B) @ np.abs(u)
        tolerance = TOLERANCE * (1 + size / stage.scales.x)
        residual = (following - stage.A @ x - stage.B @ u) / stage.scales.x
        return self._generators(x, u, step) / tolerance[:, None], residual / tolerance

    def explains(self, x: Array, u: Array, following: Array, step: int | None = None) -> bool:
        """Return whether `following` can follow (x, u) under the bounds of a step of the horizon.

        With no step, the largest disturbance bound applies.
        """
        G, residual = self._normalised(x, u, following, step)
        if (np.abs(residual) <= 1).all():
            return True
        if not G.size:
            return False
        # Most transitions are settled by least squares, one way or the other.
        coefficients = np.linalg.lstsq(G, residual, rcond=1e-10)[0].astype(np.float64)
        if np.linalg.norm(residual - G @ coefficients) > np.sqrt(len(residual)):
            return False
        coefficients /= np.maximum(self._sizes(coefficients), 1) @ self._member
        if (np.abs(residual - G @ coefficients) <= 1).all():
            return True
        return self._least_growth(G, residual) <= 1 + 1e-7

    def growth(self, x: Array, u: Array, following: Array) -> float:
        """Return the least factor on all bounds that explains a transition, or infinity."""
        return self._least_growth(*self._normalised(x, u, following, None))

    def _least_growth(self, G: Array, residual: Array) -> float:
        """Minimise s with |residual − G c| ≤ 1 and each block's ‖c‖ ≤ s, by cutting planes."""
        count = G.shape[1]
        unit = np.maximum(np.abs(G).max(axis=1, initial=0) * 1e-3, 1)
        fit = (
            np.column_stack((np.vstack((G, -G)), np.zeros(2 * len(G)))) / np.tile(unit, 2)[:, None]
        )
        room = np.r_[1 + residual, 1 - residual] / np.tile(unit, 2)
        cuts = np.vstack((np.eye(count), -np.eye(count)))
        for _ in range(_CUTS):
            result = linprog(
                np.r_[np.zeros(count), 1.0],
                np.vstack((fit, np.column_stack((cuts, -np.ones(len(cuts)))))),
                np.r_[room, np.zeros(len(cuts))],
                bounds=[(None, None)] * count + [(0, None)],
            )
            if result.x is None:
                return np.inf
            coefficients, least = result.x[:-1], result.x[-1]
            sizes = self._sizes(coefficients)
            outside = sizes > least + 1e-7 * max(least, 1)
            if not outside.any():
                break
            cuts = np.vstack((cuts, self._member[outside] * coefficients / sizes[outside, None]))
        return float(least)
