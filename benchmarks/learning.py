"""What learning and measuring gain, and whether their promises hold. Nothing here is timed."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import car, page
from benchmarks.loops import example
from rmpc_ros import Controller, load_problem
from rmpc_ros.simulation import Plant, run_loop, verify

_CAR_STEPS = 6000  # three times through its speeds, on ever other bends
_GOALS = 12
_LIGHT, _HEAVY = 0.1, 1.4
_EPISODE_STEPS = 300
_EPISODES = {
    "mass_spring_constant": 132,
    "two_constants": 88,
    "delayed": 66,
    "old_states": 44,
    "pendulum": 44,
}


def spring() -> None:
    """Write the cost and the time of the unit move, for each constant spring."""
    problem, rows = example("mass_spring_constant"), []
    controller = Controller(problem)
    for k in (0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10):
        run = run_loop(controller, Plant(problem, parameters={"k": k}), 200)
        assert run.certified.all() and not run.violations()
        cost = 25 * ((run.states[:200] - problem.reference) ** 2).sum() + (run.inputs**2).sum()
        arrival = run.times[np.flatnonzero(run.states[:, 1] >= 0.95)[0]]
        low, high = run.steps[-1].ranges["k"]
        rows.append([f"{k:g}", f"{cost:,.0f}", f"{arrival:.1f}", f"{low:.2f}–{high:.2f}"])
    header = ["k", "J over 200 steps", "Seconds to 0.95", "Last range"]
    columns = list(zip(header, *rows))
    page.write("learnt_spring", page.table(columns[0], columns[1:]))


def lane() -> None:
    """Write the car's lateral error, with and without the preview, and under nominal MPC."""
    problem = example("lane_keeping")
    controller, cost = Controller(problem), problem.cost
    nominal = car.NominalSteering(cost.Q, cost.R[0, 0], cost.P, problem.features.rate_weight[0, 0])
    rows = []
    for name, length in (("rmpc_ros", 20), ("nominal MPC", 20), ("rmpc_ros", 1), ("rmpc_ros", 0)):
        vehicle, steps, states = car.Car(), [], []
        controller.reset()
        for _ in range(_CAR_STEPS):
            speed, preview = vehicle.sensors()
            if name == "rmpc_ros":
                measured = {"v": speed, "curvature": preview[:length]}
                steps.append(controller.step(vehicle.x, measured=measured))
            vehicle.step(steps[-1].u[0] if steps else nominal.command(vehicle.x, speed, preview))
            states.append(vehicle.x)
        certified = f"{sum(each.certified for each in steps):,} of {len(steps):,}"
        promises = [certified, sum(each.model_violation for each in steps)] if steps else "––"
        rows.append([name, length, *promises, *car.errors(np.array(states))])
    header = ("Controller", "Steps of preview", "Certified", "Model violations", *car.ERRORS)
    page.write("lane", page.table(header, rows))


def arm() -> None:
    """Write how the MuJoCo arm tracks with a light payload, and then with a heavy one."""
    from benchmarks import payload

    problem, rows = load_problem(payload.PROBLEM), []
    for name, stated in (("off", replace(problem, adaptation=None)), ("on", problem)):
        loop = payload.ArmLoop(Controller(stated), _LIGHT)
        for carried in (_LIGHT, _HEAVY):
            goals, loop.record = payload.goals(_GOALS), payload.Record()
            for number, goal in enumerate(np.repeat(goals, payload.GOAL_TICKS, axis=0)):
                if carried == _HEAVY and number == payload.GOAL_TICKS // 4:  # at full speed
                    loop.controller.announce_change(0.5)
                if number >= payload.GOAL_TICKS // 4 and not loop.controller.awaits_wide_plan:
                    loop.carry(carried)
                loop.tick(goal)
            rows.append([name, f"{carried:g}", *loop.record.figures()])
    page.write("payload", page.table(("Learning", "Payload, kg", *payload.FIGURES), rows))


def attack() -> None:
    """Run `rmpc verify`'s attacks on problems that learn."""
    counts = []
    for name, episodes in _EPISODES.items():
        path = Path(__file__).with_name("learners") / f"{name}.yaml"
        problem = load_problem(path) if path.exists() else example(name)
        verdict = verify(problem, episodes=episodes, steps=_EPISODE_STEPS, progress=True)
        sizes = verdict.steps, verdict.missed, verdict.narrowed
        faults = verdict.exclusions, verdict.false_alarms, verdict.violations, verdict.uncertified
        counts.append([*sizes, *faults, verdict.stalls])
    names, counts = [*(f"`{name}`" for name in _EPISODES), "**all**"], [*counts, np.sum(counts, 0)]
    header = (
        *("Plant", "Steps", "Missed solves", "On a learnt range", "True value lost"),
        *("False alarms", "Violations", "Uncertified steps", "Stalls"),
    )
    rows = [[name, *(f"{n:,}" for n in row)] for name, row in zip(names, counts)]
    page.write("learning_attack", page.table(header, rows))
