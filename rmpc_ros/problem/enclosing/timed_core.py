"""The core problem under a latency or a state age: `latency.TimedStep` in the form of a `Model`."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.definition import Adaptation, Features, Limits, Problem, Scenario, Signal
from rmpc_ros.problem.enclosing.factorisation import product
from rmpc_ros.problem.enclosing.latency import TimedStep, TooLongError, timed_step
from rmpc_ros.problem.enclosing.lifting import refitted, resized
from rmpc_ros.problem.enclosing.remainder import round_up
from rmpc_ros.problem.errors import ProblemError, quote
from rmpc_ros.problem.features import reads_command
from rmpc_ros.problem.model import Block, Model
from rmpc_ros.problem.sizing import sizes_of

_MOST_TERMS = 6  # uncertain ones in one limit, which becomes a row for each of their vertices
_THINNEST = 1e-9  # added to each squared axis of an ellipsoid, as a share of it
_SIZING_STEPS = 6
_BITS = 24  # of each bound, which is rounded up


def without_uncertainty(problem: Problem) -> Problem:
    """Return the nominal problem, whose limits imply the uncertain ones of `problem`.

    A disturbance stays only if a limit or the cost reads it, and it no longer moves the state.
    """
    model, cost, (n, m) = problem.model, problem.cost, problem.model.B.shape
    read = np.asarray(np.vstack((problem.limits.Dw, cost.signal.Dw)).any(axis=0))

    def certain(limits: Limits, into_q: Array) -> Limits:
        limits = _at_vertices(problem, limits, into_q)
        return replace(limits, Dp=limits.Dp[:, :0], Dw=limits.Dw[:, read])

    def certain_signal(signal: Signal) -> Signal:
        return replace(signal, Dp=signal.Dp[:, :0], Dw=signal.Dw[:, read])

    none, Bw = np.zeros((0, n)), np.zeros((n, read.sum()))
    bound, ball = model.bound[:, read], int(read[: model.ball].sum())
    return replace(
        problem,
        model=Model(model.A, model.B, none.T, none, np.zeros((0, m)), (), Bw, bound, none, ball),
        limits=certain(problem.limits, np.hstack((model.Cq, model.Dqu))),
        final_limits=certain(problem.final_limits, np.hstack((model.Cq_final, 0 * model.Dqu))),
        cost=replace(
            cost, signal=certain_signal(cost.signal), final_signal=certain_signal(cost.final_signal)
        ),
    )


def _at_vertices(problem: Problem, limits: Limits, into_q: Array) -> Limits:
    """Repeat each hard limit for every vertex of its uncertain coefficients."""
    numbers, rows = [], []
    for number, row in enumerate(np.hstack((limits.C, limits.Du))):
        slices = problem.model.block_slices()
        slopes = [
            limits.Dp[number, p] @ into_q[q] for _, p, q in slices if limits.Dp[number, p].any()
        ]
        if len(slopes) > _MOST_TERMS:
            cause = (
                f"the limit {quote(limits.names[number])} has {len(slopes)} uncertain terms; "
                f"expected at most {_MOST_TERMS} under a latency"
            )
            raise ProblemError(cause, problem.source, key="model.latency")
        for signs in itertools.product((-1.0, 1.0), repeat=len(slopes)) if slopes else ():
            numbers.append(number)
            rows.append(row + np.dot(signs, slopes))
    return _with_copies(limits, numbers, rows)


def _with_copies(limits: Limits, numbers: list[int], rows: list[Array]) -> Limits:
    """Append a copy of each numbered limit, with these coefficients on (x, u)."""
    chosen, n = [*range(len(limits.names)), *numbers], limits.C.shape[1]
    stacked = np.vstack((np.hstack((limits.C, limits.Du)), *rows))
    return Limits(
        tuple(limits.names[i] for i in chosen),
        stacked[:, :n],
        stacked[:, n:],
        limits.Dp[chosen],
        limits.Dw[chosen],
        limits.lower[:, chosen],
        limits.upper[:, chosen],
    )


def with_timing(core: Problem, problem: Problem, features: Features) -> Problem:
    """Give the model and the limits of `core` all that the timing and the uncertainty add.

    `core` is `problem`, without its uncertainty and with the past inputs in its state.
    """
    truth, timing, n = problem.truth, features.timing, len(problem.states)
    assert truth is not None and timing is not None
    key = "model.state_age" if timing.oldest else "model.latency"
    if truth.nonlinear and timing.history > truth.nonlinear.seconds:
        cause = "the equations were enclosed for a shorter age; expected it in the problem file"
        raise ProblemError(cause, problem.source, key=key)
    try:
        timed = timed_step(truth, timing, problem.inputs, features.memory, tuple(features.error))
    except TooLongError as error:
        span = timing.history + timing.sample_time
        cause = f"the plant must be followed for {span:g} s, and {error}; expected a shorter time"
        raise ProblemError(cause, problem.source, key=key) from None
    model, used = _model(core.model, timed, _state_sizes(problem))
    if model.Bp.shape[1] > capacity.TIMED_ROWS:
        cause = f"it needs {model.Bp.shape[1]} rows of Δ; expected at most {capacity.TIMED_ROWS}"
        raise ProblemError(cause, problem.source, key=key)

    def on_true_state(limits: Limits) -> Limits:
        """Each limit leaves room for the true state's distance from the carried one."""
        hard = np.isfinite([limits.lower, limits.upper]).sum(axis=(0, 1)) > 0
        distance = _rounded_up(timed.carry.along(limits.C[:, :n] * hard[:, None]))
        Dp = np.zeros((len(hard), model.Bp.shape[1]))
        for signal, (_, p, _) in zip(used, model.block_slices()):
            Dp[:, p.start] = distance[:, signal]
        lower, upper = limits.lower + distance[:, -1], limits.upper - distance[:, -1]
        for _, row in np.argwhere(lower >= upper):
            cause = (
                f"the error of carrying a state for {timing.oldest:g} s leaves no room within the "
                f"limit {quote(limits.names[row])}; expected a shorter age"
            )
            raise ProblemError(cause, problem.source, key=key)
        Dw = resized(limits.Dw, model.Bw.shape[1])
        return replace(limits, Dp=Dp, Dw=Dw, lower=lower, upper=upper)

    return replace(
        core,
        model=model,
        timed=True,
        adaptation=_with_moved_columns(problem, core.model.Bw.shape[1]),
        limits=on_true_state(_for_each_acting_input(core.limits, features)),
        final_limits=on_true_state(core.final_limits),
        cost=refitted(core.cost, model),
    )


def _with_moved_columns(problem: Problem, first: int) -> Adaptation | None:
    """Say where each measured disturbance is in the model's w, whose pushes begin at `first`.

    The stated disturbances lead the pushes of `TimedStep`, each in units of its bound.
    """
    adaptation, truth = problem.adaptation, problem.truth
    if adaptation is None or truth is None:
        return adaptation
    nominal = truth.plant.nominal[:, sum(problem.model.B.shape) :]
    pushing = np.asarray((nominal * truth.largest_w).any(axis=0))
    moved = (
        replace(each, column=first + int(pushing[: each.column].sum()), unit=each.bound)
        for each in adaptation.disturbances
        if pushing[each.column]
    )
    return replace(adaptation, disturbances=tuple(moved))


def _model(nominal: Model, timed: TimedStep, sizes: Array) -> tuple[Model, list[int]]:
    """Return the model with one block for each signal that has an effect, and those signals."""
    states, n, reach = len(nominal.A), len(sizes), timed.step
    in_step, in_carry = (each.along(np.eye(n)).sum(axis=0) > 0 for each in (reach, timed.carry))
    shapes = {
        i: _ellipsoid([*reach.generators[i], *np.diag(reach.boxes[i])], sizes)
        for i, signal in enumerate(timed.signals)
        if signal.any() and (in_step[i] or in_carry[i])
    }
    used = list(shapes)
    blocks = tuple(
        Block("full" if shape.shape[1] > 1 else "scalar", shape.shape[1], 1, timed.names[i])
        for i, shape in shapes.items()
    )
    Bp = np.hstack([np.zeros((n, 0)), *shapes.values()])
    box = np.diag(_rounded_up(reach.boxes[-1]))
    Bw = np.column_stack((*reach.generators[-1], box[:, box.any(axis=0)]))
    Cq, Dqu = np.split(timed.signals[used], [states], axis=1)
    assert not Dqu[in_carry[used]].any(), "the last state of a plan has no command"

    def taller(M: Array) -> Array:
        return np.pad(M, ((0, states - n), (0, 0)))

    return Model(
        A=np.vstack((timed.nominal[:, :states], nominal.A[n:])),
        B=np.vstack((timed.nominal[:, states:], nominal.B[n:])),
        Bp=taller(Bp),
        Cq=Cq,
        Dqu=Dqu,
        blocks=blocks,
        Bw=np.hstack((nominal.Bw, taller(Bw))),
        bound=np.hstack((nominal.bound, np.ones((len(nominal.bound), Bw.shape[1])))),
        Cq_final=Cq * in_carry[used, None],
        ball=nominal.ball,
    ), used


def _ellipsoid(generators: list[Array], sizes: Array) -> Array:
    """Return F such that every Σ cᵢ gᵢ with |cᵢ| ≤ 1 is F p for some ‖p‖ ≤ 1.

    By Cauchy and Schwarz, F Fᵀ = (Σ αᵢ) Σ gᵢ gᵢᵀ / αᵢ will do for any positive α. With each αᵢ the
    length of gᵢ in typical sizes, the ellipsoid is tight along the generator that dominates.
    """
    G = np.array([each for each in generators if each.any()])
    if len(G) <= 1:
        return G.T if len(G) else np.zeros((len(sizes), 1))
    lengths = np.sqrt(((G / sizes) ** 2).sum(axis=1))
    rest = product(G.T / lengths, G) * lengths.sum()
    rest += _THINNEST * np.diag(rest.diagonal())
    columns = []
    for i in np.flatnonzero(rest.diagonal()):  # Cholesky's method, with no BLAS
        columns.append(rest[:, i] / np.sqrt(rest[i, i]))
        rest = rest - np.outer(columns[-1], columns[-1])
        rest[i, :] = rest[:, i] = 0.0
    return np.column_stack(columns)


def _for_each_acting_input(limits: Limits, features: Features) -> Limits:
    """Repeat each limit on both states and inputs for every command that may act at a tick."""
    assert features.timing is not None
    n, m, delay = len(features.state), len(features.input), features.delay
    numbers, rows = [], []
    for ticks_ago in range(features.timing.steps_in(features.timing.low), delay):
        for number in np.flatnonzero(~reads_command(limits) & limits.C[:, :n].any(axis=1)):
            past = limits.C[number, n:].reshape(-1, m)
            moved = np.zeros((len(past) + 1, m))  # the past inputs, and then the present one
            moved[ticks_ago - 1] = past[delay - 1]
            if moved.any():
                numbers.append(int(number))
                rows.append(np.r_[limits.C[number, :n], moved.ravel()])
    return _with_copies(limits, numbers, rows)


def _state_sizes(problem: Problem) -> Array:
    """Size the states by the plant and its limits, which are all that a table knows."""
    origin, cost = np.zeros(len(problem.states)), problem.cost
    unweighted = replace(cost, Q=0 * cost.Q, R=0 * cost.R)
    plain = replace(problem, reference=origin, simulation=Scenario(origin), cost=unweighted)
    sizes, model = sizes_of(plain), problem.model
    # An error in a position counts by how long the plant would need to make up for it.
    coupling = np.abs(np.hstack((model.A - np.diag(model.A.diagonal()), model.B)))
    reach = _SIZING_STEPS * product(coupling, np.r_[sizes.x, sizes.u][:, None])[:, 0]
    return _rounded_up(np.where(reach > 0, np.minimum(sizes.x, reach), sizes.x))


def _rounded_up(values: Array) -> Array:
    return np.asarray(np.vectorize(round_up, otypes=[float])(values, _BITS))
