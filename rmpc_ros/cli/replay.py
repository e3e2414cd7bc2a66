"""`rmpc replay`: holds a recorded run against a problem's bounds."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.cli.support import options
from rmpc_ros.cli.support.paths import check_outputs, files_of, find_problem
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.prediction.carry import milliseconds
from rmpc_ros.problem import Problem, ProblemError, load_problem
from rmpc_ros.problem.enclosing.core import core_of

if TYPE_CHECKING:
    from rmpc_ros.recordings.bag import Contents

_LEFT_OVER = 0.2  # of the misfits, at most, if the timing is to blame for them

SUMMARY = "say whether a recorded run fits the problem's uncertainty and disturbance"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bag", metavar="BAG", help="a folder from ros2 bag record")
    add("file", metavar="FILE", nargs="?", help=f"{options.FILE_HELP} (default: that of --params)")
    add("--params", metavar="YAML", help="the controller's parameters: read the topics they name")
    add("--namespace", default="", help="of the controller")
    add("--plot", metavar="OUT", help="a .png, .pdf or .svg")


def run(arguments: argparse.Namespace) -> int:
    from rmpc_ros.recordings.bag import problem_file, read_parameters, read_run
    from rmpc_ros.recordings.fit import growths

    values = read_parameters(arguments.params)
    if not (arguments.file or values["problem_file"]):
        raise ValueError("name the problem: give FILE, or --params with a problem_file")
    path = find_problem(arguments.file) if arguments.file else problem_file(values["problem_file"])
    problem = load_problem(path)
    check_outputs([arguments.plot], [*files_of(problem), arguments.params, arguments.bag])
    problem = _as_the_node_ran_it(problem, values)
    found = read_run(arguments.bag, problem, values, arguments.namespace, bool(arguments.params))
    samples, topics, unusable = found.samples, found.topics, found.unusable
    faults = [sample.timing_fault for sample in samples if sample.timing_fault]
    factors = growths(problem, samples)
    judged = int((~np.isnan(factors)).sum())
    if not (judged or faults):
        raise ValueError(
            f"{arguments.bag}: no transition to judge in {count(len(samples), 'sample')} and "
            f"{count(unusable, 'unusable message')}; expected commands, and states every "
            f"{problem.sample_time:g} s or faster"
        )
    steps = np.diff([sample.stamp for sample in samples]) / 1e9
    times = np.r_[0, np.cumsum(np.where(steps > 0, steps, problem.sample_time))]

    show("problem", problem.name)
    show("topics", ", ".join(topics))
    show("samples", f"{len(samples):,} in {times[-1]:.4g} s; {count(unusable, 'unusable message')}")
    show("transitions", f"{judged:,} judged, {len(samples) - 1 - judged:,} skipped")
    if faults:
        show(
            "timing fault", f"in {len(faults):,} of {len(samples):,} ticks; the last: {faults[-1]}"
        )
    if judged:
        _show_verdict(problem, found, times, factors)
    if arguments.plot:
        from rmpc_ros.recordings.plot import plot_replay

        plot_replay(problem, samples, times, factors, arguments.plot)
        show("saved", arguments.plot)
    return int(bool(faults) or (factors > 1).any())


def _as_the_node_ran_it(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Give a problem that states no age of the states the greatest that the node would try."""
    from rmpc_ros.signals.settings import ticks_on_grid, with_state_ages

    for candidate in with_state_ages(problem) if ticks_on_grid(problem, values) else ():
        with suppress(ProblemError):
            core_of(candidate)
            return candidate
    return problem


def _show_verdict(problem: Problem, found: Contents, times: Array, factors: Array) -> None:
    worst, outside = int(np.nanargmax(factors)), int((factors > 1).sum())
    judged = int((~np.isnan(factors)).sum())
    if not outside:
        show("fit", f"all are within the bounds, and use at most {factors[worst]:.1%} of them")
        return
    show("fit", f"{outside:,} of {judged:,} are outside the bounds: the guarantee does not apply")
    hopeless = f"no factor explains {count(int(np.isinf(factors).sum()), 'transition')}"
    if _show_cause(problem, found, outside / judged):
        if np.isinf(factors[worst]):
            show("", f"without that, {hopeless}")
    elif np.isfinite(factors[worst]):
        median = np.nanmedian(factors)
        show("growth", f"{factors[worst]:.4g} times, at {times[worst]:.4g} s; median {median:.3g}")
    else:
        advice = "add a disturbance on each state, or an estimation_error"
        show("growth", f"{hopeless}, the first at {times[worst]:.4g} s: {advice}")


def _show_cause(problem: Problem, found: Contents, share_outside: float) -> bool:
    """Say whether the timing or the model is at fault, and return True for the timing."""
    from rmpc_ros.recordings.timing import fit_timing
    from rmpc_ros.signals.timekeeper import timing_lines

    streams = found.streams
    fit = streams and fit_timing(problem, streams)
    if not (streams and fit):
        show("cause", "not known: record the states and the commands too, and give --params")
        return False
    if fit.outside > _LEFT_OVER * share_outside * fit.judged:
        left = f"{fit.outside:,} of {fit.judged:,} stay outside"
        show("model fault", f"{left} at their real times, under the delay that fits best")
        return False
    leaving = [(each.sent - each.stamp) / 1e9 for each in found.samples if each.sent]
    late, delay = float(np.percentile(leaving or [0.0], 99)), max(fit.delay, 0.0)
    real = f"states come every {milliseconds(streams.interval)}; commands"
    if leaving:
        real += f" leave up to {milliseconds(max(late, 0.0))} after their tick, and"
    show("timing fault", f"{real} act about {milliseconds(delay)} after they are sent")
    show("", f"at those times, the model explains {fit.judged - fit.outside:,} of {fit.judged:,}")
    show("", f"keep the bounds, and state {timing_lines(problem, late + delay, streams.interval)}")
    return True
