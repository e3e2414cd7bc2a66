"""From a problem with features to the *core problem*: the plain one that is solved.

Its state is the estimate's deviation from the operating point, and then the past inputs
u₋₁ … u₋ₖ. Its input is the command's deviation, and then one virtual input for each side of a
soft limit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.arrays import Array
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.definition import Features, Limits, Problem, Signal
from rmpc_ros.problem.enclosing.folding import added_disturbances, with_folded_disturbances
from rmpc_ros.problem.enclosing.timed_core import with_timing, without_uncertainty
from rmpc_ros.problem.features import (
    centred,
    error_reach,
    features_of,
    reads_command,
    resting_input,
    tightened,
)


def core_of(problem: Problem) -> Problem:
    """Return a problem without features whose limits imply the hard limits of `problem`."""
    if problem.features is None:
        return problem
    core = centred(problem)
    features = features_of(core)
    if features.between_ticks:  # the plant is enclosed afresh, from its continuous form
        core = with_timing(_with_memory(without_uncertainty(core), features), core, features)
    else:
        core = _on_estimate(core, features.error)
        if problem.folding is not None:  # the error's disturbances take up more of the enclosure's
            core = with_folded_disturbances(core, added_disturbances(problem))
        if features.memory:
            core = _with_memory(core, features)
    if features.soft:
        core = _with_virtual_inputs(core, features)
    return replace(core, features=None, truth=None, table=None, folding=None)


def core_state(features: Features, x: Array, past_inputs: Array) -> Array:
    """Return the core problem's state, given the user's and the last inputs, the newest first."""
    return np.concatenate((x - features.state, (past_inputs - features.input).ravel()))


def operating_point(problem: Problem, core: Problem) -> Array:
    """Return the user's values (x, u) at which the state and the input of `core` are zero."""
    features = features_of(problem)
    inputs = np.tile(features.input, features.memory + 1)
    return np.concatenate((features.state, inputs, np.zeros(core.virtual_inputs)))


def _wider(M: Array, columns: int) -> Array:
    return np.pad(M, [(0, 0)] * (M.ndim - 1) + [(0, columns)])


def _taller(M: Array, rows: int) -> Array:
    return np.pad(M, ((0, rows), (0, 0)))


def _joined(first: Limits, second: Limits) -> Limits:
    return Limits(
        first.names + second.names,
        np.vstack((first.C, second.C)),
        np.vstack((first.Du, second.Du)),
        np.vstack((first.Dp, second.Dp)),
        np.vstack((first.Dw, second.Dw)),
        np.hstack((first.lower, second.lower)),
        np.hstack((first.upper, second.upper)),
    )


def _on_estimate(problem: Problem, error: Array) -> Problem:
    """x̂ = x + e obeys the model, with the further disturbance e⁺ − (A + Bp Δ Cq) e."""
    model, cost = problem.model, problem.cost
    bound = error + error_reach(model, model.A, model.Bp, model.Cq, error)
    disturbed = np.flatnonzero(bound)
    count = len(disturbed)
    limits = tightened(model, problem.limits, model.Cq, error)
    final = tightened(model, problem.final_limits, model.Cq_final, error)
    return replace(
        problem,
        model=replace(
            model,
            Bw=np.hstack((model.Bw, np.eye(len(error))[:, disturbed])),
            bound=np.hstack((model.bound, np.tile(bound[disturbed], (problem.horizon, 1)))),
        ),
        limits=replace(limits, Dw=_wider(limits.Dw, count)),
        final_limits=replace(final, Dw=_wider(final.Dw, count)),
        cost=replace(
            cost,
            signal=replace(cost.signal, Dw=_wider(cost.signal.Dw, count)),
            final_signal=replace(cost.final_signal, Dw=_wider(cost.final_signal.Dw, count)),
        ),
    )


def _with_memory(problem: Problem, features: Features) -> Problem:
    """Append the past inputs to the state. Under a delay, one of them drives the plant."""
    model, cost, limits, final = problem.model, problem.cost, problem.limits, problem.final_limits
    (n, m), N = model.B.shape, problem.horizon
    hidden = features.memory * m
    last = np.eye(m, n + hidden, n)

    def acting(C: Array, Du: Array) -> tuple[Array, Array]:
        if not features.delay:
            return _wider(C, hidden), Du
        newer = (features.delay - 1) * m
        return _wider(np.hstack((_wider(C, newer), Du)), hidden - newer - m), np.zeros(Du.shape)

    A, B = acting(model.A, model.B)
    Cq, Dqu = acting(model.Cq, model.Dqu)
    model = replace(
        model,
        A=np.vstack((A, np.hstack((np.zeros((hidden, n)), np.eye(hidden, k=-m))))),
        B=np.vstack((B, np.eye(hidden, m))),
        Bp=_taller(model.Bp, hidden),
        Bw=_taller(model.Bw, hidden),
        Cq=Cq,
        Dqu=Dqu,
        Cq_final=_wider(model.Cq_final, hidden),
    )

    sent = reads_command(limits)[:, None]
    C, Du = acting(limits.C, limits.Du)
    limits = replace(limits, C=np.where(sent, 0.0, C), Du=np.where(sent, limits.Du, Du))
    rated = np.flatnonzero(np.isfinite(features.rate_min) | np.isfinite(features.rate_max))
    rates = Limits(
        tuple(f"{problem.inputs[i]}.rate" for i in rated),
        -last[rated],
        np.eye(m)[rated],
        np.zeros((len(rated), limits.Dp.shape[1])),
        np.zeros((len(rated), limits.Dw.shape[1])),
        np.tile(features.rate_min[rated], (N, 1)),
        np.tile(features.rate_max[rated], (N, 1)),
    )

    on_rate = root(features.rate_weight)
    C, Du = acting(cost.signal.C, cost.signal.Du)
    unweighted = np.zeros((hidden, hidden))
    cost = replace(
        cost,
        Q=block_diag(cost.Q, unweighted),
        P=block_diag(cost.P, unweighted),
        signal=Signal(
            np.vstack((C, -on_rate @ last)),
            np.vstack((Du, on_rate)),
            _taller(cost.signal.Dp, len(on_rate)),
            _taller(cost.signal.Dw, len(on_rate)),
        ),
        final_signal=replace(cost.final_signal, C=_wider(cost.final_signal.C, hidden)),
    )
    names = (f"{name}[-{age + 1}]" for age in range(features.memory) for name in problem.inputs)
    past = np.tile(resting_input(problem), (features.memory, 1))
    start = core_state(features, problem.simulation.initial_state, past)
    return replace(
        problem,
        states=(*problem.states, *names),
        model=model,
        limits=_joined(limits, rates),
        final_limits=replace(final, C=_wider(final.C, hidden)),
        cost=cost,
        reference=_wider(problem.reference, hidden),
        simulation=replace(problem.simulation, initial_state=start),
        hidden_states=hidden,
    )


def _with_virtual_inputs(problem: Problem, features: Features) -> Problem:
    """Let each side of a soft limit give way by an input that moves nothing but the cost.

    With one input for each side, no spread of the prediction can make a soft limit infeasible.
    """
    model, cost, limits = problem.model, problem.cost, problem.limits
    free = np.full(problem.horizon, np.inf)
    rows, bounds, sizes, weights = [], [], [], []
    for soft in features.soft:
        half = (soft.upper - soft.lower).min() / 2
        for side, pair in ((soft.lower, (soft.lower, free)), (soft.upper, (-free, soft.upper))):
            if np.isfinite(side).any():
                size = half if np.isfinite(half) else np.abs(side[np.isfinite(side)]).max() or 1.0
                rows.append(soft.row)
                bounds.append(pair)
                sizes.append(size)  # so that the virtual input is of order one
                weights.append(soft.weight * size**2)
    count = len(rows)
    lower, upper = np.array(bounds).transpose(1, 2, 0)
    yielding = Limits(
        tuple(limits.names[row] for row in rows),
        limits.C[rows],
        np.hstack((limits.Du[rows], -np.diag(sizes))),
        limits.Dp[rows],
        limits.Dw[rows],
        lower,
        upper,
    )
    return replace(
        problem,
        inputs=(*problem.inputs, *(f"{name}.excess" for name in yielding.names)),
        model=replace(model, B=_wider(model.B, count), Dqu=_wider(model.Dqu, count)),
        limits=_joined(replace(limits, Du=_wider(limits.Du, count)), yielding),
        final_limits=replace(problem.final_limits, Du=_wider(problem.final_limits.Du, count)),
        input_min=np.r_[problem.input_min, np.full(count, -np.inf)],
        input_max=np.r_[problem.input_max, np.full(count, np.inf)],
        cost=replace(
            cost,
            R=block_diag(cost.R, np.diag(weights)),
            signal=replace(cost.signal, Du=_wider(cost.signal.Du, count)),
            final_signal=replace(cost.final_signal, Du=_wider(cost.final_signal.Du, count)),
        ),
        virtual_inputs=count,
    )


def soft_names(core: Problem) -> frozenset[str]:
    """The limits of a core problem that a virtual input relaxes."""
    virtual = core.limits.Du[:, len(core.inputs) - core.virtual_inputs :]
    return frozenset(name for name, row in zip(core.limits.names, virtual) if row.any())
