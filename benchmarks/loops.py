"""One closed loop for every controller, ours and the peers'."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc_ros import Controller, Problem, load_problem
from rmpc_ros.arrays import Array
from rmpc_ros.examples import example_path
from rmpc_ros.simulation import Plant

Law = Callable[[Array], tuple[Array, bool]]  # x to u, and whether the optimisation found a solution


def example(name: str) -> Problem:
    """Return a shipped problem."""
    return load_problem(example_path(name))


def ours(problem: Problem, **options: Any) -> Law:
    """Return a new controller as a law. A step from a fallback rung counts as unsolved."""
    controller = Controller(problem, **options)

    def law(x: Array) -> tuple[Array, bool]:
        step = controller.step(x)
        return step.u, step.source in ("ce_rmpc", "nl_rmpc", "fixed_gain")

    return law


@dataclass
class Trace:
    """A closed-loop run."""

    states: Array
    inputs: Array
    seconds: Array
    unsolved: int
    violations: int  # steps with some limit exceeded
    cost: float
    diverged: bool


def run(
    problem: Problem, law: Law, steps: int, budget: float = np.inf, **plant_options: Any
) -> Trace:
    """Run until `steps` are done, the law has used `budget` seconds, or the plant is lost."""
    plant, limits = Plant(problem, **plant_options), problem.limits
    states, inputs, seconds, unsolved, violations, diverged = [], [], [], 0, 0, False
    while len(states) < steps and sum(seconds) < budget and not diverged:
        states.append(plant.state)
        started = time.perf_counter()
        u, solved = law(states[-1])
        seconds.append(time.perf_counter() - started)
        inputs.append(np.clip(u, problem.input_min, problem.input_max))
        plant.step(inputs[-1])
        excess = np.maximum(
            plant.limit_values - limits.upper[0], limits.lower[0] - plant.limit_values
        )
        unsolved, violations = unsolved + (not solved), violations + (excess.max() > 1e-6)
        diverged = excess.max() > 20
    x, u = np.array(states), np.array(inputs)
    error = x - problem.reference
    cost = np.sum(error @ problem.cost.Q * error) + np.sum(u @ problem.cost.R * u)
    return Trace(x, u, np.array(seconds), unsolved, int(violations), float(cost), bool(diverged))
