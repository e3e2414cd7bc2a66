"""The record of a closed-loop run, and what follows from it."""

from __future__ import annotations

import csv
import io
import os
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.files import write_atomically
from rmpc_ros.prediction.step import Margin, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of, resting_input
from rmpc_ros.simulation.extents import limit_scales
from rmpc_ros.simulation.uncertainty import Realisation

TOLERANCE = 1e-9  # of a limit's size; a smaller excess is rounding


@dataclass(frozen=True, eq=False)
class Tick:
    """What the controller is asked in one step."""

    reference: Array  # (n,), or one row for each step of the horizon
    deadline: float | None = None  # 0 is a missed solve


@dataclass(frozen=True, eq=False)
class Run:
    """T steps of a closed loop."""

    problem: Problem
    states: Array  # (T + 1, n)
    limit_values: Array  # (T + 1, rows); in the last, NaN where a row needs more than the state
    ticks: tuple[Tick, ...]
    steps: tuple[Step, ...]
    realisations: tuple[Realisation, ...]
    diverged: bool = False  # the run ended early, with the state out of all proportion

    @property
    def times(self) -> Array:
        return self.problem.sample_time * np.arange(len(self.steps), dtype=float)

    @property
    def inputs(self) -> Array:
        return np.array([step.u for step in self.steps])

    @property
    def references(self) -> Array:
        return np.array([np.atleast_2d(tick.reference)[0] for tick in self.ticks])

    @property
    def certified(self) -> Mask:
        return np.array([step.certified for step in self.steps], dtype=bool)

    @property
    def solve_times(self) -> Array:
        return np.array([step.solve_time for step in self.steps])

    @property
    def cost(self) -> float:
        """J = Σ_{k<T} (x−r)ᵀQ(x−r) + (u−ū)ᵀR(u−ū), plus the cost of the inputs' changes."""
        features, cost = features_of(self.problem), self.problem.cost
        terms = (
            (self.states[:-1] - self.references, cost.Q),
            (self.inputs - features.input, cost.R),
            (input_changes(self.problem, self.inputs), features.rate_weight),
        )
        return float(sum(np.sum(signal @ weight * signal) for signal, weight in terms))

    @property
    def failed(self) -> bool:
        """A limit broke, the state diverged, or a step that should be certified was not.

        The first step should be; under `terminal: invariant`, so should every other.
        """
        promised = self.certified if self.problem.terminal == "invariant" else self.certified[:1]
        return bool(self.violations()) or self.diverged or not promised.all()

    def margins(self) -> list[Margin]:
        """The closest approach to each side of each hard limit, and when. Negative is beyond it."""
        return _closest(*self._hard_limits()[:2])

    def soft_margins(self) -> list[Margin]:
        """The same for the soft limits, which no run fails by exceeding."""
        soft = features_of(self.problem).soft
        rows = [each.row for each in soft]
        lower, upper = np.array([[s.lower[0], s.upper[0]] for s in soft]).reshape(-1, 2).T
        names = [self.problem.limits.names[row] for row in rows]
        return _closest(names, _slack(self.limit_values[:, rows], lower, upper))

    def _hard_limits(self) -> tuple[list[str], Array, Array]:
        """The names, slacks and sizes of the limit rows, and then of the inputs' rates."""
        problem, features, limits = self.problem, features_of(self.problem), self.problem.limits
        changes = np.pad(
            input_changes(problem, self.inputs), ((0, 1), (0, 0)), constant_values=np.nan
        )
        slack = _slack(
            np.hstack((self.limit_values, changes)),
            np.r_[limits.lower[0], features.rate_min],
            np.r_[limits.upper[0], features.rate_max],
        )
        sizes = np.minimum(-features.rate_min, features.rate_max)
        sizes = np.r_[limit_scales(problem), np.where(np.isfinite(sizes), sizes, 1.0)]
        return [*limits.names, *(f"{name}.rate" for name in problem.inputs)], slack, sizes

    def violations(self) -> list[Margin]:
        """The hard limit that is most exceeded, for each step at which one is."""
        names, slack, sizes = self._hard_limits()
        relative = slack / sizes[:, None]
        found = []
        for step in np.flatnonzero((relative < -TOLERANCE).any(axis=(1, 2))):
            row, side = divmod(int(np.argmin(relative[step])), 2)
            name = f"{names[row]}.{('min', 'max')[side]}"
            found.append(Margin(name, int(step), float(slack[step, row, side])))
        return found

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """One row a step. A prefix keeps each of the user's names from reading as a formula."""
        problem = self.problem
        boxed = problem.states + problem.inputs
        linear = [i for i, name in enumerate(problem.limits.names) if name not in boxed]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(
            [
                "time",
                *(f"state.{name}" for name in problem.states),
                *(f"input.{name}" for name in problem.inputs),
                *(f"reference.{name}" for name in problem.states),
                *(f"linear.{problem.limits.names[i]}" for i in linear),
                *("source", "certified", "cost_bound", "solve_time"),
            ]
        )
        numbers = np.hstack(
            [self.states[:-1], self.inputs, self.references, self.limit_values[:-1, linear]]
        )
        for time, row, step in zip(self.times, numbers.tolist(), self.steps):
            outcome = [step.source, int(step.certified), step.cost_bound, f"{step.solve_time:.6f}"]
            writer.writerow([f"{time:.12g}", *row, *outcome])
        write_atomically(path, text.getvalue().encode())


def input_changes(problem: Problem, inputs: Array) -> Array:
    """uₖ − uₖ₋₁ for each step, from the resting input on."""
    return np.diff(inputs, axis=0, prepend=resting_input(problem)[None])


def _closest(names: list[str], slack: Array) -> list[Margin]:
    return [
        Margin(f"{name}.{side}", int(np.argmin(series)), float(series.min()))
        for row, name in enumerate(names)
        for side, series in zip(("min", "max"), slack[:, row].T)
        if np.isfinite(series[0])
    ]


def _slack(values: Array, lower: Array, upper: Array) -> Array:
    """(steps, rows, 2): the distance to the lower and to the upper side."""
    slack = np.stack([values - lower, upper - values], axis=-1)
    return np.where(np.isnan(slack), np.inf, slack)
