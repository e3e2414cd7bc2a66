"""The nominal flow e^{At} over an interval of time, with bounds on its integrals.

The interval is cut into cells. Within one, the flow differs from its value at the middle by at most
(h/2) e^{|A|h/2} |A e^{At}|, and every bound includes that. No BLAS takes part, so the results are
the same on every machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.enclosing.exponential import exponential
from rmpc_ros.problem.enclosing.factorisation import product

_FEWEST_CELLS, _MOST_CELLS = 64, 1024
_CELLS_PER_TIME_CONSTANT = 16


def matrix_exponential(M: Array) -> Array:
    return exponential(M, np.zeros((0, *M.shape))).coefficients[0]


def held_step(A: Array, B: Array, seconds: float) -> tuple[Array, Array]:
    """Return F and G with x(t + seconds) = F x(t) + G u. The time may be negative."""
    n, m = B.shape
    step = matrix_exponential(np.block([[A, B], [np.zeros((m, n + m))]]) * seconds)
    return step[:n, :n], step[:n, n:]


class Flow:
    """The matrices e^{At} for t from `start` to `end`."""

    def __init__(self, A: Array, start: float, end: float) -> None:
        self._A, length = A, end - start
        wanted = _CELLS_PER_TIME_CONSTANT * np.abs(A.diagonal()).max() * length
        cells = 2 ** math.ceil(math.log2(min(max(wanted, _FEWEST_CELLS), _MOST_CELLS)))
        self._width = length / cells
        self._edges = start + self._width * np.arange(cells + 1.0)
        self._stray = matrix_exponential(np.abs(A) * self._width / 2) * self._width / 2
        middles, stride = matrix_exponential(A * (start + self._width / 2))[None], self._width
        while len(middles) < cells:
            further = product(middles, matrix_exponential(A * stride))
            middles, stride = np.concatenate((middles, further)), 2 * stride
        self._middles = middles

    def mean(self, right: Array) -> Array:
        """Return about the mean of e^{At} right."""
        return np.asarray(product(self._middles, right).mean(axis=0))

    def largest(self, left: Array, right: Array, about: Array | float = 0.0) -> Array:
        """Bound |left e^{At} right − about|, entry by entry."""
        return np.asarray(self._sizes(left, right, about).max(axis=0))

    def integral(self, left: Array, right: Array, about: Array | float = 0.0) -> Array:
        """Bound the integral of |left e^{At} right − about|."""
        return np.asarray(self._sizes(left, right, about).sum(axis=0) * self._width)

    def weighted(self, left: Array, right: Array, weight: Callable[[Array], Array]) -> Array:
        """Bound the integral of weight(t) |left e^{At} right|, for a weight of slope at most 2."""
        at_edges = weight(self._edges)
        in_cells = (at_edges[:-1] + at_edges[1:]) / 2 + self._width / 2  # bounds each cell's mean
        sizes = self._sizes(left, right, 0.0) * in_cells[:, None, None]
        return np.asarray(sizes.sum(axis=0) * self._width)

    def _sizes(self, left: Array, right: Array, about: Array | float) -> Array:
        """Bound |left e^{At} right − about| in each cell."""

        def after(M: Array, stack: Array) -> Array:
            return product(np.broadcast_to(M, (len(stack), *M.shape)), stack)

        moved = product(self._middles, right)
        stray = after(product(np.abs(left), self._stray), np.abs(after(self._A, moved)))
        return np.asarray(np.abs(after(left, moved) - about) + stray)
