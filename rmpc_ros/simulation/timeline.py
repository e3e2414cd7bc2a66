"""When a true plant's commands take effect, and when its state is measured."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Timing

_SOONEST = 0.1  # of the longest interval, between two measurements that are drawn


class Timeline:
    """The commands that are on their way to a plant. They take effect in the order of sending."""

    def __init__(self, acting: Array) -> None:
        self.acting = acting
        self._coming: list[tuple[float, Array]] = []  # seconds from now, and the command

    def send(self, u: Array, seconds: float) -> None:
        """Have u take effect after this time."""
        if self._coming:
            seconds = max(seconds, self._coming[-1][0])
        self._coming.append((seconds, u))
        self._arrive()

    def advance(self, seconds: float) -> Iterator[tuple[Array, float]]:
        """Let time pass. Yield each command that acts meanwhile, and for how long."""
        while seconds > 0:
            spell = min(seconds, self._coming[0][0]) if self._coming else seconds
            yield self.acting, spell
            seconds -= spell
            self._coming = [(until - spell, u) for until, u in self._coming]
            self._arrive()

    def _arrive(self) -> None:
        while self._coming and self._coming[0][0] <= 0:
            self.acting = self._coming.pop(0)[1]


def draw_latency(timing: Timing, kind: str, rng: np.random.Generator) -> float:
    """Draw a latency in the manner of a disturbance: "none", "random" or "vertex"."""
    if kind == "none":
        return timing.middle
    return timing.low + (timing.high - timing.low) * _share(kind, rng)


def draw_ages(timing: Timing, age: float, kind: str, rng: np.random.Generator) -> tuple[float, ...]:
    """Draw the measurements of one step, as their ages at its end. `age` is that of the last."""
    if kind == "none" or not timing.oldest:
        return (0.0,)
    period, ages = timing.sample_time, [age + timing.sample_time]
    while True:
        interval = timing.longest_interval * (_SOONEST + (1 - _SOONEST) * _share(kind, rng))
        if interval <= ages[-1]:
            ages.append(min(ages[-1] - interval, period))
        elif ages[-1] > timing.oldest:
            ages.append(min(timing.oldest, period) * _share(kind, rng))
        else:
            return tuple(ages[1:])


def _share(kind: str, rng: np.random.Generator) -> float:
    share = float(rng.uniform())
    return round(share) if kind == "vertex" else share
