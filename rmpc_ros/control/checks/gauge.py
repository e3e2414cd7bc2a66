"""Whether a point lies in a sum of ellipsoids: is r = Σ Gᵢ cᵢ for some cᵢ with ‖cᵢ‖ ≤ 1?

The *gauge* is the least bound on all ‖cᵢ‖ that gives r. By duality, one over it is

    the least Σ ‖Gᵢᵀ y‖  subject to  r · y = 1.

Any y gives a lower bound on the gauge, and any c an upper one. Newton's method moves both at once,
with each norm smoothed to √(‖·‖² + μ²) and μ falling towards zero. That takes about a dozen rounds,
also for a point on the curved boundary of the set.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array

_ROUNDS, _HALVINGS = 40, 20
_RIDGE = 1e-15
_SMOOTHING, _LEAST_SMOOTHING = 0.5, 1e-13  # of the gap between the bounds, and of the sum


@dataclass(frozen=True, eq=False)
class Bounds:
    """The gauge is at least `lower`, as `direction` proves, and at most `upper`."""

    lower: float
    upper: float
    direction: Array  # y


def narrowing_bounds(G: Array, member: Array, r: Array) -> Iterator[Bounds]:
    """Yield ever narrower bounds. G has full row rank, and `member` marks each Gᵢ's columns."""
    basis, triangle = np.linalg.qr(G.T)  # in these coordinates the set is about round
    target = np.linalg.solve(triangle.T, r)
    length = float(np.linalg.norm(target))
    y = target = target / length

    def norms(values: Array, smoothing: float = 0.0) -> Array:
        return np.sqrt(member @ values**2 + smoothing**2)  # type: ignore[no-any-return]

    c, upper = np.zeros(len(basis)), float(norms(basis @ target).max())
    for _ in range(_ROUNDS):
        z = basis @ y
        total = float(norms(z).sum())
        yield Bounds(length / total, length * upper, np.linalg.solve(triangle, y))

        # Newton's step on  Σ Gᵢ cᵢ = share · r  and  smooth‖zᵢ‖ cᵢ = zᵢ.
        smoothing = max(_SMOOTHING * (total - 1 / upper) / len(member), _LEAST_SMOOTHING * total)
        smooth = norms(z, smoothing)
        unit = z / (smooth @ member)
        coupling = (member * c).T @ (member * unit)
        curvature = (np.eye(len(c)) - (coupling + coupling.T) / 2) / (smooth @ member)[:, None]
        # The step is square to r, so the term in r changes nothing. It keeps the system regular.
        system = basis.T @ curvature @ basis + np.outer(target, target)
        system += _RIDGE * np.trace(system) * np.eye(len(system))
        pushed, along = np.linalg.solve(system, np.column_stack((basis.T @ unit, target))).T
        share = float(target @ pushed / (target @ along))
        change = share * along - pushed
        wanted = unit + curvature @ (basis @ change)

        exact = wanted + basis @ (share * target - basis.T @ wanted)  # without the solve's error
        if share > 0:
            upper = min(upper, float(norms(exact).max()) / share)
        c = wanted / (np.maximum(norms(wanted), 1.0) @ member)
        for _ in range(_HALVINGS):
            if norms(basis @ (y + change), smoothing).sum() <= smooth.sum():
                break
            change = change / 2
        y = y + change
        y = y / (target @ y)
