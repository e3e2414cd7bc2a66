"""Whether the stated uncertainty and disturbance explain a measured transition."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.qp import least_norm

# In root mean square, the states may be off by this share of their typical size plus their
# value. It covers float32.
TOLERANCE = 1e-6
_ROUNDS = 200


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
        self._magnitudes = np.abs(stage.A), np.abs(stage.B)
        self._largest_offset = stage.offset.max(axis=0)
        self._Bp_of_scalar, self._Bp_of_full = (
            self._Bp[:, self._scalar_p],
            self._Bp[:, ~self._scalar_p],
        )
        self._box = np.vstack((np.eye(len(owner)), -np.eye(len(owner))))

    def _generators(self, x: Array, u: Array, step: int | None) -> Array:
        stage = self._stage
        offset = self._largest_offset if step is None else stage.offset[step]
        q = stage.Cq @ x + stage.Dqu @ u + offset
        lines = (self._Bp_of_scalar * q[self._scalar_q]) @ self._scalar
        if not self._Bp_of_full.size:
            return lines  # type: ignore[no-any-return]
        balls = self._Bp_of_full * np.sqrt(self._same_ball @ q**2)
        return np.concatenate((lines, balls), axis=1)

    def _sizes(self, coefficients: Array) -> Array:
        return np.sqrt(self._member @ coefficients**2)  # type: ignore[no-any-return]

    def _normalised(
        self, x: Array, u: Array, following: Array, step: int | None
    ) -> tuple[Array, Array]:
        """Return the generators and the residual, in units of the tolerance."""
        stage, (A_size, B_size) = self._stage, self._magnitudes
        size = np.abs(following) + A_size @ np.abs(x) + B_size @ np.abs(u)
        tolerance = TOLERANCE * (1 + size / stage.scales.x)
        residual = (following - stage.A @ x - stage.B @ u) / stage.scales.x
        return self._generators(x, u, step) / tolerance[:, None], residual / tolerance

    def explains(self, x: Array, u: Array, following: Array, step: int | None = None) -> bool:
        """Return whether `following` can follow (x, u) under the bounds of a step of the horizon.

        With no step, the largest disturbance bound applies.
        """
        G, residual = self._normalised(x, u, following, step)
        return self._guess_explains(G, residual) or self._separator(G, residual) is None

    def _guess_explains(self, G: Array, residual: Array) -> bool:
        """Try the smallest coefficients that fit each state within its tolerance. It is quick."""
        if not G.size:
            return False
        rows = np.concatenate((G, -G, self._box))
        room = np.concatenate((0.99 + residual, 0.99 - residual, np.ones(len(self._box))))
        guess = least_norm(rows, room).x
        if guess is None:
            return False
        error = G @ (guess / np.maximum(self._sizes(guess) @ self._member, 1.0)) - residual
        return bool(error @ error <= len(residual))

    def growth(self, x: Array, u: Array, following: Array) -> float:
        """Return the least factor on all bounds that explains a transition, or infinity."""
        (G, residual), factor = self._normalised(x, u, following, None), 0.0
        for _ in range(_ROUNDS):
            direction = self._separator(factor * G, residual)
            if direction is None:
                break
            reach = self._sizes(direction @ G).sum()
            if reach <= 1e-9 * np.abs(G).sum():
                return np.inf
            factor = max(float(direction @ residual - 0.5) / reach, factor * (1 + 1e-7))
        return factor

    def _separator(self, G: Array, residual: Array) -> Array | None:
        """Return None if some admissible G c is within √n of the residual, or else the way there.

        This is Wolfe's algorithm for the point of a convex set that is nearest to the origin.
        """
        allowed = float(len(residual))
        points, weights = -residual[None], np.ones(1)
        for _ in range(_ROUNDS):
            nearest = weights @ points
            squared = nearest @ nearest
            if squared <= allowed:
                return None
            pull = -nearest @ G
            corner = G @ (pull / np.maximum(self._sizes(pull) @ self._member, 1e-300)) - residual
            if corner @ nearest > 0.999 * squared:  # no point of the set is much nearer
                break
            points, weights = _nearest_in_hull(np.vstack((points, corner)), np.append(weights, 0))
        return -nearest / np.sqrt(squared)  # type: ignore[no-any-return]


def _nearest_in_hull(points: Array, weights: Array) -> tuple[Array, Array]:
    """Move convex `weights` to the hull's point nearest the origin, dropping unused points."""
    while True:
        rest = np.linalg.lstsq((points[1:] - points[0]).T, -points[0], rcond=None)[0]
        best = np.r_[1 - rest.sum(), rest]
        outside = np.flatnonzero(best < 0)
        if not len(outside):
            return points, best
        shares = weights[outside] / (weights[outside] - best[outside])
        weights = weights + shares.min() * (best - weights)
        kept = np.arange(len(points)) != outside[shares.argmin()]
        points, weights = points[kept], np.maximum(weights[kept], 0)
