"""Offset-free tracking: an integrator that moves the reference along the equilibria.

The certificate holds for any reference, so nothing here bears on the limits.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import null_space

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.cost import root
from rmpc_ros.prediction.scaling import Scales
from rmpc_ros.problem import Problem


class Trim:
    """Integrates the error only as far as it fails to shrink at the stated time constant."""

    def __init__(self, problem: Problem, scales: Scales, time_constant: float) -> None:
        (n, m), model = problem.model.B.shape, problem.model
        self._size = scales.x[:n]
        scale = np.r_[self._size, scales.u[:m]]
        balance = np.hstack((model.A - np.eye(n), model.B)) * scale / self._size[:, None]
        Ex = null_space(balance, rcond=1e-12)[:n] * self._size[:, None]
        weight = root(problem.cost.Q)
        weight = weight / (np.linalg.norm(weight * self._size) or 1.0)
        self._weight = np.vstack((weight, 1e-3 * np.diag(1 / self._size)))
        self._project = Ex @ np.linalg.pinv(self._weight @ Ex, rcond=1e-9) @ self._weight
        self._rate = -math.expm1(-problem.sample_time / time_constant)
        self._patience = problem.horizon  # steps, in which a delayed or heavy plant gets going
        self.reset()

    def reset(self) -> None:
        self.value: Array = np.zeros(len(self._size))
        self._reference: Array | None = None
        self._last, self._age = 0.0, 0

    def update(self, x: Array, reference: Array, may_grow: bool) -> None:
        """Take in one sample. The trim waits until the reference has stood for one horizon."""
        error = self._project @ (reference[0] - x)
        size = self._norm(error)
        steady = self._reference is not None and (self._reference == reference[0]).all()
        self._reference, self._age = reference, self._age + 1 if steady else 0
        last, self._last = self._last, size
        if self._age <= self._patience or not last:
            return
        shortfall = min(max(1 + (size / last - 1) / self._rate, 0.0), 1.0)
        value = self.value + self._rate * shortfall * error
        if may_grow or self._norm(value) < self._norm(self.value):
            self.value = value / max(1.0, np.abs(value / self._size).max())

    def _norm(self, x: Array) -> float:
        return float(np.linalg.norm(self._weight @ x))
