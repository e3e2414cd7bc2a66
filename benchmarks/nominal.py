"""The yardstick: MPC on the mid-range plant, as a warm-started QP on OSQP. It promises nothing.

It has the problem's horizon, weights and limits, with P as stated and no invariant set. The QP is
condensed, which is quicker than the sparse form on most of the public plants. Its variables are the
inputs of the core problem, whose state holds the past inputs and whose last inputs relax the soft
limits.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import osqp
from scipy import sparse

from benchmarks.loops import Law
from rmpc_ros import Problem
from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import as_trajectory
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.features import features_of, resting_input

# A tenth of OSQP's default. On the public plants, a further tenth changes J by less than 0.1%.
TOLERANCE = 1e-4


def nominal(problem: Problem, tolerance: float = TOLERANCE) -> Law:
    """Return a new nominal MPC. When OSQP finds no plan, it goes on with its last one."""
    features, commands = features_of(problem), Commands(problem)
    core = plain_core(problem)
    n, m = core.model.B.shape
    states, inputs = _predictions(core)
    H, pull = _cost(core, states, inputs)
    rows, lower, upper = _limits(core, states, inputs)
    cost_of_state, rows_of_state = H[n:, :n].copy(), rows[:, :n].copy()

    solver = osqp.OSQP()
    P, A = sparse.csc_matrix(np.triu(H[n:, n:])), sparse.csc_matrix(rows[:, n:])
    accuracy = {"eps_abs": tolerance, "eps_rel": tolerance}
    solver.setup(P, -pull, A, lower, upper, verbose=False, warm_starting=True, **accuracy)
    plan = np.zeros((core.horizon, m))

    def law(x: Array) -> tuple[Array, bool]:
        nonlocal plan
        state = np.concatenate((x - features.state, commands.past))
        unforced = rows_of_state @ state
        solver.update(q=cost_of_state @ state - pull, l=lower - unforced, u=upper - unforced)
        result = solver.solve(raise_error=False)
        solved = result.info.status.startswith("solved")
        plan = result.x.reshape(-1, m) if solved else np.vstack((plan[1:], plan[-1]))
        return commands.send(plan[0]), solved

    return law


def plain_core(problem: Problem) -> Problem:
    """Return the core problem of a controller that takes its estimate for the true state."""
    features = features_of(problem)
    return core_of(replace(problem, features=replace(features, error=0 * features.error)))


class Commands:
    """Turns a peer's inputs of the core problem into commands, and remembers the last ones."""

    def __init__(self, problem: Problem) -> None:
        self._features = features = features_of(problem)
        self._lower = problem.input_min - features.input
        self._upper = problem.input_max - features.input
        # The end of the core problem's state: deviations from the operating point, newest first.
        self.past = np.tile(resting_input(problem) - features.input, features.memory)

    def send(self, core_input: Array) -> Array:
        """Return the command, clipped so that a solver's tolerance breaks no input limit."""
        features, m = self._features, len(self._lower)
        u = core_input[:m]
        if self.past.size:
            u = u.clip(self.past[:m] + features.rate_min, self.past[:m] + features.rate_max)
        u = u.clip(self._lower, self._upper)
        if self.past.size:
            self.past = np.concatenate((u, self.past[:-m]))
        return u + features.input


def _predictions(core: Problem) -> tuple[list[Array], list[Array]]:
    """Return x₀ … x_N and u₀ … u_{N−1}, each as a matrix on (x₀, u₀, …, u_{N−1})."""
    n, m = core.model.B.shape
    picks = np.eye(n + core.horizon * m)
    states, inputs = [picks[:n]], list(picks[n:].reshape(core.horizon, m, -1))
    for u in inputs:
        states.append(core.model.A @ states[-1] + core.model.B @ u)
    return states, inputs


def _cost(core: Problem, states: list[Array], inputs: list[Array]) -> tuple[Array, Array]:
    """Return H and the pull of the reference: the cost is zᵀHz − 2 pullᵀu, with z = (x₀, u)."""
    cost, references = core.cost, as_trajectory(core, core.reference)
    stage, final = cost.signal, cost.final_signal
    terms = [  # a signal, its weight and its target
        (states[-1], cost.P + final.C.T @ final.C, references[-1])
    ]
    for x, u, reference in zip(states, inputs, references):
        terms.append((x, cost.Q, reference))
        terms.append((u, cost.R, np.zeros(len(u))))
        terms.append((stage.C @ x + stage.Du @ u, np.eye(len(stage.C)), stage.C @ reference))
    H = sum(signal.T @ weight @ signal for signal, weight, _ in terms)
    pull = sum(signal.T @ weight @ target for signal, weight, target in terms)
    return H, pull[len(core.states) :]


def _limits(core: Problem, states: list[Array], inputs: list[Array]) -> tuple[Array, Array, Array]:
    """Return the rows and their bounds. A row that no input can move is left out."""
    limits, final = core.limits, core.final_limits
    stages = (limits.C @ x + limits.Du @ u for x, u in zip(states, inputs))
    rows = np.vstack([*stages, final.C @ states[-1]])
    lower = np.r_[limits.lower.ravel(), final.lower[0]]
    upper = np.r_[limits.upper.ravel(), final.upper[0]]
    kept = rows[:, len(core.states) :].any(axis=1) & (np.isfinite(lower) | np.isfinite(upper))
    return rows[kept], lower[kept], upper[kept]
