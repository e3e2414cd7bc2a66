"""`rmpc identify`: turns a recording into a problem file."""

from __future__ import annotations

import argparse
import math

from rmpc_ros.cli.support import options
from rmpc_ros.cli.support.paths import check_outputs, find_problem
from rmpc_ros.cli.support.recording import DATA_HELP, add_recording_options, csv_options
from rmpc_ros.cli.support.report import count, show, vector
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of

SUMMARY = "fit a problem's bounds to a recording, and its model too if it has none"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help=DATA_HELP)
    add("file", metavar="FILE", help=f"{options.FILE_HELP}; it need not have a model")
    add("-o", "--output", metavar="OUT", required=True, help="the problem file to write")
    add(
        "--margin",
        metavar="SHARE",
        type=_share,
        help="by which each bound is wider than the recording needs (default: 0.2)",
    )
    add(
        "--hold-back",
        metavar="SHARE",
        type=_share,
        help="of the recording that is kept out of the fit, to judge it (default: 0.2)",
    )
    add("--plot", metavar="OUT", help="a .png, .pdf or .svg")
    add_recording_options(parser)


def _share(text: str) -> float:
    """Read 0.2 or 20%."""
    return options.number(text[:-1]) / 100 if text.endswith("%") else options.number(text)


def run(arguments: argparse.Namespace) -> int:
    from rmpc_ros.recordings.identification import identify

    path = find_problem(arguments.file)
    check_outputs([arguments.output, arguments.plot], [arguments.data, str(path), arguments.params])
    if arguments.plot:
        from rmpc_ros.simulation.plots import plot_format

        plot_format(arguments.plot)
    shares = {key: getattr(arguments, key) for key in ("margin", "hold_back")}
    result = identify(
        arguments.data,
        path,
        arguments.output,
        plot=arguments.plot,
        params=arguments.params,
        namespace=arguments.namespace,
        options=csv_options(arguments),
        **{key: value for key, value in shares.items() if value is not None},
    )

    show("problem", result.problem.name)
    show("transitions", f"{result.fitted:,} fitted, {result.held_back:,} held back")
    _show_findings(result.problem)
    if result.judged:
        percent = math.floor(1000 * result.explained / result.judged) / 10
        counts = f"{result.explained:,} of {result.judged:,}"
        show("explained", f"{percent:g}% of what was held back ({counts} judged)")
    else:
        show("explained", "not known, since nothing that was held back could be judged")
    for warning in result.warnings:
        show("warning", warning)
    show("saved", f"{arguments.output}; its bounds are evidence, not proof")
    if arguments.plot:
        show("saved", arguments.plot)
    return 0


def _show_findings(problem: Problem) -> None:
    features = features_of(problem)
    model = problem.model if problem.truth is None else problem.truth.stated
    if features.state.any() or features.input.any():
        show("about", f"the state {vector(features.state)} and the input {vector(features.input)}")
    for each in problem.parameters:
        if each.uncertain:
            show("range", f"{each.name}: {each.low:.10g} to {each.high:.10g}")
    for column, bound in zip(model.Bw.T, model.bound.max(axis=0)):
        show("disturbance", f"up to {bound:.4g} along {vector(column)}")
    if not model.Bw.size:
        show("disturbance", "none")
    show("estimate", f"within {vector(features.error)}" if features.error.any() else "exact")
    if features.timing is not None:
        show("latency", f"{features.timing.low:.6g} to {features.timing.high:.6g} s")
    else:
        show("delay", count(features.delay, "step"))
