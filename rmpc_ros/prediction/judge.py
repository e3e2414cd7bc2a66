"""The one judge of whether a limit was broken, for the ladder and for every tool."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.scaling import Scales, scales_of
from rmpc_ros.prediction.sides import ON_THE_LIMIT
from rmpc_ros.prediction.step import Margin
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.features import features_of, resting_input

_ARITHMETIC = 1e-15  # of a bound's own value


def input_changes(problem: Problem, inputs: Array) -> Array:
    """uₖ − uₖ₋₁ for each step, from the resting input on."""
    return np.diff(inputs, axis=0, prepend=resting_input(problem)[None])


class Judge:
    """The limits in force at every tick: the rows of step 0, and then each rate that has a limit.

    Values have one entry for each of those along their last axis. NaN means that none is known.
    """

    def __init__(self, problem: Problem) -> None:
        limits, features, (n, m) = problem.limits, features_of(problem), problem.model.B.shape
        core = scales_of(problem)
        scales = Scales(core.x[:n], core.u[:m], core.reach[:n], core.marks, core.drifting[:n])
        self._problem = problem
        self._rated = np.isfinite(features.rate_min) | np.isfinite(features.rate_max)
        rates = (f"{name}.rate" for name, rated in zip(problem.inputs, self._rated) if rated)
        self.names = (*limits.names, *rates)
        self.lower = np.r_[limits.lower[0], features.rate_min[self._rated]]
        self.upper = np.r_[limits.upper[0], features.rate_max[self._rated]]
        rate_sizes = np.minimum((features.rate_max - features.rate_min) / 2, 2 * scales.u)
        self.sizes = np.r_[scales.of_rows(limits)[0], rate_sizes[self._rated]]
        bounds = np.abs(np.column_stack((self.lower, self.upper)))
        self._forgiven = ON_THE_LIMIT * self.sizes[:, None] + _ARITHMETIC * bounds

    def with_rates(self, rows: Array, inputs: Array) -> Array:
        """Return the values of a run, given those of its limit rows and the inputs that it sent."""
        rates = np.full((len(rows), len(self._rated)), np.nan)
        rates[: len(inputs)] = input_changes(self._problem, inputs)[: len(rows)]
        return np.hstack((rows, rates[:, self._rated]))

    def slack(self, values: Array) -> Array:
        """Return the distance to the lower and to the upper side, along a new last axis."""
        return slack_between(values, self.lower, self.upper)

    def all_inside(self, values: Array) -> bool:
        """Return whether no value is beyond its limit at all, which is quick to tell."""
        return not ((values < self.lower) | (values > self.upper)).any()

    def broken(self, values: Array, rounding: Array | float = 0.0) -> Mask:
        """Mark the sides that `values` are beyond by more than arithmetic and their `rounding`."""
        return self.slack(values) < -self._forgiven - np.asarray(rounding)[..., None]

    def breaches(self, values: Array, rounding: Array | float = 0.0) -> list[Margin]:
        """Return the side that is most exceeded, for each step (row) at which one is broken."""
        broken, found = self.broken(values, rounding), []
        for step in np.flatnonzero(broken.any(axis=(1, 2))):
            slack = self.slack(values[step])
            shares = np.where(broken[step], slack / self.sizes[:, None], np.inf)
            row, side = divmod(int(shares.argmin()), 2)
            name = f"{self.names[row]}.{('min', 'max')[side]}"
            found.append(Margin(name, int(step), float(slack[row, side])))
        return found


def slack_between(values: Array, lower: Array, upper: Array) -> Array:
    """Return (…, 2): the distance to the lower and to the upper side, or infinity if unknown."""
    slack = np.empty((*values.shape, 2))
    slack[..., 0], slack[..., 1] = values - lower, upper - values
    return np.fmin(slack, np.inf)
