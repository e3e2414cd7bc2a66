"""Typical sizes of the signals, in which every tolerance and every program is written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Limits, Problem, Sizes
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.sizing import DISTANT, signal_sizes, sizes_of


class Scales(Sizes):
    """The typical sizes of one core problem, and from them those of its limits."""

    def of_rows(self, limits: Limits) -> Array:
        """Return (steps, rows): half the width between two near sides, else the row's own size."""
        size, half = signal_sizes(self, limits), (limits.upper - limits.lower) / 2
        narrow = np.isfinite(half) if self.first_format else half <= DISTANT * size / 2
        return np.where(narrow & (half > 0), half, size)


def scales_of(problem: Problem) -> Scales:
    """Return the sizes that are pinned on a problem, or else work out those of its core."""
    return Scales(**vars(problem.sizes or sizes_of(core_of(problem))))


def pinned(problem: Problem) -> Problem:
    """Return a problem that keeps its present sizes, whatever else of it is changed."""
    return problem if problem.sizes else replace(problem, sizes=sizes_of(core_of(problem)))
