"""The last check before a step goes out as certified. It shares nothing with any solver."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.prediction.plan import Request
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem import Problem
from rmpc_ros.problem.definition import Features
from rmpc_ros.problem.enclosing.core import soft_names

# Feedback turns the rounding of a state into an error of the input. In typical sizes, the input may
# be cut back to its limits by that rounding times this gain, and by a little in any case.
_GAIN, _LITTLE = 25.0, 1e-4


class Guard:
    """Holds the present state and input of a core problem against its hard limits."""

    def __init__(self, core: Problem, features: Features) -> None:
        self._core, self._scales, self._judge = core, scales_of(core), Judge(core)
        soft = soft_names(core)
        self._hard = np.array([np.nan if name in soft else 1.0 for name in core.limits.names])
        self._rows = np.hstack((core.limits.C, core.limits.Du))
        self._row_sizes = np.abs(self._rows)
        self._to_typical = ~self._scales.drifting / self._scales.x
        self._features = features

    def saturated(self, x: Array, u: Array) -> Array:
        """Return the input nearest to u that keeps its rate limits and, above all, its box."""
        features = self._features
        if features.memory:
            u = u.copy()
            n, m = len(features.state), len(features.input)
            last = x[n : n + m]
            u[:m] = np.minimum(
                np.maximum(u[:m], last + features.rate_min), last + features.rate_max
            )
        return np.minimum(np.maximum(u, self._core.input_min), self._core.input_max)

    def objection(self, request: Request, u: Array) -> str:
        """Return why the input u cannot be certified at this state, or "" if it can."""
        assert request.rounding is not None
        if self._judge.all_inside(self._rows @ np.concatenate((request.x, u)) * self._hard):
            return "" if np.isfinite(u).all() else "its input is no number"
        sent, sizes = self.saturated(request.x, u), self._scales.u
        noise = _GAIN * (request.rounding * self._to_typical).max()
        if not (np.abs(sent - u) <= (noise + _LITTLE) * sizes).all():
            return "its input is beyond a limit"
        values = self._rows @ np.concatenate((request.x, sent)) * self._hard
        rounding = self._row_sizes @ np.concatenate((request.rounding, noise * sizes))
        if not self._judge.broken(values, rounding).any():
            return ""
        (breach,) = self._judge.breaches(values[None], rounding)
        return f"{breach.limit} is exceeded by {-breach.margin:.3g}"
