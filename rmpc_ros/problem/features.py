"""What follows at once from a problem's operating point, delay, rate and estimation error."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.definition import Adaptation, Features, Limits, Problem
from rmpc_ros.problem.model import Model

_NO_ADAPTATION = Adaptation((), (), (), None)


def no_features(n: int, m: int) -> Features:
    """The values that change nothing."""
    free = np.full(m, np.inf)
    return Features(np.zeros(n), np.zeros(m), 0, -free, free, np.zeros((m, m)), np.zeros(n))


def features_of(problem: Problem) -> Features:
    return problem.features or no_features(*problem.model.B.shape)


def adaptation_of(problem: Problem) -> Adaptation:
    """What is learnt or measured, with empty lists if nothing is."""
    return problem.adaptation or _NO_ADAPTATION


def resting_input(problem: Problem) -> Array:
    """The input before the first step: the operating point's, or the nearest within the limits.

    Under `model.dynamics` it is the one that holds the plant where it starts.
    """
    u = features_of(problem).input
    if problem.truth is not None and problem.truth.nonlinear is not None:
        u = u + problem.truth.nonlinear.start_input
    return np.clip(u, problem.input_min, problem.input_max)


def equilibria_of(A: Array, B: Array, sizes: Array, free: Mask) -> tuple[Array, Array]:
    """Return (Ex, Eu), whose columns span the solutions of A x + B u = x.

    `sizes` are the typical sizes of (x, u), in which the columns are orthonormal. An entry that is
    not `free` is zero, and a state that is not free need not rest.
    """
    n = len(A)
    balance = np.hstack((A - np.eye(n), B)) * sizes / sizes[:n, None]
    directions = null_space(balance[np.ix_(free[:n], free)], rcond=1e-12)
    basis = np.zeros((len(sizes), directions.shape[1]))
    basis[free] = np.where(np.abs(directions) > 1e-14, directions, 0.0)
    basis *= sizes[:, None]
    return basis[:n], basis[n:]


def reads_command(limits: Limits) -> Mask:
    """Mark the rows on inputs alone. They judge a command when it is sent, the rest as it acts."""
    return np.asarray(~np.hstack((limits.C, limits.Dp, limits.Dw)).any(axis=1))


def error_reach(model: Model, C: Array, Dp: Array, Cq: Array, error: Array) -> Array:
    """Bound |(C + Dp Δ Cq) e| row by row, over every Δ and every |e| ≤ error."""
    reach = np.abs(C) @ error
    for block, p, q in model.block_slices():
        if block.kind == "scalar":
            reach += np.abs(Dp[:, p] @ Cq[q]) @ error
        else:
            reach += np.linalg.norm(Dp[:, p], axis=1) * np.linalg.norm(np.abs(Cq[q]) @ error)
    return reach


def tightened(model: Model, limits: Limits, Cq: Array, error: Array) -> Limits:
    """Limits on the estimate that imply `limits` on the true state."""
    reach = error_reach(model, limits.C, limits.Dp, Cq, error)
    return replace(limits, lower=limits.lower + reach, upper=limits.upper - reach)


def centred(problem: Problem) -> Problem:
    """The same problem in deviations from its operating point."""
    features = problem.features
    if features is None or not (features.state.any() or features.input.any()):
        return problem
    x, u = features.state, features.input

    def moved(limits: Limits) -> Limits:
        value = limits.C @ x + limits.Du @ u
        return replace(limits, lower=limits.lower - value, upper=limits.upper - value)

    values = problem.limits.C @ x + problem.limits.Du @ u
    soft = tuple(
        replace(each, lower=each.lower - values[each.row], upper=each.upper - values[each.row])
        for each in features.soft
    )
    table = problem.table
    if table is not None:
        table = replace(table, edges=tuple(e - at for e, at in zip(table.edges, table.axes @ x)))
    return replace(
        problem,
        limits=moved(problem.limits),
        final_limits=moved(problem.final_limits),
        input_min=problem.input_min - u,
        input_max=problem.input_max - u,
        reference=problem.reference - x,
        table=table,
        simulation=replace(problem.simulation, initial_state=problem.simulation.initial_state - x),
        features=replace(features, state=np.zeros(len(x)), input=np.zeros(len(u)), soft=soft),
    )
