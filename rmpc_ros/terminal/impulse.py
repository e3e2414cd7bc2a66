"""How the limits and the uncertainty respond, over all time, under one linear law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Channels, gains
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import spectral_radius
from rmpc_ros.terminal.steady import SteadyLimits

_MOST_ENTRIES = 1 << 23  # steps × signals × states; a law that needs more is too slow to use


@dataclass(frozen=True, eq=False)
class Impulse:
    """The response of the signals (q, limit rows) over T steps, and a bound on all that follows.

    The state's error e is in units of its typical size, and a channel's p is at most 1.
    """

    to_error: Array  # (T, signals, n): the signal at step t is to_error[t] · e₀
    later: Array  # (signals, n): bounds |to_error[t]| for every t ≥ T
    q_gains: Array  # (channels of the model, all channels): summed over all time
    row_gains: Array  # (T, rows, all channels): summed over steps 0 … t
    final_row_gains: Array  # (rows, all channels): summed over all time
    summed: Array  # (signals, n): bounds Σ |to_error[t]| over all time


def impulse_of(
    stage: Stage, channels: Channels, limits: SteadyLimits, K: Array, decay: float
) -> Impulse | None:
    """Follow the closed loop Φ = A + B K until ‖Φᵀ‖∞ ≤ `decay`. None if that takes too long.

    Step t + jT is step t followed by (Φᵀ)ʲ, so a geometric series in |Φᵀ| bounds the remainder.
    """
    scale, n = stage.scales.x, len(stage.A)
    signals = np.vstack((channels.Cq + channels.Dqu @ K, limits.C + limits.Du @ K)) * scale
    power = (stage.A + stage.B @ K) * scale / scale[:, None]
    stacked, steps = signals, 1
    while not np.abs(power).sum(axis=1).max() <= decay:
        if 2 * steps * max(signals.size, n) > _MOST_ENTRIES or not np.abs(power).max() < 1e12:
            return None
        stacked, steps, power = np.vstack((stacked, stacked @ power)), 2 * steps, power @ power
    to_error, count = stacked.reshape(steps, len(signals), n), channels.q.entries

    series = np.linalg.solve(np.eye(n) - np.abs(power), np.abs(power))  # |Φᵀ| + |Φᵀ|² + …
    magnitude, Bp = np.abs(to_error), stage.Bp / scale[:, None]
    first_sum = magnitude.sum(axis=0)
    # No sub-matrix's norm exceeds the sum of its entries' sizes.
    left_out = channels.p.sums(first_sum @ series @ np.abs(Bp), 1)

    # p at one step shows in a row at once through Dp, and t + 1 steps later through to_error[t].
    to_p = (stacked @ Bp).reshape(steps, len(signals), Bp.shape[1])
    q_gains = gains(to_p[:, :count], channels.p, channels.q).sum(axis=0)
    q_gains += channels.q.sums(left_out[:count])
    row_gains = gains(np.concatenate((limits.Dp[None], to_p[:, count:])), channels.p).cumsum(axis=0)
    return Impulse(
        to_error,
        magnitude.max(axis=0) @ series,
        q_gains,
        row_gains[:-1],
        row_gains[-1] + left_out[count:],
        first_sum + first_sum @ series,
    )


def loop_gain(impulse: Impulse) -> float:
    """Return the spectral radius of the gains from p round to q. A tail needs it below 1."""
    return spectral_radius(impulse.q_gains[:, : len(impulse.q_gains)])


def onto_equilibria(to_error: Array, Ex: Array) -> Array:
    """Return the θ, as a matrix on the scaled x, that leaves the signals the least energy."""
    responses = to_error.reshape(-1, len(Ex))
    energy = responses.T @ responses
    energy += 1e-9 * (np.trace(energy) or 1.0) * np.eye(len(Ex))
    return np.linalg.lstsq(Ex.T @ energy @ Ex, Ex.T @ energy, rcond=1e-14)[0].astype(np.float64)
