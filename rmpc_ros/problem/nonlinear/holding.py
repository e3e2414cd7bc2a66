"""The input that holds a nonlinear plant where it is, and what the plant does when left to one.

No one input is safe for an arm under gravity: that which holds it at one angle swings it away from
another. No certificate covers any of this.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.equations import MotionError
from rmpc_ros.problem.features import equilibria_of, resting_input
from rmpc_ros.problem.nonlinear.rest import RestFinder
from rmpc_ros.problem.nonlinear.trials import centres, corners, nonlinear_of

_STEPS, _FEWEST_SECONDS = 100, 2.0  # for which a plant is left alone
_NUDGE, _NOTICEABLE = 0.002, 0.05  # of a state's size


class Holder:
    """For one problem with `model.dynamics`."""

    def __init__(self, problem: Problem) -> None:
        nonlinear = nonlinear_of(problem)
        assert nonlinear is not None
        self._problem, self._nonlinear, n = problem, nonlinear, len(problem.states)
        self._finder = RestFinder(
            nonlinear.equations, centres(problem), nonlinear.lower, nonlinear.upper
        )
        sizes, model = self._finder.sizes(nonlinear.point), problem.model
        rests = np.vstack(equilibria_of(model.A, model.B, sizes, np.ones(len(sizes), dtype=bool)))
        self._to_rest = rests @ np.linalg.pinv(rests[:n] / sizes[:n, None], 1e-10) / sizes[:n]
        self._sizes = sizes[:n]

    def rest_near(self, x: Array) -> Array | None:
        """Return a point (x, u) near the state at which the equations rest, if one is found."""
        point = self._nonlinear.point
        return self._finder.settled(point + self._to_rest @ (x - point[: len(x)]))

    def input_at(self, x: Array) -> Array:
        """Return the input of that point, with each parameter in the middle of its range."""
        problem, rest = self._problem, self.rest_near(x)
        if rest is None:
            return resting_input(problem)
        return np.clip(rest[len(x) :], problem.input_min, problem.input_max)

    def warning(self, stated: Array | None = None) -> str:
        """Say how the plant moves under a `stated` safe input, or under the one that holds it.

        It is tried from rest at the reference. Return "" if it stays about where it is.
        """
        problem, n = self._problem, len(self._sizes)
        rest = self.rest_near(np.atleast_2d(problem.reference)[-1])
        x, holding = np.split(self._nonlinear.point if rest is None else rest, [n])
        u = holding if stated is None else stated
        outcomes = [
            (*self._left_alone(x, u, centres(problem) | corner), corner)
            for corner in corners(problem, self._nonlinear)
        ]
        severity, event, corner = max(outcomes, key=lambda outcome: outcome[0])
        if severity < _NOTICEABLE:
            return ""
        which = "that holds the middle plant" if stated is None else f"[{_listed(u)}]"
        values = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
        return (
            f"under the safe input {which}, from rest at [{_listed(x)}], {event}"
            + (f" if {values}" if values else "")
            + "; the plant needs a safeguard of its own, such as a brake, for when control ends"
        )

    def _left_alone(self, start: Array, u: Array, values: dict[str, float]) -> tuple[float, str]:
        """Return how bad the motion is, which is above 1 if it passes a limit, and what happens."""
        nonlinear, states, n = self._nonlinear, self._problem.states, len(start)
        seconds = self._problem.sample_time
        if nonlinear.equations.continuous:
            seconds = max(seconds, _FEWEST_SECONDS / _STEPS)
        lower, upper = nonlinear.lower[:n], nonlinear.upper[:n]
        limited, room = np.isfinite(lower) | np.isfinite(upper), _NOTICEABLE * self._sizes / 5
        x, furthest = start + _NUDGE * self._sizes, np.zeros(n)  # so that a balance does not last
        for step in range(1, _STEPS + 1):
            try:
                x = nonlinear.equations.step(x, u, values, np.zeros(n), seconds)
            except MotionError:
                return 1 + 1 / step, f"the equations lose their value after {step * seconds:.3g} s"
            for i in np.flatnonzero((x < lower - room) | (x > upper + room)):
                return 1 + 1 / step, f"{states[i]} passes its limit after {step * seconds:.3g} s"
            furthest = np.maximum(furthest, np.abs(x - start) * limited)
        shares = furthest / self._sizes
        moved = ", ".join(
            f"{states[i]} by {furthest[i]:.2g}" for i in np.flatnonzero(shares >= _NOTICEABLE)
        )
        return min(float(shares.max()), 1.0), f"it moves {moved} within {_STEPS * seconds:.3g} s"


def safe_input_warning(problem: Problem, stated: Array | None = None) -> str:
    """Return `Holder.warning`, or "" for a problem without `model.dynamics`."""
    return Holder(problem).warning(stated) if nonlinear_of(problem) else ""


def _listed(values: Array) -> str:
    return ", ".join(f"{value + 0.0:.4g}" for value in values)
