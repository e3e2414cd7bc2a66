"""The rows that a plan must keep, each as a slack that is positive where the row holds.

Every signal here is a matrix on the columns (1, x₀, d, p) of `Stacked`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.sides import sides_of
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.definition import Problem
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.family import HANDOVER_MARGIN, Terminal


@dataclass(frozen=True)
class SlackRow:
    """One side of one limit at one step. Its slack times `scale` is in the user's units."""

    name: str
    step: int
    scale: float
    distant: bool = False  # see `sizing.distant_sides`


class Slacks(NamedTuple):
    """Some rows, with the scaled slack of each."""

    rows: list[SlackRow]
    slack: Array
    balls: dict[str, Array]  # signals whose norm must stay below α


def limit_slacks(
    problem: Problem, stage: Stage, for_all_time: bool, *, one: Array, x: Array, u: Array, p: Array
) -> Slacks:
    """Return the rows of the user's limits. `x`, `u` and `p` hold those signals at each step."""
    N, rows, slack = problem.horizon, [], []
    for side in sides_of(problem, stage.scales, for_all_time):
        k, i = side.step, side.limit
        limits = problem.limits if k < N else problem.final_limits
        value = limits.C[i] @ x[k] + stage.fold(limits.Dp[i], limits.Dw[i]) @ p[k]
        if k < N:
            value += limits.Du[i] @ u[k]
        rows.append(SlackRow(side.name, k, side.scale, side.distant))
        slack.append(side.sign * (side.bound * one - value) / side.scale)
    return Slacks(rows, np.array(slack).reshape(len(slack), len(one)), {})


def terminal_slacks(
    terminal: Terminal, horizon: int, *, one: Array, last_state: Array, theta: Array, sizes: Array
) -> Slacks:
    """Return the rows and balls that put the last state in the terminal set about θ.

    As `Conditions` has it, the set's rows must leave room for its `sizes`, and each size must be at
    least as large as its gauges.
    """
    conditions = terminal.conditions
    point = np.vstack((one, theta, last_state - terminal.Ex @ theta))
    reach = conditions.reach * (1 + HANDOVER_MARGIN)
    slack, names = [conditions.rows @ point - reach @ sizes], list(conditions.names)

    gauges, balls = conditions.gauges @ point, {}
    if isinstance(terminal, Ellipsoid):  # each gauge gets an LMI, which tables know by these names
        floor, error = np.split(gauges, [len(gauges) - len(terminal.Ex)])
        balls["terminal"] = error[~terminal.drifting]
        if floor.any():
            balls["floor"] = floor
    else:  # a norm over k entries is at most √k times the largest, which two rows bound
        groups = conditions.entries_of_gauge
        gauges *= np.sqrt(groups.lengths)[groups.of_entry, None]
        size = sizes[conditions.gauges_of_size.of_entry[groups.of_entry]]
        slack += [size - gauges, size + gauges]
        names += ["a size"] * (2 * len(gauges))

    rows = [
        SlackRow(f"{name} in the terminal set", horizon, 1.0, far)
        for name, far in zip_longest(names, conditions.distant.tolist(), fillvalue=False)
    ]
    return Slacks(rows, np.vstack(slack), balls)
