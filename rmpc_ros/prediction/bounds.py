"""A cheap, sound bound on how far the uncertainty can move a signal from its nominal value.

With q = q₀ + Dqp p, a row d p = Σ dⱼ Δⱼ q₀ⱼ + Σ dⱼ Δⱼ (q − q₀)ⱼ. The first sum is bounded
exactly, block by block. The second is bounded through |q − q₀|, to which the same split applies,
and the recursion ends because Dqp is strictly lower triangular.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtrs

from rmpc_ros.arrays import Array
from rmpc_ros.problem.model import Block


class Spread:
    """The bound, for one list of blocks."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        number = np.arange(len(blocks))
        scalar = np.array([block.kind == "scalar" for block in blocks], dtype=bool)
        of_p = np.repeat(number, [block.rows for block in blocks]).astype(np.int64)
        of_q = np.repeat(number, [block.columns for block in blocks]).astype(np.int64)
        self._simple = len(of_p) == len(of_q) == len(blocks)
        self._pairs = np.zeros((len(of_p), len(of_q)))  # p = δ q, entry by entry
        self._pairs[scalar[of_p], scalar[of_q]] = 1
        self._scalar = 1.0 * (of_p[:, None] == number[scalar])
        self._full_p = 1.0 * (of_p[:, None] == number[~scalar])
        self._full_q = 1.0 * (of_q[:, None] == number[~scalar])

    def split(self, D: Array, q0: Array) -> tuple[Array, Array]:
        """Return, for each row of D, max |D Δ q₀| and gains g with |D Δ e| ≤ g |e|."""
        if self._simple:
            gains = np.abs(D)
            return gains @ np.abs(q0), gains
        norms = np.sqrt(D**2 @ self._full_p)
        exact = np.abs((D * (self._pairs @ q0)) @ self._scalar).sum(axis=1)
        exact += norms @ np.sqrt(q0**2 @ self._full_q)
        return exact, np.abs(D) @ self._pairs + norms @ self._full_q.T

    def __call__(self, D: Array, q0: Array) -> Array:
        """Bound |D p| row by row, where D begins with the rows Dqp. Those are left out."""
        count = len(q0)
        if not count:
            return np.zeros(len(D))
        exact, gains = self.split(D, q0)
        deviation = dtrtrs(-gains[:count], exact[:count], lower=1, unitdiag=1)[0]
        return exact[count:] + gains[count:] @ deviation  # type: ignore[no-any-return]
