"""A true plant that moves on without waiting, and takes each command when it comes.

Times are in nanoseconds.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.features import resting_input
from rmpc_ros.simulation.plant import Plant
from rmpc_ros.simulation.timeline import Timeline

_LONGEST_CATCH_UP = 100  # sample times; a longer pause is a jump of the clock


class FreeRunning:
    """Runs a continuous `Plant`, whose parameters and disturbance change once a sample time."""

    def __init__(self, plant: Plant, delay: float) -> None:
        """A command takes effect `delay` seconds after it comes."""
        truth = plant.problem.truth
        if truth is None or truth.hold is None:
            raise ValueError("a discrete model says nothing of the plant within a sample")
        self._plant, self._delay = plant, delay
        self._period = round(plant.problem.sample_time * 1e9)
        self._timeline = Timeline(resting_input(plant.problem))
        self._realisation = plant.draw(self.acting)
        self._now: int | None = None
        self._left = self._period  # of the realisation

    @property
    def acting(self) -> Array:
        return self._timeline.acting

    def send(self, u: Array, now: int) -> None:
        self.advance(now)
        self._timeline.send(u, self._delay)

    def advance(self, now: int) -> None:
        """Move the plant on to this time. The first call starts it."""
        remaining, self._now = 0 if self._now is None else now - self._now, now
        while 0 < remaining <= _LONGEST_CATCH_UP * self._period:
            span = min(remaining, self._left)
            with np.errstate(over="ignore", invalid="ignore"):  # an unstable plant may run away
                for u, seconds in self._timeline.advance(span / 1e9):
                    self._plant.hold(u, seconds, self._realisation)
                remaining, self._left = remaining - span, self._left - span
                if not self._left:
                    self._plant.end_sample()
                    self._realisation, self._left = self._plant.draw(self.acting), self._period
