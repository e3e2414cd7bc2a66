"""The record of a closed-loop run, and what follows from it."""

from __future__ import annotations

import csv
import io
import os
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.files import write_atomically
from rmpc_ros.prediction.judge import Judge, input_changes, slack_between
from rmpc_ros.prediction.sides import ON_THE_LIMIT
from rmpc_ros.prediction.step import Margin, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.simulation.progress import Progress
from rmpc_ros.simulation.uncertainty import Realisation

TOLERANCE = ON_THE_LIMIT  # of a limit's size; a smaller excess is rounding


@dataclass(frozen=True, eq=False)
class Tick:
    """What the controller is asked in one step of `run_loop`.

    Attributes:
        reference: The state to track, or one for each step of the horizon.
        deadline: The seconds that the step may take. None is no limit, and 0 is a missed solve.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant, Tick, run_loop
        >>> problem = load_problem(example_path("double_integrator"))
        >>> ticks = [Tick(problem.reference), Tick(problem.reference, deadline=0)]
        >>> run = run_loop(Controller(problem, grouping="tube"), Plant(problem), ticks)
        >>> print(run.steps[1].source)
        previous_plan
    """

    reference: Array
    deadline: float | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """The record of T steps of a closed loop, which `run_loop` returns.

    Attributes:
        problem: The problem of the plant.
        states: The true states, with T + 1 rows.
        limit_values: The value of each row of `problem.limits`, with T + 1 rows. In the last, a
            limit that needs more than the state is NaN.
        ticks: What the controller was asked at each step.
        steps: What it answered.
        realisations: What Δ and w did.
        diverged: The run ended early, with the state out of all proportion.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant, run_loop
        >>> problem = load_problem(example_path("double_integrator"))
        >>> run = run_loop(Controller(problem, grouping="tube"), Plant(problem), 20)
        >>> run.states.shape, run.inputs.shape, bool(run.certified.all()), run.failed
        ((21, 2), (20, 1), True, False)
    """

    problem: Problem
    states: Array
    limit_values: Array
    ticks: tuple[Tick, ...]
    steps: tuple[Step, ...]
    realisations: tuple[Realisation, ...]
    diverged: bool = False

    @property
    def times(self) -> Array:
        """The time of each step, in seconds from the first."""
        return self.problem.sample_time * np.arange(len(self.steps), dtype=float)

    @property
    def inputs(self) -> Array:
        """The input of each step, one in each row."""
        return np.array([step.u for step in self.steps])

    @property
    def references(self) -> Array:
        """The reference of each step, or its first row if it varies along the horizon."""
        return np.array([np.atleast_2d(tick.reference)[0] for tick in self.ticks])

    @property
    def certified(self) -> Mask:
        """Whether each step was certified."""
        return np.array([step.certified for step in self.steps], dtype=bool)

    @property
    def solve_times(self) -> Array:
        """The seconds that each step took."""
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
        """A limit broke, the loop diverged or stalled, or a step that should be certified was not.

        The first step should be; under `terminal: invariant`, so should every other.
        """
        promised = self.certified if self.problem.terminal == "invariant" else self.certified[:1]
        stuck = self.diverged or self.stall is not None
        return bool(self.violations()) or stuck or not promised.all()

    @property
    def failures(self) -> Counter[str]:
        """How many of the solves that had no deadline gave no plan, by the cause."""
        unhurried = (step for step, tick in zip(self.steps, self.ticks) if tick.deadline is None)
        return Counter(str(step.failure) for step in unhurried if step.failure)

    @cached_property
    def stall(self) -> int | None:
        """The step from which the loop got nowhere, though it had time to solve, or None."""
        had_time = [tick.deadline is None for tick in self.ticks]
        return Progress(self.problem).first_stall(
            self.states, self.references, self.steps, had_time
        )

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self.problem)

    def margins(self) -> list[Margin]:
        """The closest approach to each side of each hard limit, and when. Negative is beyond it."""
        values = self._judge.with_rates(self.limit_values, self.inputs)
        return _closest(list(self._judge.names), self._judge.slack(values))

    def soft_margins(self) -> list[Margin]:
        """The same for the soft limits, which no run fails by exceeding."""
        soft = features_of(self.problem).soft
        rows = [each.row for each in soft]
        lower, upper = np.array([[s.lower[0], s.upper[0]] for s in soft]).reshape(-1, 2).T
        names = [self.problem.limits.names[row] for row in rows]
        return _closest(names, slack_between(self.limit_values[:, rows], lower, upper))

    def violations(self) -> list[Margin]:
        """The hard limit that is most exceeded, for each step at which one is."""
        return self._judge.breaches(self._judge.with_rates(self.limit_values, self.inputs))

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row a step to `path`. A prefix keeps each name from reading as a formula."""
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


def _closest(names: list[str], slack: Array) -> list[Margin]:
    return [
        Margin(f"{name}.{side}", int(np.argmin(series)), float(series.min()))
        for row, name in enumerate(names)
        for side, series in zip(("min", "max"), slack[:, row].T)
        if np.isfinite(series[0])
    ]
