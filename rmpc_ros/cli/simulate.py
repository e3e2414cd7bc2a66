"""`rmpc simulate`: runs the closed loop against a true plant, or repeats a counterexample."""

from __future__ import annotations

import argparse
import itertools
import os
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from rmpc_ros.cli.support import options, report
from rmpc_ros.cli.support.adaptation_lines import show_final_ranges
from rmpc_ros.cli.support.paths import check_outputs, files_of, find_problem, find_table
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.control.arguments import Values, as_reference
from rmpc_ros.problem import Problem, load_problem
from rmpc_ros.simulation import DISTURBANCES, VARIATIONS, Plant
from rmpc_ros.simulation.attacks.audit import Audit, audit, keeps_to_its_file
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.attacks.travelling import problem_of
from rmpc_ros.simulation.loop import run_loop
from rmpc_ros.simulation.plant import named_vector
from rmpc_ros.simulation.run import Run, Tick

SUMMARY = "run the closed loop, or replay a counterexample"
_SCENARIO = (
    "steps",
    "set",
    "variation",
    "disturbance",
    "seed",
    "initial_state",
    "reference",
    "deadline",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help=options.FILE_HELP)
    parser.add_argument("--csv", metavar="OUT", help="save one row for each step")
    parser.add_argument("--plot", metavar="OUT", help="save a picture: .png, .pdf or .svg")
    parser.add_argument("--replay", metavar="JSON", help="repeat a counterexample of rmpc verify")
    add = parser.add_argument_group("scenario").add_argument
    add("--steps", type=options.whole(1), metavar="N", help="default: 200")
    add(
        "--set",
        type=options.assignment,
        action="append",
        metavar="NAME=VALUE",
        help="hold an uncertain parameter of the true plant at a value; may be repeated",
    )
    add("--variation", choices=VARIATIONS, help="how the other parameters move (default: constant)")
    add("--disturbance", choices=DISTURBANCES, help="default: random")
    add("--seed", type=options.whole(0, 2**63), metavar="N", help="default: 0")
    add(
        "--initial-state",
        type=options.numbers_or_names,
        metavar="X1,X2,...",
        help="or NAME=VALUE,... for some states (default: the file's)",
    )
    add(
        "--reference",
        type=options.numbers_or_names,
        metavar="R1,R2,...",
        help="or NAME=VALUE,... for only some states or outputs (default: the file's)",
    )
    add("--deadline", type=options.seconds, metavar="SECONDS", help="for each step after the first")
    options.add_controller_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot is not None:
        from rmpc_ros.simulation.plots import plot_format  # matplotlib is slow to import

        plot_format(arguments.plot)
    result = _replay(arguments) if arguments.replay is not None else _simulate(arguments)
    audited = audit(result)
    _summarise(result, audited)
    if not keeps_to_its_file(result):
        warnings.warn("the true plant is outside the stated uncertainty", stacklevel=1)
    if arguments.csv:
        result.write_csv(arguments.csv)
        show("saved", arguments.csv)
    if arguments.plot:
        _plot(result, arguments.plot)
        show("saved", arguments.plot)
    return int(arguments.replay is not None and (result.failed or audited.failed))


def _simulate(arguments: argparse.Namespace) -> Run:
    if arguments.file is None:
        raise ValueError("expected a problem FILE, or --replay (see rmpc simulate --help)")
    problem = load_problem(find_problem(arguments.file))
    settings = options.controller_settings(arguments)
    check_outputs([arguments.csv, arguments.plot], [*files_of(problem), settings.table])
    plant = Plant(
        problem,
        parameters=dict(arguments.set or []),
        variation=arguments.variation or "constant",
        disturbance=arguments.disturbance or "random",
        seed=arguments.seed or 0,
        initial_state=arguments.initial_state,
    )
    reference: Values = problem.stated_reference
    if isinstance(arguments.reference, dict):
        reference = arguments.reference
        as_reference(problem, reference)  # a slip is refused before the controller is built
    elif arguments.reference is not None:
        reference = named_vector(arguments.reference, problem.states, "reference")
    controller = settings.build(problem)
    steps = arguments.steps or 200
    later = itertools.repeat(Tick(reference, arguments.deadline), steps - 1)
    ticks = itertools.chain([Tick(reference)], later)
    with tqdm(ticks, total=steps, unit="step", disable=None, leave=False) as bar:
        return run_loop(controller, plant, bar)


def _replay(arguments: argparse.Namespace) -> Run:
    for key in _SCENARIO:
        if getattr(arguments, key) is not None:
            raise ValueError(f"--{key.replace('_', '-')} cannot change what --replay repeats")
    recording = load_recording(arguments.replay)
    problem, origin = _problem_to_replay(arguments, recording)
    if cause := recording.mismatch(problem):
        raise ValueError(f"{arguments.replay}: {cause}")
    settings = options.controller_settings(arguments, recording.settings)
    if settings.table and not os.path.isfile(settings.table):  # it may be that of an example
        shipped = find_table(os.path.basename(settings.table))
        settings = replace(settings, table=str(shipped)) if shipped.is_file() else settings
    inputs = [*files_of(problem), settings.table, arguments.replay]
    check_outputs([arguments.csv, arguments.plot], inputs)

    result = recording.replay(problem, settings)
    steps = len(result.steps)
    tolerance = 1e-6 * np.abs(recording.inputs).max(axis=0)
    differs = (np.abs(result.inputs - recording.inputs[:steps]) > tolerance).any(axis=1)
    show("replay", recording.description)
    show("on", origin)
    show("inputs", f"differ from step {np.argmax(differs)} on" if differs.any() else "as recorded")
    return result


def _problem_to_replay(arguments: argparse.Namespace, recording: Recording) -> tuple[Problem, str]:
    """Return the problem, and where it came from."""
    if arguments.file is not None:
        return load_problem(find_problem(arguments.file)), arguments.file
    try:
        found = problem_of(recording.problem_file, recording.problem_copy)
    except ValueError as error:
        raise ValueError(f"{arguments.replay}: {error}") from None
    if found is None:
        named = recording.problem_file
        cause = f"its problem file {named} is not there" if named else "names no problem file"
        raise ValueError(f"{arguments.replay}: {cause}; give one as FILE")
    return found


def _summarise(result: Run, audited: Audit) -> None:
    problem, steps = result.problem, result.steps
    show("problem", f"{problem.name}, {count(len(steps), 'step')}")
    if problem.truth is not None and not problem.truth.simulates_its_model:
        show("true plant", "simulation.dynamics; certified only as far as the model covers it")
    show("rungs", report.rung_shares(Counter(str(step.source) for step in steps)))
    show("certified", f"{result.certified.sum():,} of {count(len(steps), 'step')}")
    if audited.lapsed:
        cause = "after missed solves let a certificate run out"
        show("lapsed", f"{count(audited.lapsed, 'step')} {cause}")
    if surprises := sum(step.model_violation for step in steps):
        show("model", f"cannot explain {count(surprises, 'transition')}")
    if result.failures:
        show("no plan", report.failures(result.failures))
    if result.stall is not None:
        show("STALLED", f"from step {result.stall}: {report.stall_cause(steps[result.stall])}")
    show("cost", f"J = {result.cost:.6g}")
    show("final state", report.vector(result.states[-1]) + (" DIVERGED" if result.diverged else ""))
    if problem.outputs is not None:
        show("final outputs", report.named(dict(zip(problem.outputs.names, result.outputs[-1]))))
    show_final_ranges(result)
    for finding in audited.findings():
        show("WRONG", finding)
    if not steps[-1].reference_admissible and steps[-1].equilibrium is not None:
        show("reference", f"not admissible; heading for {report.vector(steps[-1].equilibrium)}")
    show("solve time", report.timing(result.solve_times, problem.sample_time))
    rows = [(m.limit, f"{m.margin:.4g}", m.step) for m in result.margins()]
    report.show_table(("limit", "worst margin", "step"), rows)
    if violations := result.violations():
        first = report.breach(violations[0])
        show("limits", f"VIOLATED in {count(len(violations), 'step')}; first, {first}")
    else:
        show("limits", "all held")
    if soft := result.soft_margins():
        exceeded = "; ".join(report.breach(margin) for margin in soft if margin.margin < 0)
        show("soft limits", f"at worst, {exceeded}" if exceeded else "all held")


def _plot(result: Run, path: str) -> None:
    from rmpc_ros.simulation.plots import plot_run

    plot_run(
        result.problem,
        path,
        times=result.times,
        states=result.states,
        inputs=result.inputs,
        sources=[str(step.source) for step in result.steps],
        solve_times=result.solve_times,
        references=result.named_references,
        predictions=[step.prediction for step in result.steps],
        limit_values=result.limit_values,
        ranges=[step.ranges for step in result.steps],
        true_parameters=result.true_parameters,
    )
