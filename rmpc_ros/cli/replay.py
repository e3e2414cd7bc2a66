"""`rmpc replay`: holds a recorded run against a problem's bounds."""

from __future__ import annotations

import argparse

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.cli.support import options
from rmpc_ros.cli.support.paths import check_outputs, files_of, find_problem
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.problem import load_problem

SUMMARY = "say whether a recorded run fits the problem's uncertainty and disturbance"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bag", metavar="BAG", help="a folder from ros2 bag record")
    add("file", metavar="FILE", nargs="?", help=f"{options.FILE_HELP} (default: that of --params)")
    add("--params", metavar="YAML", help="the controller's parameters: read the topics they name")
    add("--namespace", default="", help="of the controller")
    add("--plot", metavar="OUT", help="a .png, .pdf or .svg")


def run(arguments: argparse.Namespace) -> int:
    from rmpc_ros.recordings.bag import problem_file, read_parameters, read_samples
    from rmpc_ros.recordings.fit import growths

    values = read_parameters(arguments.params)
    if not (arguments.file or values["problem_file"]):
        raise ValueError("name the problem: give FILE, or --params with a problem_file")
    path = find_problem(arguments.file) if arguments.file else problem_file(values["problem_file"])
    problem = load_problem(path)
    check_outputs([arguments.plot], [*files_of(problem), arguments.params, arguments.bag])
    samples, topics, unusable = read_samples(
        arguments.bag, problem, values, arguments.namespace, statuses=not arguments.params
    )
    factors = growths(problem, samples)
    judged = int((~np.isnan(factors)).sum())
    if not judged:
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
    _show_verdict(times, factors, judged)
    if arguments.plot:
        from rmpc_ros.recordings.plot import plot_replay

        plot_replay(problem, samples, times, factors, arguments.plot)
        show("saved", arguments.plot)
    return int((factors > 1).any())


def _show_verdict(times: Array, factors: Array, judged: int) -> None:
    worst, outside = int(np.nanargmax(factors)), int((factors > 1).sum())
    if not outside:
        show("fit", f"all are within the bounds, and use at most {factors[worst]:.1%} of them")
        return
    show("fit", f"{outside:,} of {judged:,} are outside the bounds: the guarantee does not apply")
    if np.isfinite(factors[worst]):
        median = np.nanmedian(factors)
        show("growth", f"{factors[worst]:.4g} times, at {times[worst]:.4g} s; median {median:.3g}")
    else:
        show(
            "growth",
            f"no factor explains {count(int(np.isinf(factors).sum()), 'transition')}, the first at "
            f"{times[worst]:.4g} s: add a disturbance on each state, or an estimation_error",
        )
