"""The reference in force: a fixed one, or a trajectory. The last to be given holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.signals.trajectory import JointField, Trajectory, at_rest


class Target:
    def __init__(
        self, problem: Problem, fields: Sequence[JointField | None], reference: Array
    ) -> None:
        self._offsets = problem.sample_time * np.arange(problem.horizon + 1.0)
        self._fields = fields
        self.hold(reference)

    def hold(self, reference: Array) -> None:
        """Track this reference for the steps 0 … N from now on."""
        self._reference = reference
        self._trajectory: Trajectory | None = None
        self._stamp = 0

    def follow(self, message: Any, now: int) -> None:
        """Follow a JointTrajectory. An empty one stops the last. Raises ValueError."""
        if message.points:
            self._trajectory = Trajectory(message, self._fields, self._reference[0], now)
        else:
            self.stop()

    def stop(self) -> None:
        """Come to rest where the trajectory has got to."""
        if self._trajectory:
            self.hold(np.tile(at_rest(self._reference[0], self._fields), (len(self._offsets), 1)))

    def at(self, stamp: int) -> Array:
        """The reference of the tick with this stamp."""
        if stamp < self._stamp:  # the clock went back, and would run the trajectory again
            self.stop()
        self._stamp = stamp
        if self._trajectory:
            self._reference = self._trajectory.preview(stamp, self._offsets)
        return self._reference
