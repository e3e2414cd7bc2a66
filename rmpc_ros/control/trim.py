"""Offset-free tracking: an integrator that moves the reference along the equilibria.

The certificate holds for any reference, so nothing here bears on the limits.
"""

from __future__ import annotations

import math

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.equilibria import Nearest, equilibria, left_to_drift, tracking_weight
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.prediction.step import SOLVED, Source
from rmpc_ros.problem import Problem


class Trim:
    """Integrates the error only as far as it fails to shrink at the stated time constant."""

    def __init__(self, core: Problem, time_constant: float) -> None:
        self._stage, self._shown = Stage(core), len(core.states) - core.hidden_states
        self._size = self._stage.scales.x[: self._shown]
        self._rate = -math.expm1(-core.sample_time / time_constant)
        self._patience = core.horizon  # steps, in which a delayed or heavy plant gets going
        self.value: Array = np.zeros(self._shown)
        self.set_weights(core)
        self.reset()

    def set_weights(self, core: Problem) -> None:
        """Remove the error as the weights of this core problem see it."""
        stage, shown = self._stage, slice(self._shown)
        drifting = left_to_drift(stage, core.cost)
        Ex = equilibria(stage, core.virtual_inputs, drifting)[0][shown]
        self._weight = tracking_weight(core, stage.scales.x)[:, shown]
        nearest = Nearest(Ex, self._weight, self._size, ~drifting[shown])
        self._project = Ex @ nearest.theta_of_weighted
        self.value = self._project @ self.value
        self.wait()

    def reset(self) -> None:
        self.value = np.zeros(self._shown)
        self._reference: Array | None = None
        self.wait()

    def wait(self) -> None:
        """Hold the value for one horizon, as after a change of the reference."""
        self._last, self._age = 0.0, 0
        self._may_move = self._may_grow = False

    def answered_by(self, source: Source, may_grow: bool) -> None:
        """Note the rung of this step. A lower one ignores the trim, so its error says nothing."""
        if source not in (*SOLVED, Source.PREVIOUS_PLAN):
            self.wait()
        self._may_move, self._may_grow = source in SOLVED, may_grow

    def update(self, x: Array, reference: Array) -> None:
        """Take in one sample. The trim waits until the reference has stood for one horizon."""
        error = self._project @ (reference[0] - x)
        size = self._norm(error)
        steady = self._reference is not None and (self._reference == reference[0]).all()
        self._reference, self._age = reference, self._age + 1 if steady else 0
        last, self._last = self._last, size
        if self._age <= self._patience or not last or not self._may_move:
            return
        shortfall = min(max(1 + (size / last - 1) / self._rate, 0.0), 1.0)
        value = self.value + self._rate * shortfall * error
        if self._may_grow or self._norm(value) < self._norm(self.value):
            weighted = self._weight.any(axis=0)
            self.value = value / max(1.0, np.abs(value / self._size)[weighted].max(initial=0))

    def _norm(self, x: Array) -> float:
        return float(np.linalg.norm(self._weight @ x))
