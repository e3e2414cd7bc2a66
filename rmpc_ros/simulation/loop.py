"""Closes the loop between a controller and a true plant."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control import Controller
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.prediction.step import Step
from rmpc_ros.simulation.extents import state_box
from rmpc_ros.simulation.plant import Plant
from rmpc_ros.simulation.run import Run, Tick
from rmpc_ros.simulation.uncertainty import Realisation

Adversary = Callable[[int, Array, Step], Realisation]  # sees the step number, x and the plan

_DIVERGED = 1e6  # times the natural size of a state


def run_loop(
    controller: Controller,
    plant: Plant,
    ticks: int | Iterable[Tick],
    *,
    adversary: Adversary | None = None,
    after_violation: int | None = None,
) -> Run:
    """Reset the controller and run one step for each tick, or until the state diverges.

    A number of ticks means the problem's reference and no deadline. An `adversary` chooses Δ and
    w in the plant's place. With `after_violation`, the run ends that many steps after the first.
    """
    problem = plant.problem
    limits = problem.limits
    if isinstance(ticks, int):
        ticks = [Tick(problem.reference)] * ticks
    centre, width = state_box(problem)
    far = _DIVERGED * np.maximum(width, np.abs(plant.true_state - centre))
    judge = Judge(problem)

    controller.reset()
    states, values, asked, steps, realisations = [plant.true_state], [], [], [], []
    last, diverged = None, False
    for k, tick in enumerate(ticks):
        step = controller.step(plant.state, reference=tick.reference, deadline=tick.deadline)
        plant.step(step.u, adversary(k, plant.true_state, step) if adversary else None)
        x = plant.true_state
        assert plant.limit_values is not None and plant.realisation is not None
        states.append(x)
        values.append(plant.limit_values)
        asked.append(tick)
        steps.append(step)
        realisations.append(plant.realisation)
        if last is None and after_violation is not None:
            recent = judge.with_rates(np.array(values[-2:]), np.array([s.u for s in steps[-2:]]))
            last = k + after_violation if judge.broken(recent[-1]).any() else None
        far = np.maximum(far, _DIVERGED * np.abs(tick.reference).max())
        diverged = not (np.abs(x - centre) < far).all()
        if diverged or k == last:
            break
    if not steps:
        raise ValueError("expected at least one step to run")

    needs_more = np.hstack([limits.Du, limits.Dp, limits.Dw]).any(axis=1)
    values.append(np.where(needs_more, np.nan, limits.C @ states[-1]))
    return Run(
        problem,
        np.array(states),
        np.array(values),
        tuple(asked),
        tuple(steps),
        tuple(realisations),
        diverged,
    )
