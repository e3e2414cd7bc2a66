"""One closed loop for every controller, ours and the peers'."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rmpc_ros import Controller, Problem, load_problem
from rmpc_ros.arrays import Array
from rmpc_ros.examples import example_path
from rmpc_ros.prediction.judge import Judge, input_changes
from rmpc_ros.prediction.step import SOLVED
from rmpc_ros.problem.features import centred, features_of, resting_input
from rmpc_ros.simulation import Plant
from rmpc_ros.simulation.extents import limit_scales
from rmpc_ros.simulation.secants import with_secant_blocks

Law = Callable[[Array], tuple[Array, bool]]  # x to u, and whether the optimisation found a solution

FRESH = tuple(map(str, SOLVED))  # the sources that mean a plan solved on this step
STEPS = 120  # of an off-centre run
_PEERS_TOLERANCE = 1e-6  # by which their solvers may pass a limit that they mean to keep
_LOST = 20  # an excess above this, and above the limit's own size, ends the run


def public_files() -> list[Path]:
    """Return the files of the plants from public projects. The quadrotor is a shipped example."""
    return [example_path("quadrotor"), *sorted((Path(__file__).parent / "public").glob("*.yaml"))]


def example(name: str) -> Problem:
    """Return a shipped problem."""
    return load_problem(example_path(name))


class Ours:
    """A new controller as a law. A step from a fallback rung counts as unsolved."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        self.controller = Controller(problem, **options)
        self.certified = 0  # steps so far

    def __call__(self, x: Array) -> tuple[Array, bool]:
        step = self.controller.step(x)
        self.certified += step.certified
        return step.u, step.source in FRESH


def ours(problem: Problem, **options: Any) -> Ours:
    """Return our controller in the way that a peer is built."""
    return Ours(problem, **options)


@dataclass
class Trace:
    """A closed-loop run."""

    states: Array
    inputs: Array
    seconds: Array
    unsolved: int
    violations: int  # steps with some hard limit exceeded, rate limits included
    stage_costs: Array
    diverged: bool
    worst_excess: float  # the most by which a hard limit was exceeded, as a share of its size

    @property
    def cost(self) -> float:
        """J."""
        return float(self.stage_costs.sum())


def run(
    problem: Problem, law: Law, steps: int, budget: float = np.inf, **plant_options: Any
) -> Trace:
    """Run until `steps` are done, the law has used `budget` seconds, or the plant is lost."""
    plant, limits = Plant(problem, **plant_options), problem.limits
    lost = np.maximum(_LOST, limit_scales(problem))
    states, inputs, values, seconds, unsolved, diverged = [], [], [], [], 0, False
    while len(states) < steps and sum(seconds) < budget and not diverged:
        states.append(plant.true_state)
        estimate = plant.state
        started = time.perf_counter()
        u, solved = law(estimate)
        seconds.append(time.perf_counter() - started)
        inputs.append(np.clip(u, problem.input_min, problem.input_max))
        plant.step(inputs[-1])
        values.append(plant.limit_values)
        unsolved += not solved
        diverged = bool((_excess(values[-1], limits.lower[0], limits.upper[0]) > lost).any())
    x, u, rows = np.array(states), np.array(inputs), np.array(values)
    judge = Judge(problem)
    judged = judge.with_rates(rows, u)
    return Trace(
        states=x,
        inputs=u,
        seconds=np.array(seconds),
        unsolved=unsolved,
        violations=len(judge.breaches(judged, _PEERS_TOLERANCE)),
        stage_costs=stage_costs(problem, x, u, rows),
        diverged=diverged,
        worst_excess=float((-judge.slack(judged) / judge.sizes[:, None]).max(initial=0)),
    )


def off_centre(problem: Problem) -> list[dict[str, float]]:
    """Two true plants: the uncertain parameters at 15% and 85% in turn, and the other way round.

    A scalar block that the file states itself counts as a parameter in [−1, 1].
    """
    ranges = {each.name: (each.low, each.high) for each in problem.parameters if each.uncertain}
    for block in with_secant_blocks(centred(problem)).model.blocks:
        if block.kind == "scalar":
            ranges.setdefault(block.name, (-1.0, 1.0))
    return [
        {
            name: low + share * (high - low)
            for (name, (low, high)), share in zip(ranges.items(), itertools.cycle(shares))
        }
        for shares in ((0.15, 0.85), (0.85, 0.15))
    ]


def off_centre_runs(
    problem: Problem, build: Callable[[Problem], Law], steps: int = STEPS, budget: float = np.inf
) -> list[Trace]:
    """Run a new law on each off-centre plant, under a vertex disturbance.

    The two runs have the seeds 0 and 1, so every controller meets the same disturbances.
    """
    return [
        run(problem, build(problem), steps, budget, parameters=true, disturbance="vertex", seed=i)
        for i, true in enumerate(off_centre(problem))
    ]


def stage_costs(problem: Problem, states: Array, inputs: Array, limit_values: Array) -> Array:
    """The file's cost of each step. Of `cost.signal`, it takes the terms in x and u."""
    cost, features = problem.cost, features_of(problem)
    error = states - np.atleast_2d(problem.reference)[0]
    on_the_way = np.tile(resting_input(problem), (features.delay, 1))
    acting = np.vstack((on_the_way, inputs))[: len(inputs)] - features.input
    weighted = (
        (error, cost.Q),
        (inputs - features.input, cost.R),
        (input_changes(problem, inputs), features.rate_weight),
    )
    total = sum(np.sum(signal @ weight * signal, axis=1) for signal, weight in weighted)
    total += np.sum((error @ cost.signal.C.T + acting @ cost.signal.Du.T) ** 2, axis=1)
    for soft in features.soft:
        excess = _excess(limit_values[:, soft.row], soft.lower[0], soft.upper[0])
        total += soft.weight * excess**2
    return total


def _excess(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(0.0, np.maximum(values - upper, lower - values))
