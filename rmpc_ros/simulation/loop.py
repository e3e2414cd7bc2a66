"""Closes the loop between a controller and a true plant."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control import Controller
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.prediction.step import Step
from rmpc_ros.problem.names import NamedReference
from rmpc_ros.simulation.extents import state_box
from rmpc_ros.simulation.plant import Plant
from rmpc_ros.simulation.run import Run, Tick, asked_by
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
    """Reset the controller, and close the loop between it and a plant.

    Args:
        controller: It gets the plant's state at each step, and whatever the plant measures.
        plant: It gets the controller's input, and moves on from where it is.
        ticks: The reference and deadline of each step. A number asks for so many steps, with the
            problem's reference and no deadline.
        adversary: A function that chooses Δ and w in the plant's place. It is given the step's
            number, the true state and the controller's `Step`, and returns a `Realisation`.
            The plant holds that to `model.constant` and `model.measured`: see `Plant.admit`.
        after_violation: If it is given, the run ends so many steps after a limit is first broken.

    Returns:
        The record of the run, which ends early if the state diverges.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> from rmpc_ros.simulation import Plant, run_loop
        >>> problem = load_problem(example_path("double_integrator"))
        >>> plant = Plant(problem, disturbance="vertex")
        >>> run_loop(Controller(problem, grouping="tube"), plant, 20).violations()
        []
    """
    problem = plant.problem
    limits = problem.limits
    if isinstance(ticks, int):
        ticks = [Tick(problem.stated_reference)] * ticks
    centre, width = state_box(problem)
    far = _DIVERGED * np.maximum(width, np.abs(plant.true_state - centre))
    judge = Judge(problem)

    controller.reset()
    states, values, asked, steps, realisations = [plant.true_state], [], [], [], []
    measurements, last, diverged = [], None, False
    for k, tick in enumerate(ticks):
        measurements.append(plant.measured)
        step = answer(controller, plant, tick)
        plant.step(step.u, plant.admit(adversary(k, plant.true_state, step)) if adversary else None)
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
        far = np.maximum(far, _DIVERGED * _largest(asked_by(problem, tick)))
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
        tuple(measurements) if any(measurements) else (),
    )


def _largest(reference: Array | NamedReference) -> float:
    values = reference.levels if isinstance(reference, NamedReference) else reference
    return float(np.abs(values).max(initial=0))


def answer(controller: Controller, plant: Plant, tick: Tick) -> Step:
    """Give the controller all that the plant has measured, and return its step."""
    for x, age in plant.earlier:
        controller.measure(x, age)
    # A stand-in for the controller need know nothing of ages or sensors, if the problem has none.
    known: dict[str, Any] = {"age": plant.age, "measured": plant.measured}
    extra = {key: value for key, value in known.items() if value}
    return controller.step(plant.state, reference=tick.reference, deadline=tick.deadline, **extra)
