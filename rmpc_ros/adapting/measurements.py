"""What is measured at a tick, and for how long it confines a parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.definition import MeasuredDisturbance, MeasuredParameter
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.problem.intervals import Interval

_ROUNDING = 2e-7  # of a measured value, which may have been a float32


@dataclass(frozen=True, eq=False)
class Reading:
    """One name's measurement, `age` seconds before the tick. A preview has several values."""

    values: Array
    age: float


class Measurements:
    """Keeps an interval that holds each measured parameter at the present tick."""

    def __init__(self, problem: Problem) -> None:
        adaptation, timing = adaptation_of(problem), features_of(problem).timing
        self._parameters, self._disturbances = adaptation.parameters, adaptation.disturbances
        self._whole, self._period, self._horizon = (
            problem.ranges,
            problem.sample_time,
            problem.horizon,
        )
        # A certificate also rests on the parameter since the measurements of its estimate.
        self._extra_steps = max((timing.history if timing else 0.0) / self._period - 1, 0.0)
        self.forget()

    def forget(self) -> None:
        """Know nothing, as after a time of unknown length."""
        self._intervals: dict[str, Interval] = {}
        self.values: dict[str, float] = {}  # of the parameters that are usable at this tick
        self.preview: dict[str, Array] = {}  # of the disturbances, for as far as it is usable
        self.notes: list[str] = []
        self.refused: dict[str, str] = {}  # the note on each one that is out of range
        self.too_fast = False  # whether a parameter has moved faster than its rate

    def take(self, readings: Mapping[str, Reading]) -> None:
        """Go on to the next tick, with these readings."""
        earlier = self._intervals
        self.forget()
        for parameter in self._parameters:
            if parameter.name in earlier and parameter.rate < math.inf:
                (low, high), travel = earlier[parameter.name], parameter.rate * self._period
                self._intervals[parameter.name] = low - travel, high + travel
            self._take_parameter(parameter, readings.get(parameter.name))
        for disturbance in self._disturbances:
            self._take_disturbance(disturbance, readings.get(disturbance.name))

    def steps_within(self, ranges: Mapping[str, Interval]) -> float:
        """Return for how many steps from now the parameters are sure to be in `ranges`."""
        steps = math.inf
        for parameter in self._parameters:
            (low, high), (least, most) = ranges[parameter.name], self._whole[parameter.name]
            now = self._intervals.get(parameter.name, (least, most))
            room = min(
                now[0] - low if low > least else math.inf,
                high - now[1] if high < most else math.inf,
            )
            if room < 0:
                return 0
            if room < math.inf and parameter.rate == math.inf:
                steps = min(steps, 1)
            elif room < math.inf and parameter.rate:
                whole_steps = room / (parameter.rate * self._period) - self._extra_steps + 1e-9
                steps = min(steps, max(math.floor(min(whole_steps, 1e15)), 0))
        return steps

    def _take_parameter(self, parameter: MeasuredParameter, reading: Reading | None) -> None:
        name, (least, most) = parameter.name, self._whole[parameter.name]
        value = math.nan if reading is None else float(reading.values[0])
        error = parameter.accuracy + _ROUNDING * max(abs(least), abs(most))
        if reading is None or not least - error <= value <= most + error:
            self._fall_back(name, value, f"range, {least:g} to {most:g}")
            return
        if parameter.rate < math.inf:
            error += parameter.rate * reading.age
        low, high = self._intervals.get(name, (-math.inf, math.inf))
        low, high = max(low, value - error), min(high, value + error)
        if low > high:
            self.too_fast, low, high = True, value - error, value + error
            self.notes.append(f"model violation: {name} has changed faster than its stated rate")
        self._intervals[name], self.values[name] = (low, high), value

    def _take_disturbance(self, disturbance: MeasuredDisturbance, reading: Reading | None) -> None:
        name, bound, accuracy = disturbance.name, disturbance.bound, disturbance.accuracy
        values = np.full(1, np.nan) if reading is None else reading.values[: self._horizon]
        usable = np.abs(values) <= (bound + accuracy) * (1 + _ROUNDING)
        length = len(values) if usable.all() else int(usable.argmin())
        if length < len(values):
            self._fall_back(name, float(values[length]), f"bound, {bound:g}", step=length)
        if length:  # drawn in, each value is still within the accuracy of the true one
            self.preview[name] = np.clip(values[:length], accuracy - bound, bound - accuracy)

    def _fall_back(self, name: str, value: float, stated: str, step: int = 0) -> None:
        """Note why what the file has `stated` serves in place of a value, `step` steps ahead."""
        subject, is_missing = f"{name} at step {step}" if step else name, math.isnan(value)
        cause = "has no recent measurement" if is_missing else f"= {value:g} is out of range"
        self.notes.append(f"{subject} {cause}: falling back to the file's {stated}")
        if not is_missing:
            self.refused[name] = self.notes[-1]
