"""Whether the stated uncertainty and disturbance explain a measured transition."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.adapting.preview import Feeds
from rmpc_ros.arrays import Array
from rmpc_ros.control.checks.gauge import Bounds, narrowing_bounds
from rmpc_ros.control.checks.rounding import SIX_DIGITS, Rounding
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.qp import least_norm

TOLERANCE = SIX_DIGITS  # of a typical size, which is forgiven on top of each value's own rounding
_GROWTH_ROUNDS, _GROWTH_ACCURACY = 20, 1e-4


class Monitor:
    """Looks for Δ and w with x⁺ − A x − B u = Bp Δ q, to the rounding in root mean square."""

    def __init__(
        self, stage: Stage, origin: Array | None = None, feeds: Feeds | None = None
    ) -> None:
        """`origin` is the operating point (x, u), whose size sets the rounding."""
        self._stage, self._feeds, n = stage, feeds, len(stage.A)
        sizes = np.r_[stage.scales.x, stage.scales.u]
        origin = np.zeros(len(sizes)) if origin is None else origin
        self._rounding = Rounding(np.r_[sizes, sizes[:n]], np.r_[origin, origin[:n]])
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
        # The rounding of (x, u, x⁺), as it shows in the residual.
        nominal = np.abs(np.hstack((stage.A, stage.B)))
        uncertain = (
            np.abs(stage.Bp) @ (of_p[:, None] == of_q) @ np.abs(np.hstack((stage.Cq, stage.Dqu)))
        )
        self._rounding_effect = np.hstack((nominal + uncertain, np.eye(n))) / sizes[:n, None]
        # A disturbance that is admissible at one tick is so at every later one.
        self._offsets = np.maximum.accumulate(stage.offset)
        self._with_rounding = block_diag(self._member, np.ones((1, n)))
        self._Bp_of_scalar, self._Bp_of_full = (
            self._Bp[:, self._scalar_p],
            self._Bp[:, ~self._scalar_p],
        )
        self._box = np.vstack((np.eye(len(owner)), -np.eye(len(owner))))

    def _generators(self, x: Array, u: Array, offset: Array) -> Array:
        stage = self._stage
        q = stage.Cq @ x + stage.Dqu @ u + offset
        lines = (self._Bp_of_scalar * q[self._scalar_q]) @ self._scalar
        if not self._Bp_of_full.size:
            return lines  # type: ignore[no-any-return]
        balls = self._Bp_of_full * np.sqrt(self._same_ball @ q**2)
        return np.concatenate((lines, balls), axis=1)

    def _sizes(self, coefficients: Array) -> Array:
        return np.sqrt(self._member @ coefficients**2)  # type: ignore[no-any-return]

    def _normalised(
        self,
        x: Array,
        u: Array,
        following: Array,
        step: int | None,
        preview: Mapping[str, Array] | None = None,
    ) -> tuple[Array, Array]:
        """Return the generators and the residual, in units of the tolerance."""
        stage = self._stage
        rounding = self._rounding.in_a_transition(np.concatenate((x, u, following)))
        tolerance = TOLERANCE + self._rounding_effect @ rounding
        residual = (following - stage.A @ x - stage.B @ u) / stage.scales.x
        offsets = self._offsets
        if preview and self._feeds and step is not None:
            offsets = self._feeds.tightened(offsets, self._feeds.lengths(preview))
            residual -= self._Bp[:, self._feeds.columns] @ self._feeds.pushes(preview)[0][step]
        offset = offsets[-1 if step is None else step]
        return self._generators(x, u, offset) / tolerance[:, None], residual / tolerance

    def explains(
        self,
        x: Array,
        u: Array,
        following: Array,
        step: int | None = None,
        preview: Mapping[str, Array] | None = None,
    ) -> bool:
        """Return whether `following` can follow (x, u) under the bounds of a step of the horizon.

        With no step, the largest disturbance bound applies. With one, so does the `preview` of the
        plan that it is a step of. False rests on a proof.
        """
        G, residual = self._normalised(x, u, following, step, preview)
        if residual @ residual <= len(residual) or self._guess_explains(G, residual):
            return True
        for bounds in self._gauge(G, residual):
            if bounds.lower > 1 or bounds.upper <= 1 + 1e-9:
                break
        return not bounds.lower > 1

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
        G, residual = self._normalised(x, u, following, None)
        forgiven, factor = np.sqrt(len(residual)), 0.0
        direction = residual
        for _ in range(_GROWTH_ROUNDS):  # each direction proves a factor, and leads to a better one
            length, reach = np.linalg.norm(direction), self._sizes(direction @ G).sum()
            beyond = float(direction @ residual - forgiven * length)
            if beyond <= factor * reach * (1 + _GROWTH_ACCURACY):
                break
            if reach <= 1e-9 * length * np.abs(G).sum():
                return np.inf
            factor = beyond / reach
            for bounds in self._gauge(factor * G, residual):
                if bounds.upper <= bounds.lower * (1 + _GROWTH_ACCURACY):
                    break
            direction = bounds.direction
        return factor

    def _gauge(self, G: Array, residual: Array) -> Iterator[Bounds]:
        """Bound the factor that the generators and the rounding together need for the residual."""
        rounding = np.sqrt(len(residual)) * np.eye(len(residual))
        return narrowing_bounds(np.hstack((G, rounding)), self._with_rounding, residual)
