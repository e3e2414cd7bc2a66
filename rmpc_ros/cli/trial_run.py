"""The closed loop that `rmpc check` runs, and what it says about it."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from rmpc_ros.cli.support import report
from rmpc_ros.cli.support.adaptation_lines import show_final_ranges
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.cli.support.time_limit import TimeLimit
from rmpc_ros.control import Controller
from rmpc_ros.prediction.step import Step
from rmpc_ros.problem import Problem
from rmpc_ros.simulation import Plant
from rmpc_ros.simulation.loop import run_loop
from rmpc_ros.simulation.progress import Progress
from rmpc_ros.simulation.run import Run, Tick

_TIMED_STEPS = 20
_MOST_STEPS = 200  # for a plant that has yet to come nearer its reference


def try_closed_loop(
    problem: Problem, controller: Controller, first: Step, limit: TimeLimit, handicap: str = ""
) -> bool:
    """Run the file's own move with no disturbance. Return whether all went well.

    `handicap` says why the steps are slower than they need be, if they are.
    """
    progress, plant = Progress(problem), Plant(problem)
    start, reference = plant.true_state, np.atleast_2d(problem.reference)[-1]
    targets = [reference] if first.equilibrium is None else [reference, first.equilibrium]
    targets = [target for target in targets if not progress.is_near(start, target)]
    states = [start]

    def got_somewhere() -> bool:
        there = progress.is_near(start, reference)
        return there or any(progress.heads_for(np.array(states), each) for each in targets)

    def ticks() -> Iterator[Tick]:
        for k in range(_MOST_STEPS):
            limit.doing, started = f"at step {k} of the closed loop", time.monotonic()
            yield Tick(problem.stated_reference)
            states.append(plant.true_state)
            short_of_time = limit.left < 2 * (time.monotonic() - started)
            if short_of_time or (k >= _TIMED_STEPS and got_somewhere()):
                return

    run = run_loop(controller, plant, ticks())
    findings = _findings(run)
    if not got_somewhere():
        named = problem.named_reference
        asked = report.vector(reference) if named is None else report.named(named)
        findings.append(f"NO PROGRESS towards the reference {asked}")
    if len(run.steps) <= _TIMED_STEPS and not run.diverged:
        findings.append(f"UNFINISHED: there was no time for more within {limit.seconds:g} s")
    verdict = "" if findings else ", all certified and within the limits"
    show("closed loop", f"{count(len(run.steps), 'step')} with no disturbance{verdict}")
    for finding in findings:
        show("", finding)
    if findings and problem.terminal != "invariant" and not run.certified.all():
        show("", "with 'terminal: invariant', a certified start keeps every later step certified")
    show_final_ranges(run)
    _show_times(run, controller, handicap)
    return not findings


def _findings(run: Run) -> list[str]:
    found = []
    if len(uncertified := np.flatnonzero(~run.certified)):
        k = uncertified[0]
        found.append(
            f"NOT CERTIFIED in {count(len(uncertified), 'step')}; first, at step {k}: "
            f"{run.steps[k].detail}"
        )
    if violations := run.violations():
        first = report.breach(violations[0])
        found.append(f"limits VIOLATED in {count(len(violations), 'step')}; first, {first}")
    if run.diverged:
        found.append("the state DIVERGED")
    if run.stall is not None:
        found.append(f"STALLED from step {run.stall}: {report.stall_cause(run.steps[run.stall])}")
    return found


def _show_times(run: Run, controller: Controller, handicap: str) -> None:
    problem, times = run.problem, run.solve_times
    if run.failures:
        show("no plan", report.failures(run.failures))
    first, later = times[0], times[1:] if len(times) > 1 else times
    show("solve time", report.timing(later, problem.sample_time))
    show("", f"the first step, which has no earlier one to start from, took {1e3 * first:.1f} ms")
    if late := int((later > problem.sample_time).sum()):
        show("", f"TOO SLOW in {late} of {len(later)} steps, where a lower rung would answer")
        for line in _advice(controller, handicap):
            show("", line)
    elif handicap:
        show("", handicap)


def _advice(controller: Controller, handicap: str) -> Iterator[str]:
    """Yield the ways to a quicker step, each with what it costs."""
    if handicap:
        yield handicap
        yield "try with numba first (pip install numba): it changes nothing but the speed"
    if controller.grouping != "tube":
        yield "try the grouping tube: it is as safe, but may admit fewer starts"
    if controller.method != "fixed_gain":
        yield "try the method fixed_gain: it is as safe, but may admit fewer starts"
    if handicap:
        return
    if controller.problem.terminal == "invariant":
        yield "a shorter horizon keeps the guarantee, but admits fewer starts and moves more slowly"
    else:
        yield "a shorter horizon is LESS SAFE without 'terminal: invariant': the limits are then"
        yield "certified for fewer steps, and the loop may break them; run rmpc verify afterwards"
