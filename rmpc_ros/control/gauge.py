"""Whether a point lies in a sum of ellipsoids: is r = Σ Gᵢ cᵢ for some cᵢ with ‖cᵢ‖ ≤ 1?

The *gauge* is the least bound on all ‖cᵢ‖ that gives r. Its square is the largest value of

    h(λ) = min Σ λᵢ ‖cᵢ‖²  subject to  Σ Gᵢ cᵢ = r,

over weights λ ≥ 0 that sum to 1. h is concave, so Newton's method finds that in a few rounds, also
for a point on the curved boundary of the set.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array

_ROUNDS = 60
_CENTRING, _TO_BOUNDARY = 0.1, 0.95


@dataclass(frozen=True, eq=False)
class Bounds:
    """The gauge is at least `lower`, as `direction` proves, and at most `upper`."""

    lower: float
    upper: float
    direction: Array  # y, with y · r = lower · Σ ‖Gᵢᵀ y‖


def narrowing_bounds(G: Array, member: Array, r: Array) -> Iterator[Bounds]:
    """Yield ever narrower bounds. G has full row rank, and `member` marks each Gᵢ's columns."""
    count = len(member)
    weights, slack, level = np.full(count, 1 / count), np.zeros(0), 0.0
    for _ in range(_ROUNDS):
        stretch = (weights @ member) ** -0.5
        basis, triangle = np.linalg.qr((G * stretch).T)
        whitened = np.linalg.solve(triangle.T, r)
        c = stretch * (basis @ whitened)
        squares = member @ c**2  # the gradient of h
        lower = weights @ squares / (weights @ np.sqrt(squares))
        yield Bounds(lower, np.sqrt(squares.max()), np.linalg.solve(triangle, whitened))

        # One primal-dual step on  squares + slack = level  and  weights · slack → 0.
        if not len(slack):
            level = 1.1 * squares.max()
            slack = level - squares
        spread = member * (stretch * c)
        along = spread @ basis
        curvature = 2 * (spread @ spread.T - along @ along.T) + np.diag(slack / weights)
        gap = _CENTRING * max(weights @ slack, squares.max() - weights @ squares) / count
        pushed, even = np.linalg.solve(
            curvature, np.column_stack((squares - level + gap / weights, np.ones(count)))
        ).T
        level_change = pushed.sum() / even.sum()
        change = pushed - level_change * even
        slack_change = (gap - slack * change) / weights - slack
        weights = weights + _step_length(weights, change) * change
        length = _step_length(slack, slack_change)
        slack, level = slack + length * slack_change, level + length * level_change


def _step_length(positive: Array, change: Array) -> float:
    """Return the share of `change`, at most all of it, that keeps `positive` well above zero."""
    return _TO_BOUNDARY / max(_TO_BOUNDARY, float((-change / positive).max()))
