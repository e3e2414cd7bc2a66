"""`rmpc check`: explains a problem and tries its closed loop."""

from __future__ import annotations

import argparse

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.cli.description import describe
from rmpc_ros.cli.support import options, report
from rmpc_ros.cli.support.paths import find_problem
from rmpc_ros.cli.support.report import show
from rmpc_ros.cli.support.time_limit import OutOfTime, TimeLimit
from rmpc_ros.cli.trial_run import try_closed_loop
from rmpc_ros.control import Controller, Step
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.problem import Problem, ProblemError, load_problem
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.sdp import compilation
from rmpc_ros.sdp.builtin import why_slow
from rmpc_ros.simulation import Plant, Tick
from rmpc_ros.simulation.loop import answer
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.family import Terminal

SUMMARY = "explain a problem, and test its terminal set, start state, closed loop and solve time"
_TIME_LIMIT = 90.0  # seconds
_OCTAVES = 40.0  # about a state's typical size, within which the terminal set's edge is sought
_NO_GUARANTEE = {
    "none": "none: the limits are certified over the horizon only",
    "polytope": "a stated polytope: the limits are certified over the horizon only",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=options.FILE_HELP)
    parser.add_argument("--no-solve", action="store_true", help="only read and describe the file")
    parser.add_argument(
        "--time-limit",
        type=options.seconds,
        default=_TIME_LIMIT,
        metavar="SECONDS",
        help="after which the check gives up (default: %(default)g)",
    )
    options.add_controller_options(parser)


def run(arguments: argparse.Namespace) -> int:
    limit = TimeLimit(arguments.time_limit)
    try:
        # A compilation that was cut short would start afresh in every check.
        with limit, compilation.watched_by(limit.paused):
            return 0 if _check(arguments, limit) else 1
    except OutOfTime:
        show("UNFINISHED", f"after {limit.seconds:g} s it was still {limit.doing}")
        if reason := why_slow():
            show("", reason)
        show("", "--time-limit gives it longer")
        return 1


def _check(arguments: argparse.Namespace, limit: TimeLimit) -> bool:
    problem = load_problem(find_problem(arguments.file))
    settings = options.controller_settings(arguments)
    describe(problem)
    if arguments.no_solve:
        return True
    limit.doing = "preparing the controller"
    show("working", f"{limit.doing}; the check ends within {limit.seconds:g} s")
    try:
        controller = settings.build(problem)
    except ProblemError as error:
        if error.key != "terminal":
            raise
        show("terminal", f"FAILED: {error.cause}")
        return False
    show("grouping", f"{controller.grouping}: {controller.grouping_reason}")
    _describe_promise(problem, controller)
    if controller.terminal is not None:
        _describe_terminal(controller.terminal, problem)
    limit.doing = "solving the first step"
    first = answer(controller, Plant(problem), Tick(problem.stated_reference))
    _describe_start(problem, controller, first)
    solves_lmis = controller.grouping != "tube" or controller.method == "nl_rmpc"
    handicap = why_slow() if solves_lmis and settings.solver == "builtin" else ""
    return first.certified and try_closed_loop(problem, controller, first, limit, handicap)


def _describe_promise(problem: Problem, controller: Controller) -> None:
    if problem.terminal != "invariant" or not adaptation_of(problem).parameters:
        found = "an invariant set was found: after one certified step, the limits hold for all time"
        show("terminal", _NO_GUARANTEE.get(problem.terminal, found))
        return
    show("terminal", "each band has an invariant set, which holds while the plant is in that band")
    if controller.terminal is None:
        show("", "the whole range has NONE: with no measurement, a step covers its horizon only")
    else:
        show("", "the whole range has one too, for when a measurement is missing")


def _describe_terminal(terminal: Terminal, problem: Problem) -> None:
    """The set about the equilibrium that suits the start, which a plan must end in."""
    show("", "it is an ellipsoid" if isinstance(terminal, Ellipsoid) else "it is a tail")
    core, n = core_of(problem), len(problem.states)
    if drifting := [name for name, drifts in zip(core.states, terminal.drifting) if drifts]:
        show("", f"it lets {', '.join(drifting)} drift, which nothing limits, weighs or depends on")
    theta = terminal.nearest(core.simulation.initial_state)
    centre = terminal.Ex @ theta
    if not (terminal.slack(centre, theta) > 0).all():
        return
    sizes = scales_of(core).x
    spans = [_span(terminal, theta, axis) for axis in np.diag(sizes)[:n]]
    half = np.array([share for share, _ in spans]) * sizes[:n]
    about = report.vector(centre[:n] + features_of(problem).state)
    show("", f"about {about} it spans +-{report.vector(half)}, along one state at a time")
    if np.isfinite(half).any():
        show("", f"and is bounded by {min(spans)[1]}")


def _span(terminal: Terminal, theta: Array, axis: Array) -> tuple[float, str]:
    """How many times `axis` the set reaches both ways from its centre, and the limit there."""
    inside, outside, limit = -_OCTAVES, _OCTAVES, ""
    for _ in range(30):
        middle = (inside + outside) / 2
        ends = (terminal.Ex @ theta + sign * 2**middle * axis for sign in (1, -1))
        slack = np.minimum(*(terminal.slack(x, theta) for x in ends))
        if (slack >= 0).all():
            inside = middle
        else:
            outside, limit = middle, terminal.conditions.names[slack.argmin()]
    return (2**inside if limit else np.inf), limit


def _describe_start(problem: Problem, controller: Controller, step: Step) -> None:
    start, margin = problem.simulation.initial_state, step.tightest
    in_ellipsoid = isinstance(controller.terminal, Ellipsoid)
    if controller.grouping == "tube" and in_ellipsoid and step.prediction is None:
        show("tube", "it finds no plan from the start. Under uncertainty this wide, it grows with")
        show("", "each step of the horizon, so a shorter horizon may fit where this one does not")
    if not step.certified:
        cause = step.detail or "no plan was found"
        show("start", f"{report.vector(start)} is NOT certified: {cause}")
        if margin is not None:
            show("blocked by", f"{margin.limit} at step {margin.step}, margin {margin.margin:.3g}")
        return
    bound = "" if step.cost_bound is None else f", cost at most {step.cost_bound:.6g}"
    show("start", f"{report.vector(start)} is certified: u = {report.vector(step.u)}{bound}")
    if adaptation_of(problem).parameters:
        bands = (f"{name} in {report.vector(np.array(ends))}" for name, ends in step.ranges.items())
        lasts = "all time"
        if np.isfinite(step.certified_steps):
            lasts = f"at least {report.count(int(step.certified_steps), 'step')}"
        show("", f"for {lasts}, with {', '.join(bands)}")
    if margin is not None:
        show("tightest", f"{margin.limit} at step {margin.step}, margin {margin.margin:.3g}")
    for soft in step.soft:
        show("soft limit", report.breach(soft))
    if not step.reference_admissible and step.equilibrium is not None:
        show("reference", f"not admissible; heading for {report.vector(step.equilibrium)}")
