"""Typical sizes of the signals, in which every tolerance and every program is written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.model import Limits, Problem, Sizes
from rmpc_ros.problem.sizing import DISTANT, sizes_of


class Scales(Sizes):
    """The typical sizes of one core problem, and what follows from them for its limits."""

    def of_signals(self, limits: Limits) -> Array:
        """Return how much each row typically moves."""
        size = np.abs(limits.C) @ self.x + np.abs(limits.Du) @ self.u
        if self.first_format:
            return np.where(size > 0, size, 1.0)
        # A row may read nothing but the uncertainty. Its bounds are then all there is to go by.
        sides = np.abs(np.vstack((limits.lower, limits.upper)))
        nearest = np.where(sides > 0, sides, np.inf).min(axis=0, initial=np.inf)
        return np.where(size > 0, size, np.where(np.isfinite(nearest), nearest, 1.0))

    def of_rows(self, limits: Limits) -> Array:
        """Return (steps, rows): half the width between two near sides, else the row's own size."""
        size, half = self.of_signals(limits), (limits.upper - limits.lower) / 2
        narrow = np.isfinite(half) if self.first_format else half <= DISTANT * size / 2
        return np.where(narrow & (half > 0), half, size)

    def distant(self, limits: Limits) -> tuple[Mask, Mask]:
        """Mark, for (steps, rows), the lower and the upper sides that are far out of the way.

        Such a side, like 1e9 written for "none", is checked like any other. But it shapes no
        program until a plan runs into it, so the closed loop is that of a file without it.
        """
        if self.first_format:
            return np.zeros(limits.lower.shape, bool), np.zeros(limits.upper.shape, bool)
        values = self.marks @ np.hstack((limits.C, limits.Du)).T
        far = DISTANT * self.of_signals(limits)
        return limits.lower < values.min(axis=0) - far, limits.upper > values.max(axis=0) + far


def scales_of(problem: Problem) -> Scales:
    """Return the sizes that are pinned on a core problem, or else work them out."""
    return Scales(**vars(problem.sizes or sizes_of(problem)))


def pinned(problem: Problem) -> Problem:
    """Return a core problem that keeps its present sizes, whatever else of it is changed."""
    return problem if problem.sizes else replace(problem, sizes=sizes_of(problem))
