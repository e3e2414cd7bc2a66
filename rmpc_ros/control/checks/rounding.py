"""How far a measured state may be from the true one by rounding alone.

Rounding grows with a state's own value, so 300.1 K is coarser than 0.1 K above 300 K.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array

SIX_DIGITS = 1e-6
_FLOAT32_SPACING, _FLOAT32_LARGEST = float(np.finfo(np.float32).eps), 3e38
_ARITHMETIC = 1e-15
_COARSEST = 1e-3  # of a typical size. More than this is an estimation error, for the file to state.


class Rounding:
    """The rounding of the entries of a vector, which is given as its distance from `origin`."""

    def __init__(self, sizes: Array, origin: Array) -> None:
        self._origin, self._origin_size = origin, np.abs(origin)
        self._coarsest = _COARSEST * sizes

    def in_a_transition(self, x: Array) -> Array:
        """Return the error that the monitor forgives: the seventh digit, or that of float32."""
        size, spacing = self._size_and_spacing(x)
        written = np.minimum(SIX_DIGITS * size, self._coarsest)
        return np.maximum(written, spacing) + 100 * _ARITHMETIC * size

    def at_a_limit(self, x: Array) -> Array:
        """Return how far beyond a limit x may lie, and still count as on it."""
        size, spacing = self._size_and_spacing(x)
        return np.minimum(4 * spacing, self._coarsest) + _ARITHMETIC * size

    def _size_and_spacing(self, x: Array) -> tuple[Array, Array]:
        """Return each entry's size, and the spacing of float32 there if it is such a number."""
        value = np.abs(x + self._origin)
        nearest = np.minimum(value, _FLOAT32_LARGEST).astype(np.float32)
        is_float32 = np.abs(value - nearest) <= _ARITHMETIC * self._origin_size
        return value, _FLOAT32_SPACING * value * is_float32
