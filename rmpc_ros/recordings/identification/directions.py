"""The directions along which residuals lie, and whether they grow with a signal."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from rmpc_ros.arrays import Array

_ANGLES = np.radians(np.arange(90))
_WORTH_TURNING = 0.8  # of the area of a pair of bounds
_MOST_STRETCH = 1.15  # of their reach along the main axis
_EVIDENCE, _LEAST_CORRELATION = 4.0, 0.05  # standard deviations, and a rank correlation


def own_directions(covariance: Array, residuals: Array, sizes: Array) -> Array:
    """Return a column for each state, such that a box along the columns holds the residuals snugly.

    They start as the principal axes, with each state in units of `sizes`. A pair is then turned if
    the residuals fill a slanted box, as those of two independent loads do.
    """
    variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    variances = np.maximum(variances, 1e-14 * variances[-1])
    columns = (sizes[:, None] * axes * np.sqrt(variances))[:, ::-1]
    weights = np.linalg.solve(columns, residuals.T)
    for _ in range(3):
        for pair in map(list, combinations(range(len(sizes)), 2)):
            turn = _best_turn(weights[pair])
            weights[pair], columns[:, pair] = turn @ weights[pair], columns[:, pair] @ turn.T
    return np.asarray(columns)


def _best_turn(points: Array) -> Array:
    cos, sin = np.cos(_ANGLES), np.sin(_ANGLES)
    turns = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    outer = points[:, np.argsort(-np.square(points).sum(axis=0))[:500]]
    bounds = np.abs(turns @ outer).max(axis=2)
    lengths = cos * bounds[:, 0] + sin * bounds[:, 1]  # along the first, which is the greater axis
    areas = np.where(lengths <= _MOST_STRETCH * lengths[0], bounds.prod(axis=1), np.inf)
    return np.asarray(turns[areas.argmin() if areas.min() < _WORTH_TURNING * areas[0] else 0])


def growth_with(generator: Array, residuals: Array) -> float:
    """Return how clearly the residuals along a generator grow with its length, or 0 if they do not.

    Both are whitened, with a row for each transition. The result is a rank correlation.
    """
    lengths = np.linalg.norm(generator, axis=1)
    if not np.ptp(lengths) > 1e-6 * lengths.max():
        return 0.0
    usual = np.linalg.svd(generator, full_matrices=False)[2][0]
    pointing = np.where(lengths[:, None] > 0, generator, usual)
    along = np.abs((pointing * residuals).sum(axis=1)) / np.linalg.norm(pointing, axis=1)
    first, second = _ranks(lengths), _ranks(along)
    correlation = first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300)
    clear = correlation > max(_EVIDENCE / np.sqrt(len(lengths)), _LEAST_CORRELATION)
    return float(correlation) if clear else 0.0


def _ranks(values: Array) -> Array:
    """Equal values share a rank, and the ranks have the mean zero."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - counts / 2)[place] - len(values) / 2)
