"""A plant that is stated by its equations, and what is kept of how they were enclosed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.formulas import Expression, value_of
from rmpc_ros.problem.intervals import Interval
from rmpc_ros.problem.model import OwnsArrays

_EVALUATIONS = 50_000  # of the formulas in one sample


class MotionError(ValueError):
    """The equations give no motion from some state. The caller knows their place in the file."""


@dataclass(frozen=True, eq=False)
class Equations:
    """A formula for each state, in absolute units: its rate, or else its next value."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    formulas: tuple[Expression, ...]
    continuous: bool

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of the entries of a *point*, which is a state and then an input."""
        return self.states + self.inputs

    def at(self, point: Array, values: Mapping[str, float]) -> Array:
        """Return the formulas' values, for these `values` of the parameters."""
        known = {**values, **dict(zip(self.signals, point.tolist()))}
        try:
            result = np.array([value_of(tree, known) for tree in self.formulas])
        except (ArithmeticError, ValueError) as error:
            raise MotionError(f"a formula has no value ({error})") from None
        if not np.isfinite(result).all():
            raise MotionError("a formula has no finite value")
        return result

    def imbalance(self, point: Array, values: Mapping[str, float]) -> Array:
        """Return what is zero at an equilibrium: the rate, or the change in one step."""
        return self.at(point, values) - (0.0 if self.continuous else point[: len(self.states)])

    def step(
        self, x: Array, u: Array, values: Mapping[str, float], push: Array, seconds: float
    ) -> Array:
        """Return the state after `seconds`, or one step, with `push` added to the formulas."""
        evaluations = 0

        def pushed(_: float, state: Array) -> Array:
            nonlocal evaluations
            evaluations += 1
            if evaluations > _EVALUATIONS:
                raise MotionError("the motion is too abrupt to integrate")
            return self.at(np.concatenate((state, u)), values) + push

        if not self.continuous:
            return pushed(0.0, x)
        from scipy.integrate import solve_ivp  # slow to import

        solution = solve_ivp(pushed, (0, seconds), x, method="LSODA", rtol=1e-10, atol=1e-13)
        if not solution.success:
            raise MotionError(f"the integration failed ({solution.message})")
        return np.array(solution.y[:, -1])


@dataclass(frozen=True, eq=False)
class Nonlinear(OwnsArrays):
    """What is known of a plant under `model.dynamics`, beside the linear form that encloses it."""

    equations: Equations
    point: Array  # the equilibrium about which the linear form is written
    lower: Array  # the hard limits on each entry of a point, at their widest
    upper: Array
    region: Mapping[str, Interval]  # where the form holds, for each signal that enters nonlinearly
    origins: Mapping[str, str]  # for each term of the form, the part of a formula behind it
    start_input: Array  # which holds the plant at its start, as a deviation from `point`
    seconds: float  # for which a motion from within the limits stays in the region

    def is_within_limits(self, x: Array, error: Array) -> bool:
        """Return whether a measured state is, whatever its error."""
        return bool(
            ((self.lower[: len(x)] <= x - error) & (x + error <= self.upper[: len(x)])).all()
        )

    @property
    def at_rest(self) -> dict[str, float]:
        """The value of each signal at the equilibrium."""
        return dict(zip(self.equations.signals, self.point.tolist()))
