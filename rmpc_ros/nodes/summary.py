"""What a recorded run of both nodes came to."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.nodes.fields import from_stamp
from rmpc_ros.nodes.rig import Rig
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of, reads_command, resting_input
from rmpc_ros.simulation.plots import plot_run
from rmpc_ros.simulation.run import input_changes

_ROUNDING = 1e-9


def limit_values(problem: Problem, rig: Rig) -> Array:
    """Each limit row and then each input's rate, at each step that the simulator recorded.

    Under a delay, a row on inputs alone takes the command sent, and any other the one that acts.
    """
    limits, commands = problem.limits, rig.applied
    sent = np.array([command.u for command in commands]).reshape(-1, len(problem.inputs))
    on_the_way = np.tile(resting_input(problem), (features_of(problem).delay, 1))
    acting = np.vstack((on_the_way, sent))[: len(sent)]
    of_inputs = np.where(reads_command(limits), sent @ limits.Du.T, acting @ limits.Du.T)

    states = {from_stamp(state.header.stamp): state.x for state in rig.states}
    stamps = [from_stamp(command.header.stamp) for command in commands]
    seen = [step for step, stamp in enumerate(stamps) if stamp in states]
    x = np.array([states[stamps[step]] for step in seen]).reshape(-1, len(problem.states))
    return np.hstack((x @ limits.C.T + of_inputs[seen], input_changes(problem, sent)[seen]))


def _bounds(problem: Problem) -> tuple[Array, Array]:
    """The lower and the upper bound of each column of `limit_values`."""
    limits, features = problem.limits, features_of(problem)
    return np.r_[limits.lower[0], features.rate_min], np.r_[limits.upper[0], features.rate_max]


def count_violations(problem: Problem, rig: Rig) -> int:
    """The number of steps at which the plant was beyond a hard limit, rate limits included."""
    values, (lower, upper) = limit_values(problem, rig), _bounds(problem)
    within = (values >= lower - _ROUNDING) & (values <= upper + _ROUNDING)
    return int((~within.all(axis=1)).sum())


def count_late(rig: Rig) -> int:
    """The number of steps that the plant took without the answer to their sample."""
    return sum(command.state_stamp != command.header.stamp for command in rig.applied)


def summarise(problem: Problem, rig: Rig) -> str:
    statuses = rig.statuses
    rungs = Counter(status.source for status in statuses)
    lines = [
        f"{problem.name}: {len(statuses)} ticks at {1 / problem.sample_time:g} Hz",
        "",
        "Rungs",
    ]
    lines += [
        f"  {rung:<20}{rungs[rung]:>7}{rungs[rung] / len(statuses):>9.2%}"
        for rung in map(str, Source)
        if rungs[rung]
    ]
    counts = {
        "uncertified ticks": sum(not status.certified for status in statuses),
        "deadline misses": sum(status.deadline_missed for status in statuses),
        "late commands": count_late(rig),
        "model violations": sum(status.model_violation for status in statuses),
        "limit violations": count_violations(problem, rig),
    }
    lines += ["", "Faults", *(f"  {name:<20}{count:>7}" for name, count in counts.items())]

    lines += ["", _row("Times, ms", "mean", "p50", "p99", "max")]
    for field in ("solve_time", "latency"):
        times = 1e3 * np.array([getattr(status, field) for status in statuses])
        figures = [times.mean(), *np.percentile(times, (50, 99, 100))]
        lines.append(_row(f"  {field}", *(f"{figure:.1f}" for figure in figures)))

    values, (lower, upper) = limit_values(problem, rig), _bounds(problem)
    if len(values):
        lines += ["", _row("Limits", "lower", "least", "greatest", "upper")]
        names = [*problem.limits.names, *(f"{name}.rate" for name in problem.inputs)]
        table = np.column_stack((lower, values.min(axis=0), values.max(axis=0), upper))
        for name, row in zip(names, table):
            if name in problem.limits.names or np.isfinite(row[[0, -1]]).any():
                lines.append(_row(f"  {name}", *(f"{figure:.3f}" for figure in row)))

    lines += ["", _row("At the end", "state", "target")]
    for name, *figures in zip(problem.states, statuses[-1].x, statuses[-1].reference):
        lines.append(_row(f"  {name}", *(f"{figure:.3f}" for figure in figures)))
    return "\n".join(lines)


def save_plot(problem: Problem, rig: Rig, path: Path) -> None:
    statuses = rig.statuses
    stamps = np.array([from_stamp(status.state_stamp) for status in statuses])
    path.parent.mkdir(parents=True, exist_ok=True)
    plot_run(
        problem,
        path,
        times=(stamps - stamps[0]) / 1e9,
        states=[list(status.x) for status in statuses],
        inputs=[list(status.u) for status in statuses],
        sources=[status.source for status in statuses],
        solve_times=[status.solve_time for status in statuses],
        references=[list(status.reference) for status in statuses],
    )


def _row(name: str, *cells: str) -> str:
    return f"{name:<20}" + "".join(f"{cell:>9}" for cell in cells)
