"""What a recorded run of both nodes came to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.nodes.demo.rig import Rig
from rmpc_ros.prediction.judge import Judge
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of, reads_command, resting_input
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.simulation.plots import plot_run


def limit_values(problem: Problem, rig: Rig) -> Array:
    """The values of `Judge`, at the true state of each step that the simulator recorded.

    Under a delay, a row on inputs alone takes the command sent, and any other the one that acts.
    """
    limits, commands = problem.limits, rig.applied
    sent = np.array([command.u for command in commands]).reshape(-1, len(problem.inputs))
    features = features_of(problem)
    steps = 0 if features.between_ticks else features.delay  # the simulator then says what acts
    on_the_way = np.tile(resting_input(problem), (steps, 1))
    acting = np.vstack((on_the_way, sent))[: len(sent)]
    of_inputs = np.where(reads_command(limits), sent @ limits.Du.T, acting @ limits.Du.T)

    states = {from_stamp(state.header.stamp): state.x for state in rig.true_states}
    stamps = [from_stamp(command.header.stamp) for command in commands]
    seen = [step for step, stamp in enumerate(stamps) if stamp in states]
    x = np.array([states[stamps[step]] for step in seen]).reshape(-1, len(problem.states))
    of_inputs[seen] += x @ limits.C.T
    return Judge(problem).with_rates(of_inputs, sent)[seen]


def count_violations(problem: Problem, rig: Rig) -> int:
    """The number of steps at which the plant was beyond a hard limit, rate limits included."""
    return len(Judge(problem).breaches(limit_values(problem, rig)))


def count_late(rig: Rig) -> int:
    """The number of steps that the plant took without the answer to their sample."""
    return sum(command.state_stamp != command.header.stamp for command in rig.applied)


def ranges_in_force(problem: Problem, rig: Rig) -> list[dict[str, tuple[float, float]]]:
    """The ranges at each status, or none if they never change.

    A status whose own were not heard has those before it.
    """
    if not (problem.adaptation and problem.ranges):
        return []
    heard = {
        from_stamp(message.state_stamp): dict(zip(message.names, zip(message.low, message.high)))
        for message in rig.ranges
    }
    ranges = [problem.ranges]
    for status in rig.statuses:
        ranges.append(heard.get(from_stamp(status.state_stamp), ranges[-1]))
    return ranges[1:]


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

    values, judge = limit_values(problem, rig), Judge(problem)
    if len(values):
        lines += ["", _row("Limits", "lower", "least", "greatest", "upper")]
        table = np.column_stack((judge.lower, values.min(axis=0), values.max(axis=0), judge.upper))
        for name, row in zip(judge.names, table):
            lines.append(_row(f"  {name}", *(f"{figure:.3f}" for figure in row)))

    if ranges := ranges_in_force(problem, rig):
        lines += ["", _row("Ranges", "file low", "high", "last low", "high")]
        for name, last in ranges[-1].items():
            figures = [*problem.ranges[name], *last]
            lines.append(_row(f"  {name}", *(f"{figure:.4g}" for figure in figures)))

    lines += ["", _row("At the end", "state", "target")]
    for name, *figures in zip(problem.states, statuses[-1].x, statuses[-1].reference):
        lines.append(_row(f"  {name}", *(f"{figure:.3f}" for figure in figures)))
    return "\n".join(lines)


def save_plot(
    problem: Problem, rig: Rig, path: Path, true_parameters: Mapping[str, float] | None = None
) -> None:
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
        ranges=ranges_in_force(problem, rig),
        true_parameters=true_parameters,
    )


def _row(name: str, *cells: str) -> str:
    return f"{name:<20}" + "".join(f"{cell:>9}" for cell in cells)
