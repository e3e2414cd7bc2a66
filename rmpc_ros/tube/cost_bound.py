"""A bound on the user's cost over every Δ and w."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.tube.signals import Series
from rmpc_ros.tube.tube import Tube, WorstCase

_ROUNDING = 1e-9  # relative


class CostBound:
    """Bounds ‖z̄ + Z p‖² = ‖z̄‖² + 2 z̄ᵀZ p + ‖Z p‖² term by term, where z is the cost's signal."""

    def __init__(self, tube: Tube, signal: Series) -> None:
        self._signals, self._signal = tube.signals, signal
        self._Z, self._gains = tube.response.signed(signal), tube.response.gains(signal)

    def value(self, worst: WorstCase, z: Array) -> float:
        """Return the bound for a motion whose nominal signal is z."""
        pull = self._norms(z @ self._Z)
        cross = pull.ravel() @ self._signals.channel_sizes(worst.magnitudes).ravel()
        cross += np.abs(z) @ self._gains[:, -1] * worst.magnitudes[-1]
        spread = self._gains @ worst.magnitudes
        return float(z @ z + 2 * cross + spread @ spread) * (1 + _ROUNDING)

    def slopes(self, worst: WorstCase, z: Array) -> tuple[Array, Array]:
        """Return half the bound's slope in the motion's response to p, and in the magnitudes s."""
        signals, pull, spread = self._signals, z @ self._Z, self._gains @ worst.magnitudes
        in_Z = np.outer(z, self._directions(pull)) + spread[:, None] * self._directions(self._Z)
        sizes = signals.channel_sizes(worst.magnitudes)[:, signals.channels.p.of_entry].ravel()
        in_s = self._norms(pull)[:, : signals.channels.count].ravel() + spread @ self._gains[:, :-2]
        return self._signal.on_motion.T @ (in_Z * sizes), in_s

    def _norms(self, on_p: Array) -> Array:
        """Return the norm over each channel, with one step in each row of the last two axes."""
        groups, steps = self._signals.channels.p, self._signals.layout.horizon + 1
        return groups.norms(on_p.reshape(*on_p.shape[:-1], steps, groups.entries), -1)

    def _directions(self, on_p: Array) -> Array:
        norms = self._norms(on_p)[..., self._signals.channels.p.of_entry].reshape(on_p.shape)
        return on_p / np.maximum(norms, 1e-300)
