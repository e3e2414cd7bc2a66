"""A preview of the measured disturbances, in the scaled terms of a core problem's `Stage`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of

_ROUNDING = 1e-6  # of a disturbance's bound, which stays unknown beside its accuracy


class Feeds:
    """The entries of p that a preview feeds.

    At a previewed step, such an entry is its previewed value plus a smaller unknown one. Its bound
    may also cover parts of an enclosure, and those stay.
    """

    def __init__(self, core: Problem, stage: Stage) -> None:
        measured = adaptation_of(core).disturbances
        self._names, self._horizon = [each.name for each in measured], core.horizon
        from_the_end = np.array([each.column - core.model.Bw.shape[1] for each in measured], int)
        self.count, self.columns = len(measured), stage.Bp.shape[1] + from_the_end
        self._of_bounds = from_the_end  # a box's entries come last among the bounds too
        self._unit = np.array([each.unit for each in measured]) * stage.p_scale[self.columns]
        gained = [max(each.bound * (1 - _ROUNDING) - each.accuracy, 0.0) for each in measured]
        self._gained = np.array(gained) / self._unit

    def lengths(self, preview: Mapping[str, Array]) -> tuple[int, ...]:
        """Return for how many steps each is previewed."""
        return tuple(len(preview.get(name, ())) for name in self._names)

    def pushes(self, preview: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the known and the expected value of each (column) at each step.

        Beyond its preview nothing is known of one, and it is expected to keep its last value.
        """
        known, expected = np.zeros((2, self._horizon, self.count))
        for i, name in enumerate(self._names):
            if len(values := preview.get(name, np.zeros(0)) / self._unit[i]):
                expected[:, i] = values[-1]
                known[: len(values), i] = expected[: len(values), i] = values
        return known, expected

    def tightened(self, bounds: Array, lengths: tuple[int, ...]) -> Array:
        """Return bounds with one row for each step, as they are under a preview of such lengths."""
        bounds = bounds.copy()
        for column, gained, length in zip(self._of_bounds, self._gained, lengths):
            bounds[:length, column] -= gained
        return bounds
