"""Linear-quadratic gains for the nominal plant. A weight is a matrix W on (x, u)."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import spectral_radius
from rmpc_ros.problem.drift import spread_over, with_their_causes


def stationary(stage: Stage, weight: Array) -> tuple[Array, Array] | None:
    """Return the stabilising law u = K x of least cost and its cost-to-go P, if one is found.

    A drifting state that has no weight is left to drift.
    """
    weighed = weight.diagonal()[: len(stage.A)] > 0
    kept = with_their_causes(stage.A, weighed | ~stage.scales.drifting)
    x, u, n = stage.scales.x[kept], stage.scales.u, int(kept.sum())
    A, B = stage.A[kept][:, kept] * x / x[:, None], stage.B[kept] * u / x[:, None]
    signals = np.r_[kept, np.ones(len(u), bool)]
    W = weight[signals][:, signals] * np.outer(np.r_[x, u], np.r_[x, u])
    unit = np.abs(W).max()
    W = (W + W.T) / (2 * unit)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of poor conditioning: stability is tested below
            P = solve_discrete_are(A, B, W[:n, :n], W[n:, n:], s=W[:n, n:])
        K = -np.linalg.solve(W[n:, n:] + B.T @ P @ B, W[n:, :n] + B.T @ P @ A)
        if not spectral_radius(A + B @ K) < 1:
            return None
    except (np.linalg.LinAlgError, ValueError):
        return None
    P = spread_over(spread_over(P * unit / np.outer(x, x), kept).T, kept)
    return spread_over(K * u[:, None] / x, kept), P


def even_weight(stage: Stage) -> Array:
    """Return the weight that counts each input, and each state that does not drift, alike."""
    scales = stage.scales
    return np.diag(np.r_[~scales.drifting / scales.x, 1 / scales.u] ** 2)


def definite(weights: Array) -> Array:
    """Raise the diagonal of each weight by a little, so that rounding cannot make it singular."""
    return weights * (1 + 1e-12 * np.eye(weights.shape[-1]))


def sweep(stage: Stage, weights: Array, final: Array) -> Array:
    """Return the gains K₀ … K_{N−1} of least cost, for one weight a step and `final` on x_N."""
    n, m = stage.B.shape
    plant, P = np.hstack((stage.A, stage.B)), final
    gains, loop = np.zeros((len(weights), m, n)), np.eye(n + m, n)
    for k in reversed(range(len(weights))):
        total = weights[k] + plant.T @ P @ plant
        gains[k] = -np.linalg.solve(definite(total[n:, n:]), total[n:, :n])
        loop[n:] = gains[k]
        P = loop.T @ total @ loop
    return gains
