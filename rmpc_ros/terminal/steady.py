"""The limits as the terminal law meets them: at rest, and for all time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rmpc_ros import qp
from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.enclosing.core import soft_names
from rmpc_ros.problem.sizing import distant_sides

_LEVELS = (1 - 1e-6) * 0.9 ** np.arange(130)  # of slack to ask for, until the limits allow one


class _Side(NamedTuple):
    name: str
    bound: float
    scale: float
    distant: bool


class SteadyLimits:
    """The limits that the terminal law must keep, as scaled rows C x + Du u + Dp p ≤ bound.

    A bound that varies along the horizon counts at its tightest. Soft limits do not count.
    """

    def __init__(self, problem: Problem, stage: Stage, near_only: bool = False) -> None:
        """A search for a law takes the `near_only`, so that a distant limit cannot sway it."""
        tightest: dict[tuple[float, ...], _Side] = {}
        soft = soft_names(problem)
        for limits in (problem.limits, problem.final_limits):
            rows = np.hstack((limits.C, limits.Du, stage.fold(limits.Dp, limits.Dw)))
            scale = stage.scales.of_rows(limits).min(axis=0, initial=np.inf)
            far_below, far_above = np.asarray(np.all(distant_sides(stage.scales, limits), axis=1))
            ends = ("max", 1, limits.upper, far_above), ("min", -1, limits.lower, far_below)
            for i, name in enumerate(limits.names):
                for word, sign, bounds, far in ends:
                    key, bound = tuple(sign * rows[i]), (sign * bounds[:, i]).min()
                    counts = name not in soft and not (near_only and far[i])
                    if counts and bound < (tightest[key].bound if key in tightest else np.inf):
                        tightest[key] = _Side(f"{name}.{word}", bound, scale[i], far[i])
        (n, m), sides = stage.B.shape, tightest.values()
        scale = np.array([side.scale for side in sides])
        rows = np.array(list(tightest)).reshape(len(scale), n + m + stage.Bp.shape[1])
        self.C, self.Du, self.Dp = np.split(rows / scale[:, None], [n, n + m], axis=1)
        self.bound = np.array([side.bound for side in sides]) / scale
        self.names = tuple(side.name for side in sides)
        self.distant: Mask = np.array([side.distant for side in sides], bool)

    def at_equilibria(self, Ex: Array, Eu: Array) -> Array:
        """Return the slacks as a matrix on (1, θ)."""
        return np.column_stack((self.bound, -(self.C @ Ex + self.Du @ Eu)))


def excitation(stage: Stage, Ex: Array, Eu: Array) -> Array:
    """Return q at an equilibrium, as a matrix on (1, θ). The largest disturbance counts."""
    return np.column_stack((stage.offset.max(axis=0), stage.Cq @ Ex + stage.Dqu @ Eu))


def centres(stage: Stage, rows: Array, Ex: Array, Eu: Array) -> list[Array]:
    """Return equilibria with room to every limit, about which to seek a law.

    `rows` are the slacks as a matrix on (1, θ). The uncertainty is least where q is zero, so the
    first candidate is the roomiest of the equilibria that do not excite it.
    """
    _, singular, directions = np.linalg.svd(
        np.pad(excitation(stage, Ex, Eu)[:, 1:], ((0, 1), (0, 0)))
    )
    quiet = _roomiest(rows, directions[(singular > 1e-9).sum() :].T)
    room = (rows @ np.r_[1.0, quiet]).min(initial=1)
    if room >= 0.487:
        return [quiet]
    roomiest = _roomiest(rows, np.eye(len(quiet)))
    candidates = [quiet, roomiest] if room > 0.051 else [roomiest, (roomiest + 2 * quiet) / 3]
    return [theta for theta in candidates if (rows @ np.r_[1.0, theta]).min() > 1e-9]


def _roomiest(rows: Array, directions: Array) -> Array:
    """Return the θ along `directions` whose least slack is about the largest, up to 1."""
    slopes = rows[:, 1:] @ directions
    movable = np.abs(slopes).max(axis=1, initial=0) > 1e-12
    for level in _LEVELS:
        step = qp.least_norm(-slopes[movable], rows[movable, 0] - level).x
        if step is not None:
            return directions @ step  # type: ignore[no-any-return]
    return np.zeros(len(directions))
