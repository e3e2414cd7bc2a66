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
from rmpc_ros.problem.drift import with_their_causes
from rmpc_ros.problem.names import solved_within


class Trim:
    """Integrates the error only as far as it fails to shrink at the stated time constant.

    Its `value` is added to the reference: to the states, or to the values that are named.
    """

    def __init__(self, core: Problem, time_constant: float) -> None:
        self._stage, self._shown = Stage(core), len(core.states) - core.hidden_states
        self._rate = -math.expm1(-core.sample_time / time_constant)
        self._patience = core.horizon  # steps, in which a delayed or heavy plant gets going
        self._core = core
        self._rows: Array | None = None
        self.value: Array
        self.reset()
        self._prepare()

    @property
    def of_states(self) -> Array:
        """How far the value moves the equilibrium's state."""
        return self.value if self._rows is None else self._to_states @ self.value

    def set_weights(self, core: Problem) -> None:
        """Remove the error as the weights of this core problem see it."""
        self._core = core
        self._prepare()
        self.value = self._project @ self.value
        self.wait()

    def track(self, rows: Array | None) -> None:
        """Begin afresh on these rows of the user's (x, u), or with None on the states."""
        self._rows = rows
        self._prepare()
        self._clear()

    def reset(self) -> None:
        if self._rows is not None:
            self.track(None)
        self._clear()

    def _clear(self) -> None:
        self.value = np.zeros(self._shown if self._rows is None else len(self._rows))
        self._reference: Array | None = None
        self.wait()

    def _prepare(self) -> None:
        core, stage, shown, rows = self._core, self._stage, slice(self._shown), self._rows
        drifting, self._size = left_to_drift(stage, core.cost), stage.scales.x[shown]
        if rows is None:
            Ex = equilibria(stage, core.virtual_inputs, drifting)[0][shown]
            self._weight = tracking_weight(core, stage.scales.x)[:, shown]
            nearest = Nearest(Ex, self._weight, self._size, ~drifting[shown])
            self._project = Ex @ nearest.theta_of_weighted
            return
        named = np.pad(rows[:, shown].any(axis=0), (0, core.hidden_states))
        drifting = drifting & ~with_their_causes(stage.A, named)
        Ex, Eu = equilibria(stage, core.virtual_inputs, drifting)
        own = slice(len(core.inputs) - core.virtual_inputs)
        self._size = np.linalg.norm(rows * np.r_[self._size, stage.scales.u[own]], axis=1)
        self._weight, reached = np.diag(1 / self._size), rows @ np.vstack((Ex[shown], Eu[own]))
        theta = solved_within(self._weight @ reached, np.eye(len(Ex.T)))[0] @ self._weight
        self._project, self._to_states = reached @ theta, Ex[shown] @ theta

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
        """Take in one sample of what is tracked.

        The trim waits until the reference has stood for one horizon.
        """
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
