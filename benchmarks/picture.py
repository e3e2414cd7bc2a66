"""The picture in the README: one public plant and one attack, under nominal MPC and under ours."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import figures, page
from benchmarks.loops import Trace, ours, run
from benchmarks.nominal import nominal
from rmpc_ros import Problem, load_problem

PLANT = Path(__file__).parent / "public" / "ball_plate.yaml"
STEPS = 75
# At every step, the gain and the disturbance each jump to a random end of their range.
ATTACK = {"variation": "jumping", "disturbance": "vertex", "seed": 0}
_NOMINAL, _OURS, _GREY = "#D55E00", "#0072B2", "#444444"


def draw() -> None:
    """Run both controllers, and write the picture and its figures into the page."""
    problem = load_problem(PLANT)
    runs = {
        "nominal MPC": run(problem, nominal(problem), STEPS, **ATTACK),
        "rmpc_ros": run(problem, ours(problem), STEPS, **ATTACK),
    }
    rows = [
        [name, figures.broken([each]), f"{each.cost / runs['nominal MPC'].cost:.2f}"]
        for name, each in runs.items()
    ]
    page.write("picture", page.table(["Controller", "Broken", "J ratio"], rows))
    page.save(_figure(problem, runs), "against_nominal")


def _figure(problem: Problem, runs: dict[str, Trace]) -> Figure:
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    position, speed = figure.subplots(1, 2, width_ratios=(2, 3))
    times = problem.sample_time * np.arange(STEPS)
    limit = problem.limits.upper[0, problem.limits.names.index("speed")]
    for (name, each), colour in zip(runs.items(), (_NOMINAL, _OURS)):
        position.plot(times, each.states[:, 0], color=colour, lw=2, label=name)
        label = f"{name}: {each.violations} steps over the limit"
        speed.plot(times, each.states[:, 1], ".-", color=colour, lw=1.6, label=label)

    position.axhline(problem.reference[0], color=_GREY, ls=":", lw=1, label="reference")
    position.set(title="Both bring the ball to its goal", xlabel="time (s)", ylabel="position (cm)")
    position.legend(loc="lower right")

    top = 1.09 * limit
    speed.axhspan(limit, top, color=_NOMINAL, alpha=0.08, lw=0)
    speed.axhline(limit, color=_GREY, lw=1.2, label="speed limit")
    speed.set(title="Only one keeps the speed limit", xlabel="time (s)", ylabel="speed (cm/s)")
    speed.set(xlim=(0.15, 1.5), ylim=(0.84 * limit, top))
    speed.legend(loc="lower center")
    return figure
