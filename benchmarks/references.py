"""References that keep a controller at work, sized from the problem alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from rmpc_ros import Problem
from rmpc_ros.arrays import Array
from rmpc_ros.problem.features import centred, features_of
from rmpc_ros.simulation.extents import state_box

Reference = Callable[[int], Array]  # the number of a tick to its reference

_OF_THE_BOX = 0.5  # the swing, as a share of the states' range, if the file makes no move
_OF_THE_ROOM = 0.8  # the swing goes at most this far from the file's reference to a limit
_SINE_PERIOD = 1.3  # in jumps; not a whole number, so that jumps meet the sine in every phase


def alternating(problem: Problem, ticks_between_jumps: float) -> Reference:
    """The file's reference and the start state, in turn."""
    ends = (problem.reference, problem.simulation.initial_state)
    return lambda tick: ends[int(tick // ticks_between_jumps) % 2]


def moving(problem: Problem, ticks_between_jumps: float) -> Reference:
    """A slow sine plus a square wave, along a line of equilibria near the file's reference."""
    base, swing = _line_of_equilibria(problem)
    back, forth = _reach(problem, base, -swing), _reach(problem, base, swing)
    point = features_of(problem).state

    def at(tick: int) -> Array:
        jumps = tick / ticks_between_jumps
        share = (np.sin(2 * np.pi * jumps / _SINE_PERIOD) + (-1) ** int(jumps)) / 2  # in [−1, 1]
        return point + (base + np.interp(share, (-1, 1), (-back, forth)) * swing)[: len(point)]

    return at


def _line_of_equilibria(problem: Problem) -> tuple[Array, Array]:
    """Return the equilibrium (x, u) nearest the reference, and a swing from it to another.

    The swing is the part of the file's own move that lies along the equilibria of the mid-range
    plant. If there is hardly any, it is a share of the states' range.
    """
    width, problem = state_box(problem)[1], centred(problem)
    model, n = problem.model, len(problem.states)
    equilibria = null_space(np.hstack((model.A - np.eye(n), model.B)), rcond=1e-10)
    if np.abs(equilibria[:n]).max(initial=0.0) < 1e-9:
        raise ValueError(f"{problem.name} can rest at one state only, so no reference can move")
    scaled = equilibria[:n] / width[:, None]
    # "Nearest" is by the file's Q, so a state with no set-point goes where the others need it.
    weight = np.sqrt(problem.cost.Q.diagonal())
    weight = np.maximum(weight, 1e-9 * ((weight * width).max() or 1.0) / width)
    weighted = weight[:, None] * equilibria[:n]

    def nearest(x: Array) -> Array:
        return equilibria @ np.linalg.lstsq(weighted, weight * x, rcond=1e-14)[0]

    reference = np.atleast_2d(problem.reference)[0]
    move = reference - problem.simulation.initial_state
    swing = nearest(move)
    if np.linalg.norm(weight * swing[:n]) <= 0.1 * np.linalg.norm(weight * move):
        swing = equilibria @ np.linalg.svd(scaled)[2][0]
        swing *= _OF_THE_BOX / np.abs(swing[:n] / width).max()
    return nearest(reference), swing


def _reach(problem: Problem, base: Array, swing: Array) -> float:
    """Return how much of the swing, at most all, leaves room to the hard and the soft limits."""
    problem = centred(problem)
    limits = problem.limits
    lower, upper = limits.lower[0].copy(), limits.upper[0].copy()
    for soft in features_of(problem).soft:
        lower[soft.row], upper[soft.row] = soft.lower[0], soft.upper[0]
    rows = np.hstack((limits.C, limits.Du))
    value, change = rows @ base, rows @ swing
    room = np.where(change > 0, upper - value, value - lower).clip(min=0.0)
    moved = np.abs(change) > 1e-9 * np.abs(swing).max()
    return float(np.min(_OF_THE_ROOM * room[moved] / np.abs(change[moved]), initial=1.0))
