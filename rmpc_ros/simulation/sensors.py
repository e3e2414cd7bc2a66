"""What a true plant settles before a step: its constants, and the values that it measures.

A variation or an adversary only *wishes* for a Δ and a w. A constant ignores the wish. A measured
parameter heads for it from the next step on, and a measured disturbance takes it up at the far end
of its preview.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Parameter, Problem
from rmpc_ros.problem.definition import MeasuredDisturbance, MeasuredParameter
from rmpc_ros.problem.features import features_of
from rmpc_ros.simulation.secants import value_at
from rmpc_ros.simulation.uncertainty import Realisation, with_deltas

Measured = Mapping[str, float | Sequence[float]]

_NEARLY = 1 - 1e-9  # so that rounding takes no value beyond its accuracy or its rate
_SMOOTH_CROSSING = 50  # steps in which a parameter with no stated rate can cross its range
_FLIP_CHANCES = (0.0, 0.1, 1.0)  # that extreme errors are drawn again at a step


class Sensors:
    """Holds a plant to its file's `model.constant` and `model.measured`, and gives the readings."""

    def __init__(
        self,
        secants: Problem,
        start: Mapping[str, float],
        disturbance: str,
        error: str,
        rng: np.random.Generator,
    ) -> None:
        """`start` has the first δ of each parameter. The two kinds are among `DISTURBANCES`."""
        adaptation = secants.adaptation
        assert adaptation is not None
        self._model, self._rng = secants.model, rng
        self._constants = {name: start[name] for name in adaptation.constant}
        self._redraw_chance = rng.choice(_FLIP_CHANCES) if error == "vertex" else 1.0
        errors, stated = _Shares(error, rng), {each.name: each for each in secants.parameters}
        self._parameters = {
            each.name: _MovingParameter(secants, each, stated[each.name], start[each.name], errors)
            for each in adaptation.parameters
        }
        self._previews = {
            each.name: _Preview(each, _Shares(disturbance, rng).draw(secants.horizon), errors)
            for each in adaptation.disturbances
        }

    @property
    def readings(self) -> dict[str, float | Sequence[float]]:
        """What is measured for the coming step."""
        previews = {name: tuple(each.readings.tolist()) for name, each in self._previews.items()}
        return {**{name: each.reading for name, each in self._parameters.items()}, **previews}

    def admit(self, wish: Realisation) -> Realisation:
        """Return the nearest to `wish` that the coming step allows, and keep the wish for later."""
        deltas, w = dict(self._constants), wish.w.astype(float)
        for block, p, q in self._model.block_slices():
            if parameter := self._parameters.get(block.name):
                deltas[block.name], parameter.goal = parameter.delta, wish.Delta[p, q][0, 0]
        for preview in self._previews.values():
            w[preview.column] = preview.admit(w[preview.column])
        return replace(wish, Delta=with_deltas(self._model, wish.Delta, deltas), w=w)

    def advance(self, age: float) -> None:
        """Move on to the next step, whose state was measured `age` seconds before it."""
        redraw = self._rng.uniform() < self._redraw_chance
        for parameter in self._parameters.values():
            parameter.advance(age, redraw)
        for preview in self._previews.values():
            preview.advance(redraw)


class _Shares:
    """Draws numbers from −1 to 1 in the manner of a disturbance."""

    def __init__(self, kind: str, rng: np.random.Generator) -> None:
        self._kind, self._rng = kind, rng

    def draw(self, count: int) -> Array:
        if self._kind == "none":
            return np.zeros(count)
        shares = self._rng.uniform(-1.0, 1.0, count)
        return np.sign(shares) if self._kind == "vertex" else shares


class _MovingParameter:
    """A measured parameter. It is held over each step, and read as if it moved evenly."""

    def __init__(
        self,
        problem: Problem,
        sensor: MeasuredParameter,
        stated: Parameter,
        delta: float,
        errors: _Shares,
    ) -> None:
        self._stated, self._accuracy, self._errors = stated, _NEARLY * sensor.accuracy, errors
        self._period, timing = problem.sample_time, features_of(problem).timing
        self._stride = _NEARLY * sensor.rate * self._period / stated.radius
        if math.isinf(sensor.rate):
            self._stride = 2 / _SMOOTH_CROSSING
        self.delta = self.goal = delta
        steps_back = timing.steps_in(timing.oldest) if timing else 0
        self._newest_first = deque([delta], maxlen=steps_back + 1)
        self._error = errors.draw(1)[0]
        self.reading = self._read(0.0)

    def advance(self, age: float, redraw: bool) -> None:
        self.delta = min(max(self.goal, self.delta - self._stride), self.delta + self._stride)
        self._newest_first.appendleft(self.delta)
        if redraw:
            self._error = self._errors.draw(1)[0]
        self.reading = self._read(age)

    def _read(self, age: float) -> float:
        ages = self._period * np.arange(len(self._newest_first))
        value = value_at(self._stated, float(np.interp(age, ages, self._newest_first)))
        low, high = min(self._stated.low, value), max(self._stated.high, value)
        return float(np.clip(value + self._accuracy * self._error, low, high))


class _Preview:
    """A measured disturbance. A value stays open within the accuracy of every reading of it."""

    def __init__(self, sensor: MeasuredDisturbance, shares: Array, errors: _Shares) -> None:
        self.column, self._bound, self._wish = sensor.column, sensor.bound, 0.0
        self._accuracy, self._errors = _NEARLY * sensor.accuracy, errors
        self._planned, self._error = sensor.bound * shares, errors.draw(len(shares))
        self._low, self._high = np.full((2, len(shares)), [[-sensor.bound], [sensor.bound]])
        self._read()

    def admit(self, wish: float) -> float:
        self._wish = min(max(wish, -self._bound), self._bound)
        return float(np.clip(self._wish, self._low[0], self._high[0]))

    def advance(self, redraw: bool) -> None:
        drawn = self._errors.draw(len(self._error))
        self._error = drawn if redraw else np.r_[self._error[1:], drawn[-1]]
        self._planned = np.r_[self._planned[1:], self._wish]
        self._low = np.r_[self._low[1:], -self._bound]
        self._high = np.r_[self._high[1:], self._bound]
        self._read()

    def _read(self) -> None:
        wrong = self._planned + self._accuracy * self._error
        self.readings = np.clip(wrong, -self._bound, self._bound)
        self._low = np.maximum(self._low, self.readings - self._accuracy)
        self._high = np.minimum(self._high, self.readings + self._accuracy)
