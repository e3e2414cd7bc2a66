"""The values of the steady terms that meet many strips together, and a box about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.qp import least_norm

_FAR = 1e3  # half-widths of the box. The point nearest to one so far away is about the farthest.
_YIELDING = (
    1e-5  # by so much a row gives way for each unit of cost, so that there is always a point
)
_ARITHMETIC = 1e-12
_ROWS_FOR_EACH_TERM = 24  # that are kept beside those which decide the box


@dataclass(frozen=True, eq=False)
class Polytope:
    """The τ with rows · τ ≤ bounds and low ≤ τ ≤ high. It is empty if the box is."""

    low: Array
    high: Array
    rows: Array
    bounds: Array
    corners: Array  # the points that were last found to be farthest along each axis

    @classmethod
    def everything(cls, count: int) -> Polytope:
        none, far = np.zeros((0, count)), np.full(count, np.inf)
        return cls(-far, far, none, np.zeros(0), none)

    def cut(self, rows: Array, bounds: Array) -> Polytope:
        """Return this with further rows, and with its box drawn in. Its box must be finite."""
        centre, radius = (self.low + self.high) / 2, (self.high - self.low) / 2
        cutting = rows @ centre + np.abs(rows) @ radius > bounds
        if not cutting.any():
            return self
        corners = self.corners
        rows, bounds = rows[cutting], bounds[cutting]
        is_as_wide = len(corners) and (corners @ rows.T <= bounds).all()
        rows, bounds = np.concatenate((self.rows, rows)), np.concatenate((self.bounds, bounds))
        most = _ROWS_FOR_EACH_TERM * len(centre)
        if is_as_wide and len(rows) <= 2 * most:
            return Polytope(self.low, self.high, rows, bounds, corners)

        sizes = np.maximum(np.abs(rows) @ radius, 1e-300)
        room = bounds - rows @ centre + _ARITHMETIC * (np.abs(rows) @ np.abs(centre))
        reach, points, deciding = _farthest(rows * radius / sizes[:, None], room / sizes)
        high, low = centre + radius * np.array([[1], [-1]]) * reach.reshape(2, -1)
        kept = deciding | (np.arange(len(rows)) >= len(rows) - most)
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        return Polytope(low, high, rows[kept], bounds[kept], centre + radius * points)


def _farthest(A: Array, b: Array) -> tuple[Array, Array, Mask]:
    """Bound ±xᵢ over A x ≤ b and |x| ≤ 1. Return the bounds, points near them, and the rows used.

    For any y ≥ 0,  c · x ≤ y · b + ‖c − Aᵀ y‖₁.  So the solver only proposes y, and needs no trust.
    """
    count = A.shape[1]
    axes = np.concatenate((np.eye(count), -np.eye(count)))
    rows, room = np.concatenate((A, axes)), np.concatenate((b, np.ones(len(axes))))
    yielding = np.column_stack((rows, -_YIELDING * (np.arange(len(rows)) < len(A))))
    duals, points = np.zeros((len(axes), len(A))), axes.copy()
    for i, axis in enumerate(axes):
        solution = least_norm(yielding, room - _FAR * rows @ axis)
        if solution.x is not None:
            duals[i], points[i] = solution.duals[: len(A)] / _FAR, _FAR * axis + solution.x[:-1]
    reach = duals @ b + np.abs(axes - duals @ A).sum(axis=1)
    reach += _ARITHMETIC * (1 + duals @ (1 + np.abs(b)))
    return reach, points, np.asarray(duals.any(axis=0))
