"""A change of the gains that narrows the tube where it binds.

A solve's duals put a price on each signal's spread. The change is the gradient of that priced sum,
scaled as a step of policy iteration would be on the quadratic that resembles it.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Groups
from rmpc_ros.prediction.riccati import definite
from rmpc_ros.tube.cuts import deciding_gauges
from rmpc_ros.tube.program import Result
from rmpc_ros.tube.signals import Series
from rmpc_ros.tube.tube import Tube

_SLIGHT = 1e-2  # weight on every state and input, in typical sizes
_NARROWEST = 1e-3  # a spread counts as at least this, in units of its row
_THINNEST = 0.1  # share of the tube's size that is assumed in every direction


def descent(result: Result, cost_slopes: tuple[Array, Array] | None = None) -> Array:
    """Return the change of K₀ … K_{N−1}. A share of it, up to the whole, is likely to help.

    Given the `CostBound.slopes`, it is turned halfway towards the change that lowers that bound.
    Unless the two are opposite, a short step then lowers both.
    """
    tube = result.program.tube
    signals = tube.signals
    p_sizes = signals.channel_sizes(result.worst.magnitudes)[:, signals.channels.p.of_entry].ravel()
    slopes, weights = _slopes_and_weights(tube, _prices(result), p_sizes)
    on_inputs, on_states = _input_curvature(tube, weights), _extent(tube, p_sizes)

    def scaled(gradient: Array) -> Array:
        by_input = np.linalg.solve(on_inputs, gradient).swapaxes(1, 2)
        return np.linalg.solve(on_states, by_input).swapaxes(1, 2).astype(np.float64)

    gradient = _gradient(tube, slopes)
    change = -scaled(gradient)
    if cost_slopes is not None:
        q_prices = np.concatenate((cost_slopes[1] @ tube.amplification, np.zeros(len(tube.gains))))
        other = _gradient(tube, cost_slopes[0] + _slopes_and_weights(tube, q_prices, p_sizes)[0])
        turn = -scaled(other)
        if (length := -np.vdot(other, turn)) > 0:
            change += turn * np.sqrt(-np.vdot(gradient, change) / length)
    return change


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


def _slopes_and_weights(tube: Tube, prices: Array, p_sizes: Array) -> tuple[Array, Array]:
    """Return the priced sum's slope in the motion's response to p, and a weight on each signal."""
    signals, p_groups = tube.signals, tube.signals.channels.p
    group_of = signals.watched_groups.of_entry
    weights = prices[group_of] * ~signals.soft
    priced = np.flatnonzero(weights)
    series = Series(signals.watched.on_motion[priced], signals.watched.on_p[priced])
    groups = Groups(np.unique(group_of[priced], return_counts=True)[1].tolist())

    response = tube.response.signed(series)
    by_step = response.reshape(len(priced), signals.layout.horizon + 1, p_groups.entries)
    norms = groups.norms(p_groups.norms(by_step, 2))[groups.of_entry]
    norms = norms[:, :, p_groups.of_entry].reshape(response.shape)
    slopes = weights[priced, None] * p_sizes * response / np.maximum(norms, 1e-300)

    narrowest = np.full(len(weights), _NARROWEST)
    narrowest[signals.in_limited][signals.signal] /= np.abs(signals.factor)
    parts, narrowest = norms * p_sizes, narrowest[priced]
    weights[priced] *= (parts.sum(axis=1) + narrowest) / ((parts**2).sum(axis=1) + narrowest**2)
    return series.on_motion.T @ slopes, weights


def _gradient(tube: Tube, slopes: Array) -> Array:
    """Turn a slope in the motion's response into one in the gains, backwards in time."""
    stage, layout = tube.signals.stage, tube.signals.layout
    n, plant = layout.n, np.hstack((stage.A, stage.B))
    own, deviations = layout.steps(slopes), layout.steps(tube.response.to_p)[:, :n]
    gradient, adjoint = np.zeros(tube.K.shape), own[-1, :n]
    for k in reversed(range(layout.horizon)):
        total = own[k] + plant.T @ adjoint
        gradient[k], adjoint = total[n:] @ deviations[k].T, total[:n] + tube.K[k].T @ total[n:]
    return gradient


def _input_curvature(tube: Tube, weights: Array) -> Array:
    """Return, for each step, the weight that the quadratic's cost-to-go puts on the input."""
    stage, layout = tube.signals.stage, tube.signals.layout
    n, m, steps = layout.n, layout.m, tube.signals.step_weights(weights, _SLIGHT)
    plant, loop, P = np.hstack((stage.A, stage.B)), np.eye(n + m, n), steps[-1, :n, :n]
    for k in reversed(range(layout.horizon)):
        steps[k] += plant.T @ P @ plant
        loop[n:] = tube.K[k]
        P = loop.T @ steps[k] @ loop
    return definite(steps[:-1, n:, n:])


def _extent(tube: Tube, p_sizes: Array) -> Array:
    """Return, for each step, the matrix of an ellipsoid that resembles the tube there."""
    layout, typical = tube.signals.layout, tube.signals.stage.scales.x
    axes = layout.steps(tube.response.to_p)[:-1, : layout.n] * p_sizes / typical[:, None]
    extent = axes @ axes.swapaxes(1, 2)
    least = _THINNEST * extent.trace(axis1=1, axis2=2) / layout.n + 1e-30
    return (extent + least[:, None, None] * np.eye(layout.n)) * np.outer(typical, typical)  # type: ignore[no-any-return]
