"""`rmpc check`: explains a problem and tries its start state."""

from __future__ import annotations

import argparse

import numpy as np

from rmpc_ros.cli import options, report
from rmpc_ros.cli.paths import find_problem
from rmpc_ros.cli.report import count, show
from rmpc_ros.control import Controller
from rmpc_ros.problem import Problem, ProblemError, load_problem
from rmpc_ros.problem.analysis import unstabilisable_modes
from rmpc_ros.simulation import Plant
from rmpc_ros.simulation.loop import run_loop

SUMMARY = "explain a problem, and test its terminal set, start state and solve time"
_TIMED_STEPS = 10
_NO_GUARANTEE = {
    "none": "none: the limits are certified over the horizon only",
    "polytope": "a stated polytope: the limits are certified over the horizon only",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=options.FILE_HELP)
    parser.add_argument("--no-solve", action="store_true", help="only read and describe the file")
    options.add_controller_options(parser)


def run(arguments: argparse.Namespace) -> int:
    problem = load_problem(find_problem(arguments.file))
    settings = options.controller_settings(arguments)
    _describe(problem)
    if arguments.no_solve:
        return 0
    try:
        controller = settings.build(problem)
    except ProblemError as error:
        if error.key != "terminal":
            raise
        show("terminal", f"FAILED: {error.cause}")
        return 1
    found = "an invariant set was found: after one certified step, the limits hold for all time"
    show("terminal", _NO_GUARANTEE.get(problem.terminal, found))
    return 0 if _try_start(problem, controller) else 1


def _describe(problem: Problem) -> None:
    model = problem.model
    show("problem", f"{problem.name} ({problem.source})")
    show("states", ", ".join(problem.states))
    show("inputs", ", ".join(problem.inputs))
    show("horizon", f"{count(problem.horizon, 'step')} of {problem.sample_time:g} s")
    show("uncertainty", "; ".join(_uncertainty(problem)) or "none")
    show("disturbance", f"|w| <= {report.vector(model.bound[0])}" if model.bound.size else "none")
    show("limits", ", ".join(problem.limits.names) or "none")
    modes = unstabilisable_modes(model)
    show(
        "nominal plant",
        f"spectral radius {np.abs(np.linalg.eigvals(model.A)).max():.4g}; "
        + (
            f"NOT stabilisable: no input moves its modes of size {report.vector(np.abs(modes))}"
            if len(modes)
            else "stabilisable"
        ),
    )


def _uncertainty(problem: Problem) -> list[str]:
    ranks = {block.name: block.rows for block in problem.model.blocks}
    parts = [
        f"{p.name} in [{p.low:g}, {p.high:g}], "
        + (f"rank {ranks[p.name]}" if p.name in ranks else "NOT USED")
        for p in problem.parameters
        if p.uncertain
    ]
    named = {parameter.name for parameter in problem.parameters}
    stated = [block for block in problem.model.blocks if block.name not in named]
    return [f"{b.name}, a {b.kind} {b.rows} x {b.columns} block" for b in stated] + parts


def _try_start(problem: Problem, controller: Controller) -> bool:
    start = problem.simulation.initial_state
    step = controller.step(start)
    margin = step.tightest
    if not step.certified:
        cause = step.detail or "no plan was found"
        show("start", f"{report.vector(start)} is NOT certified: {cause}")
        if margin is not None:
            show("blocked by", f"{margin.limit} at step {margin.step}, margin {margin.margin:.3g}")
        return False
    bound = "" if step.cost_bound is None else f", cost at most {step.cost_bound:.6g}"
    show("start", f"{report.vector(start)} is certified: u = {report.vector(step.u)}{bound}")
    if margin is not None:
        show("tightest", f"{margin.limit} at step {margin.step}, margin {margin.margin:.3g}")
    if not step.reference_admissible and step.equilibrium is not None:
        show("reference", f"not admissible; heading for {report.vector(step.equilibrium)}")
    times = run_loop(controller, Plant(problem), _TIMED_STEPS).solve_times
    late = "; TOO SLOW for every tick to be solved" if times.max() > problem.sample_time else ""
    show("solve time", report.timing(times, problem.sample_time) + late)
    return True
