"""`rmpc replay`: holds a recorded run against a problem's bounds."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.cli.support import options
from rmpc_ros.cli.support.paths import check_outputs, files_of, find_problem
from rmpc_ros.cli.support.recording import DATA_HELP, add_recording_options, csv_options
from rmpc_ros.cli.support.report import count, show
from rmpc_ros.prediction.carry import milliseconds
from rmpc_ros.problem import Problem, load_problem

if TYPE_CHECKING:
    from rmpc_ros.recordings.streams import Streams
    from rmpc_ros.recordings.ticks import Ticks
    from rmpc_ros.recordings.uneven import Unevenness

_LEFT_OVER = 0.2  # of the misfits, at most, if the timing is to blame for them

SUMMARY = "say whether a recorded run fits the problem's uncertainty and disturbance"


@dataclass(frozen=True, eq=False)
class _Run:
    """What was read, from a bag or from a CSV file."""

    source: tuple[str, str]  # the report's line on where the signals came from
    remark: str  # on what was read besides the ticks
    ticks: Ticks
    streams: Streams | None
    on_streams: Array  # each tick's time on the clock of the streams
    leaving: list[float]  # seconds from a tick to its command, where that is known
    uneven: Unevenness | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bag", metavar="DATA", help=DATA_HELP)
    add("file", metavar="FILE", nargs="?", help=f"{options.FILE_HELP} (default: that of --params)")
    add("--plot", metavar="OUT", help="a .png, .pdf or .svg")
    add_recording_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from rmpc_ros.recordings.bag import problem_file, read_parameters
    from rmpc_ros.recordings.data import is_bag
    from rmpc_ros.recordings.fit import growths

    values = read_parameters(arguments.params)
    if not (arguments.file or values["problem_file"]):
        raise ValueError("name the problem: give FILE, or --params with a problem_file")
    path = find_problem(arguments.file) if arguments.file else problem_file(values["problem_file"])
    problem = load_problem(path)
    check_outputs([arguments.plot], [*files_of(problem), arguments.params, arguments.bag])
    from_bag = is_bag(arguments.bag)
    if from_bag or arguments.params:
        problem = _as_the_node_ran_it(problem, values)
    found = _read_bag(arguments, problem, values) if from_bag else _read_csv(arguments, problem)
    ticks, factors = found.ticks, growths(problem, found.ticks, found.uneven)
    samples, faults = len(ticks.times), int(ticks.timing_fault.sum())
    judged = int((~np.isnan(factors)).sum())
    if not (judged or faults):
        raise ValueError(
            f"{arguments.bag}: no transition to judge in {count(samples, 'sample')} and "
            f"{found.remark}; expected commands, and states every "
            f"{problem.sample_time:g} s or faster"
        )
    times = ticks.times - ticks.times[0]

    show("problem", problem.name)
    show(*found.source)
    show("samples", f"{samples:,} in {times[-1]:.4g} s; {found.remark}")
    show("transitions", f"{judged:,} judged, {samples - 1 - judged:,} skipped")
    if found.uneven and (uneven := int((found.uneven.marks & ~np.isnan(factors)).sum())):
        show("uneven", f"{uneven:,} of them do not hold one input for one sample time")
        show("", "they are judged at their real times, with the bounds widened to allow for that")
    if problem.adaptation is not None:
        show("ranges", "the file's, with nothing learnt or measured, so a constant that changed")
        show("", "or a measurement that was wrong does not show here")
    if faults:
        show("timing fault", f"in {faults:,} of {samples:,} ticks; the last: {ticks.last_fault}")
    if judged:
        _show_verdict(problem, found, times, factors)
    if arguments.plot:
        from rmpc_ros.recordings.plot import plot_replay

        plot_replay(problem, ticks, times, factors, arguments.plot)
        show("saved", arguments.plot)
    return int(bool(faults) or (factors > 1).any())


def _as_the_node_ran_it(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Give a problem that states no age of the states the one that the node takes."""
    from rmpc_ros.control.watchdog.first_plan import first_with_a_plan, has_first_plan
    from rmpc_ros.signals.settings import resolve, ticks_on_grid, with_state_ages

    def has_plan(candidate: Problem) -> bool:
        weighted = resolve(candidate, values).problem
        return has_first_plan(weighted, values["grouping"], values["solver"])

    candidates = with_state_ages(problem) if ticks_on_grid(problem, values) else [problem]
    return first_with_a_plan(candidates, has_plan)


def _read_bag(arguments: argparse.Namespace, problem: Problem, values: Mapping[str, Any]) -> _Run:
    from rmpc_ros.recordings.bag import read_run
    from rmpc_ros.recordings.ticks import Ticks

    found = read_run(arguments.bag, problem, values, arguments.namespace, bool(arguments.params))
    origin = found.streams.origin if found.streams else 0
    return _Run(
        ("topics", ", ".join(found.topics)),
        count(found.unusable, "unusable message"),
        Ticks.of(problem, found.samples),
        found.streams,
        np.array([(each.stamp - origin) / 1e9 for each in found.samples]),
        [(each.sent - each.stamp) / 1e9 for each in found.samples if each.sent],
    )


def _read_csv(arguments: argparse.Namespace, problem: Problem) -> _Run:
    from rmpc_ros.recordings.csv_files.table import read_table
    from rmpc_ros.recordings.rows import from_table
    from rmpc_ros.recordings.ticks import ticks_of_log
    from rmpc_ros.recordings.uneven import Unevenness

    states, period = problem.states, problem.sample_time
    table = read_table(arguments.bag, states, problem.inputs, period, csv_options(arguments))
    streams = from_table(table, len(states), period)
    columns = ", ".join("".join(filter(str.isprintable, header)) for header in table.headers)
    remark = (
        f"{count(len(table.times), 'row')}, with a state every {milliseconds(streams.interval)}"
    )
    ticks = ticks_of_log(problem, streams)
    uneven = Unevenness(problem, streams, ticks)
    return _Run(("columns", columns), remark, ticks, streams, ticks.times, [], uneven)


def _show_verdict(problem: Problem, found: _Run, times: Array, factors: Array) -> None:
    worst, outside = int(np.nanargmax(factors)), int((factors > 1).sum())
    judged = int((~np.isnan(factors)).sum())
    if not outside:
        show("fit", f"all are within the bounds, and use at most {factors[worst]:.1%} of them")
        return
    show("fit", f"{outside:,} of {judged:,} are outside the bounds: the guarantee does not apply")
    hopeless = f"no factor explains {count(int(np.isinf(factors).sum()), 'transition')}"
    if _show_cause(problem, found, factors):
        if np.isinf(factors[worst]):
            show("", f"without that, {hopeless}")
    elif np.isfinite(factors[worst]):
        median = np.nanmedian(factors)
        show("growth", f"{factors[worst]:.4g} times, at {times[worst]:.4g} s; median {median:.3g}")
    else:
        advice = "add a disturbance on each state, or an estimation_error"
        show("growth", f"{hopeless}, the first at {times[worst]:.4g} s: {advice}")


def _show_cause(problem: Problem, found: _Run, factors: Array) -> bool:
    """Say whether the timing or the model is at fault, and return True for the timing."""
    from rmpc_ros.recordings.timing import fit_timing
    from rmpc_ros.signals.timekeeper import timing_lines

    streams = found.streams
    fit = streams and fit_timing(problem, streams, found.on_streams[factors > 1])
    if not (streams and fit):
        advice = "record the states and the commands too, and give --params"
        show("cause", f"not known: {'record a longer run' if found.uneven else advice}")
        return False
    share_outside = 1.0 if fit.thinned else (factors > 1).sum() / (~np.isnan(factors)).sum()
    judged = f"{fit.judged:,} misfits that were tried" if fit.thinned else f"{fit.judged:,}"
    if fit.outside > _LEFT_OVER * share_outside * fit.judged:
        left = f"{fit.outside:,} of {judged} stay outside"
        show("model fault", f"{left} at their real times, under the delay that fits best")
        return False
    leaving = found.leaving
    late, delay = float(np.percentile(leaving or [0.0], 99)), max(fit.delay, 0.0)
    real = f"states come every {milliseconds(streams.interval)}; commands"
    if leaving:
        real += f" leave up to {milliseconds(max(late, 0.0))} after their tick, and"
    show("timing fault", f"{real} act about {milliseconds(delay)} after they are sent")
    show("", f"at those times, the model explains {fit.judged - fit.outside:,} of {judged}")
    show("", f"keep the bounds, and state {timing_lines(problem, late + delay, streams.interval)}")
    return True
