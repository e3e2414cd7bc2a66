"""The states that may drift: those that nothing limits, weighs or depends on.

The position of a vehicle that tracks a speed is one. The rest of the plant does not notice such a
state, so the rest can be at an equilibrium while it moves on.

A distant limit does not keep a plan from letting the state drift. But it does keep the terminal law
from that, since in all time a drift would reach any limit.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.analysis import UNSTABLE, spectral_radius
from rmpc_ros.problem.definition import Cost, Problem


def with_their_causes(A: Array, states: Mask) -> Mask:
    """Mark `states`, and every state on which their motion depends."""
    while ((wider := states | A[states].any(axis=0)) != states).any():
        states = wider
    return states


def weighed_states(cost: Cost) -> Mask:
    """Mark the states that some term of the cost reads."""
    return np.asarray(np.vstack((cost.Q, cost.P, cost.signal.C, cost.final_signal.C)).any(axis=0))


def guarded_states(problem: Problem, ignored: Collection[str] = ()) -> Mask:
    """Mark the states of a core problem that bear on the uncertainty or a limit not `ignored`."""
    model, read = problem.model, [problem.model.Cq, problem.model.Cq_final]
    for limits in (problem.limits, problem.final_limits):
        read.append(limits.C[np.array([name not in ignored for name in limits.names], bool)])
    return with_their_causes(model.A, np.asarray(np.vstack(read).any(axis=0)))


def drifting_states(problem: Problem, distant: Collection[str]) -> Mask:
    """Mark the states of a core problem that may drift, at least as far as the `distant` limits."""
    A = problem.model.A
    drifting = ~(
        guarded_states(problem, distant) | with_their_causes(A, weighed_states(problem.cost))
    )
    growth = spectral_radius(A[np.ix_(drifting, drifting)])  # an unstable state would overflow
    return drifting & (growth < UNSTABLE and not drifting.all())


def restricted(problem: Problem, kept: Mask) -> Problem:
    """Return a core problem with only the `kept` states, which depend on no others and rest."""
    model, cost, sizes, square = problem.model, problem.cost, problem.sizes, np.ix_(kept, kept)
    if sizes is not None:
        marks = sizes.marks[:, np.r_[kept, np.ones(len(sizes.u), bool)]]
        x, reach, drifting = sizes.x[kept], sizes.reach[kept], np.zeros(kept.sum(), bool)
        sizes = replace(sizes, x=x, reach=reach, marks=marks, drifting=drifting)
    return replace(
        problem,
        states=tuple(name for name, keep in zip(problem.states, kept) if keep),
        model=replace(
            model,
            A=model.A[square],
            B=model.B[kept],
            Bp=model.Bp[kept],
            Bw=model.Bw[kept],
            Cq=model.Cq[:, kept],
            Cq_final=model.Cq_final[:, kept],
        ),
        limits=replace(problem.limits, C=problem.limits.C[:, kept]),
        final_limits=replace(problem.final_limits, C=problem.final_limits.C[:, kept]),
        cost=replace(
            cost,
            Q=cost.Q[square],
            P=cost.P[square],
            signal=replace(cost.signal, C=cost.signal.C[:, kept]),
            final_signal=replace(cost.final_signal, C=cost.final_signal.C[:, kept]),
        ),
        reference=problem.reference[..., kept],
        simulation=replace(
            problem.simulation, initial_state=problem.simulation.initial_state[kept]
        ),
        sizes=sizes,
    )


def spread_over(matrix: Array, kept: Mask) -> Array:
    """Return a matrix whose last columns are on the `kept` states, with zeros for the others."""
    leading = matrix.shape[1] - int(kept.sum())
    wide = np.zeros((len(matrix), leading + len(kept)))
    wide[:, np.r_[np.ones(leading, bool), kept]] = matrix
    return wide
