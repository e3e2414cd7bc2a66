"""From measurements that were taken at any time to an estimate of the state at a tick.

The estimate blends the two measurements on either side of the instant one `state_age` before the
tick, each carried forward on the nominal plant. `problem/enclosing/shares.py` says why, and the
core problem covers its error. Times are in seconds from the coming tick.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, matrix_balance

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem, Timing
from rmpc_ros.problem.features import features_of

_SAME_TIME = 1e-6  # sample times


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state at a tick. `fault` says why the model does not cover its error, if it does not."""

    x: Array
    fault: str = ""
    oldest: Array | None = None  # the earliest measurement that it rests on, if one was carried


@dataclass(frozen=True, eq=False)
class _Measurement:
    time: float
    x: Array


@dataclass(frozen=True, eq=False)
class Window:
    """The measurements that one tick's estimate rests on, whatever the nominal plant."""

    first: _Measurement
    second: _Measurement
    newest: _Measurement
    fault: str  # as for `Estimate`
    is_centred: bool  # it reaches back to the instant, so the next step takes in one whole sample
    tolerance: float  # within which two times are the same


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.1f} ms".replace(".0 ", " ")


class Carrier:
    """Keeps the measurements that a later tick may need."""

    def __init__(self, problem: Problem) -> None:
        self._features = features = features_of(problem)
        self._timing = features.timing or Timing(problem.sample_time, 0.0, 0.0)
        self._tolerance = _SAME_TIME * problem.sample_time
        self._measurements: list[_Measurement] = []  # the oldest first
        if self._timing.oldest:
            assert problem.truth is not None
            n, m = problem.model.B.shape
            square = np.pad(problem.truth.plant.nominal[:, : n + m], ((0, m), (0, 0)))
            self._plant, (self._sizes, _) = matrix_balance(square, permute=False, separate=True)

    def forget(self) -> None:
        self._measurements = []

    def take(self, x: Array, age: float) -> None:
        """Keep a measurement, unless a later one is known."""
        known = self._measurements
        if not known or -age > known[-1].time + self._tolerance:
            known.append(_Measurement(-age, x))
        while len(known) > 1 and known[1].time < -self._timing.oldest - self._tolerance:
            del known[0]

    def estimate(self, past_inputs: Array) -> Estimate:
        """Return the estimate at this tick, given the last commands, and go on to the next tick."""
        return self.carried(self.window(), past_inputs)

    def window(self) -> Window:
        """Return this tick's measurements, and go on to the next tick."""
        timing, known = self._timing, self._measurements
        instant = -timing.oldest
        later = [each for each in known if each.time >= instant - self._tolerance]
        first, second = known[0], later[0] if later else known[-1]
        self._measurements = [
            _Measurement(each.time - timing.sample_time, each.x) for each in known
        ]

        fault = ""
        if not later:
            fault = f"the newest state is {milliseconds(-second.time)} old"
            fault += f", and model.state_age covers {milliseconds(timing.oldest)}"
        elif second.time <= instant + self._tolerance:
            first = second
        elif (interval := second.time - first.time) > timing.longest_interval + self._tolerance:
            fault = f"two states were measured {milliseconds(interval)} apart"
            fault += f", and model.state_age covers {milliseconds(timing.longest_interval)}"
        is_centred = first.time <= instant + self._tolerance
        return Window(first, second, known[-1], fault, is_centred, self._tolerance)

    def carried(self, window: Window, past_inputs: Array) -> Estimate:
        """Return the estimate that this carrier's nominal plant makes of any carrier's window."""
        timing, first, second, fault = self._timing, window.first, window.second, window.fault
        if not timing.oldest:
            return Estimate(second.x, fault)

        instant, inputs = -timing.oldest, past_inputs - self._features.input
        x = second.x - self._features.state
        if first is not second and not fault:
            share = (second.time - instant) / (second.time - first.time)
            earlier = self._carried(first.x - self._features.state, first.time, second.time, inputs)
            x = x + share * (earlier - x)
        start = max(second.time, -timing.history)  # no older command is remembered
        return Estimate(self._carried(x, start, 0.0, inputs) + self._features.state, fault, first.x)

    def _carried(self, x: Array, start: float, end: float, inputs: Array) -> Array:
        for ticks_ago, since, until in self._timing.spells(start, end):
            held = np.concatenate((x, inputs[ticks_ago - 1])) / self._sizes
            x = (expm(self._plant * (until - since)) @ held * self._sizes)[: len(x)]
        return x
