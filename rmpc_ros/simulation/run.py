"""The record of a closed-loop run, and what follows from it."""

from __future__ import annotations

import csv
import io
import os
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.control.step import Margin, Step
from rmpc_ros.files import write_atomically
from rmpc_ros.problem import Problem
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
        """J = Σ_{k<T} (x−r)ᵀQ(x−r) + uᵀRu."""
        error, u, cost = self.states[:-1] - self.references, self.inputs, self.problem.cost
        return float(np.sum(error @ cost.Q * error) + np.sum(u @ cost.R * u))

    @property
    def failed(self) -> bool:
        """A limit broke, the state diverged, or a step that should be certified was not.

        The first step should be; under `terminal: invariant`, so should every other.
        """
        promised = self.certified if self.problem.terminal == "invariant" else self.certified[:1]
        return bool(self.violations()) or self.diverged or not promised.all()

    def margins(self) -> list[Margin]:
        """The closest approach to each side of each limit, with its step. Negative is beyond it."""
        slack = _slack(self.problem, self.limit_values)
        return [
            Margin(f"{name}.{side}", int(np.argmin(series)), float(series.min()))
            for row, name in enumerate(self.problem.limits.names)
            for side, series in zip(("min", "max"), slack[:, row].T)
            if np.isfinite(series[0])
        ]

    def violations(self) -> list[Margin]:
        """The limit that is most exceeded, for each step at which one is."""
        slack = _slack(self.problem, self.limit_values)
        relative = slack / limit_scales(self.problem)[:, None]
        found = []
        for step in np.flatnonzero((relative < -TOLERANCE).any(axis=(1, 2))):
            row, side = divmod(int(np.argmin(relative[step])), 2)
            name = f"{self.problem.limits.names[row]}.{('min', 'max')[side]}"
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


def _slack(problem: Problem, values: Array) -> Array:
    """(steps, rows, 2): the distance to the lower and to the upper side."""
    limits = problem.limits
    slack = np.stack([values - limits.lower[0], limits.upper[0] - values], axis=-1)
    return np.where(np.isnan(slack), np.inf, slack)
