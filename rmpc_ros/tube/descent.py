"""A change of the gains that narrows the tube where it binds.

A solve's duals put a price on each signal's spread. The change is the gradient of that priced sum,
scaled as a step of policy iteration would be on the quadratic that resembles it.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Groups
from rmpc_ros.tube.cuts import deciding_gauges
from rmpc_ros.tube.program import Result
from rmpc_ros.tube.signals import Series

_SLIGHT = 1e-2  # weight on every state and input, in typical sizes
_NARROWEST = 1e-3  # a spread counts as at least this, in units of its row
_THINNEST = 0.1  # share of the tube's size that is assumed in every direction


def descent(result: Result) -> Array:
    """Return the change of K₀ … K_{N−1}. A share of it, up to the whole, is likely to help."""
    tube = result.program.tube
    signals, stage, layout = tube.signals, tube.signals.stage, tube.signals.layout
    n, m, N = layout.n, layout.m, layout.horizon
    p_sizes = _p_sizes(result)
    slopes, weights = _slopes_and_weights(result, p_sizes)
    on_steps = layout.steps(slopes)
    curvature = signals.step_weights(weights, _SLIGHT)

    # The deviation of each state for each entry of p, and the ellipsoid that those span.
    deviations = layout.steps(tube.response.to_p)[:N, :n]
    scaled = deviations * p_sizes / stage.scales.x[:, None]
    extent = scaled @ scaled.swapaxes(1, 2)
    extent += (_THINNEST * extent.trace(axis1=1, axis2=2) / n + 1e-30)[:, None, None] * np.eye(n)
    extent *= np.outer(stage.scales.x, stage.scales.x)

    # Backwards in time: the adjoint for the gradient, and the cost-to-go for its scaling.
    plant, loop = np.hstack((stage.A, stage.B)), np.eye(n + m, n)
    adjoint, P = on_steps[N, :n], curvature[N, :n, :n]
    gradient, on_inputs = np.zeros((N, m, n)), np.zeros((N, m, m))
    for k in reversed(range(N)):
        first, second = on_steps[k] + plant.T @ adjoint, curvature[k] + plant.T @ P @ plant
        gradient[k], on_inputs[k] = first[n:] @ deviations[k].T, second[n:, n:]
        loop[n:] = tube.K[k]
        adjoint, P = loop.T @ first, loop.T @ second @ loop
    change = np.linalg.solve(extent, np.linalg.solve(on_inputs, gradient).swapaxes(1, 2))
    return -change.swapaxes(1, 2)  # type: ignore[no-any-return]


def _p_sizes(result: Result) -> Array:
    """Return the magnitude of the channel behind each entry of p₀ … p_N."""
    channels = result.program.tube.signals.channels
    of_model = result.worst.magnitudes[:-2].reshape(len(channels.bounds) + 1, channels.count)
    of_disturbance = np.vstack((channels.bounds, 0 * channels.bounds[:1]))
    return np.hstack((of_model, of_disturbance))[:, channels.p.of_entry].ravel()


def _prices(result: Result) -> Array:
    """Return what a unit of spread costs: of each channel's q, limited signal and gauge."""
    tube, cuts = result.program.tube, result.cuts
    signals = tube.signals
    of_rows = np.bincount(cuts.rows, cuts.duals / cuts.duals.sum(), len(signals.signal))
    prices = np.bincount(signals.signal, of_rows * np.abs(signals.factor), len(tube.gains))
    if signals.terminal is not None:
        deciding = len(signals.limited) + deciding_gauges(tube, result.worst)
        prices[deciding] = of_rows[len(signals.sides) :] @ signals.reach
    return np.concatenate((prices @ tube.gains[:, :-2] @ tube.amplification, prices))


def _slopes_and_weights(result: Result, p_sizes: Array) -> tuple[Array, Array]:
    """Return the priced sum's slope in the motion's response, and a weight on each signal."""
    tube = result.program.tube
    signals, p_groups = tube.signals, tube.signals.channels.p
    prices = _prices(result)[signals.watched_groups.of_entry] * ~signals.soft
    priced = np.flatnonzero(prices)
    series = Series(signals.watched.on_motion[priced], signals.watched.on_p[priced])
    groups = Groups(
        np.unique(signals.watched_groups.of_entry[priced], return_counts=True)[1].tolist()
    )

    response = tube.response.signed(series)
    by_step = response.reshape(len(priced), signals.layout.horizon + 1, p_groups.entries)
    norms = groups.norms(p_groups.norms(by_step, 2))[groups.of_entry]
    norms = norms[:, :, p_groups.of_entry].reshape(response.shape)
    slopes = prices[priced, None] * p_sizes * response / np.maximum(norms, 1e-300)

    narrowest = np.full(len(prices), _NARROWEST)
    narrowest[signals.in_limited][signals.signal] /= np.abs(signals.factor)
    parts, narrowest = norms * p_sizes, narrowest[priced]
    prices[priced] *= (parts.sum(axis=1) + narrowest) / ((parts**2).sum(axis=1) + narrowest**2)
    return series.on_motion.T @ slopes, prices
