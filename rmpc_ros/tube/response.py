"""How far the uncertainty can move each signal from its nominal value, under given gains."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Groups, gains
from rmpc_ros.tube.signals import Series, Signals

_ROUNDING = 1e-10  # relative, on sums of terms that all have one sign


class Response:
    """The deviation from any nominal motion under the feedback uₖ − ūₖ = Kₖ (xₖ − x̄ₖ).

    It is linear in p₀ … p_N, and in an error that rounding adds to the state at each step and
    again when a signal is worked out.
    """

    def __init__(self, signals: Signals, K: Array) -> None:
        self._signals = signals
        stage, layout = signals.stage, signals.layout
        n, N, width = layout.n, layout.horizon, stage.Bp.shape[1]
        self.to_p = np.zeros((layout.length, (N + 1) * width))
        self._rounded = layout.typical.copy()  # bounds each entry's error, for δ = 1
        steps, errors = layout.steps(self.to_p), layout.steps(self._rounded)
        closed, drift = stage.A + stage.B @ K, np.tile(np.diag(stage.scales.x), N)
        for k in range(N):
            steps[k + 1, :n, : k * width] = closed[k] @ steps[k, :n, : k * width]
            steps[k + 1, :n, k * width : (k + 1) * width] = stage.Bp
            drift[:, : k * n] = closed[k] @ drift[:, : k * n]
            errors[k + 1, :n] += np.abs(drift[:, : (k + 1) * n]).sum(axis=1)
        steps[:N, n:] = K @ steps[:N, :n]
        errors[:N, n:] += (np.abs(K) @ errors[:N, :n, None])[:, :, 0]

    def signed(self, series: Series) -> Array:
        """Return the matrix from p₀ … p_N to the deviation of `series`."""
        signed: Array = series.on_motion @ self.to_p
        return signed + series.on_p.toarray() if series.on_p.nnz else signed

    def gains(self, series: Series, groups: Groups | None = None, repeats: int = 1) -> Array:
        """Return G such that G · magnitudes bounds each signal's deviation.

        `magnitudes` is (s, 1, δ), where s bounds each of the model's channels at each step, and δ
        bounds the rounding, in typical sizes. Given `groups`, which `series` runs through
        `repeats` times, each row of G bounds the norm of one group.
        """
        channels, layout = self._signals.channels, self._signals.layout
        steps, entries = layout.horizon + 1, len(series) // repeats
        shape = repeats, entries, steps, channels.p.entries
        by_step = self.signed(series).reshape(shape).swapaxes(1, 2)
        bounds = gains(by_step, channels.p, groups).swapaxes(1, 2)
        rows = bounds.shape[0] * bounds.shape[1]
        bounds = bounds.reshape(rows, steps, channels.p.count)
        on_model = bounds[:, :, : channels.count].reshape(rows, steps * channels.count)
        constant = (bounds[:, :-1, channels.count :] * channels.bounds).sum(axis=(1, 2))

        rounding = abs(series.on_motion) @ self._rounded
        if groups is not None:
            rounding = groups.sums(rounding.reshape(repeats, entries), 1).ravel()
        return np.column_stack((on_model, constant, rounding)) * (1 + _ROUNDING)
