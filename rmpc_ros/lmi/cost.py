"""The cost as a signal z with cost = ‖z‖², compressed to the part that can vary."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Condition, Instance, Start
from rmpc_ros.lmi.plan import Objective, Plan
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.bounds import Spread
from rmpc_ros.prediction.cost import cost_signals
from rmpc_ros.prediction.plan import Goal
from rmpc_ros.prediction.scaling import pinned
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.definition import Cost
from rmpc_ros.terminal.cost import TerminalCost
from rmpc_ros.terminal.goal import Targets

_DISTURBANCE_SHARE = 0.2


def goal_for(stacked: Stacked, Q: Array, reference: Array) -> Goal:
    """Return the setpoints that the cost of a stacked problem tracks for one reference."""
    problem = replace(pinned(stacked.problem), cost=replace(stacked.problem.cost, Q=Q))
    return Targets(problem, stacked.terminal).goal(reference)


class CostSignal:
    """z = Z (1, x₀, d, p) − Zr · setpoints, where `setpoints` is (r₀ … r_N, u*, θ*).

    With a terminal set, the cost leaves out a part of q, or the plant would stop short:

    - q*, which belongs to the target. The worst case is least where the uncertainty has less to
      act on, and that is somewhere short of it.
    - Near the target, most of the disturbance. A plan would lean against the worst of it for ever.

    `bound` adds what was left out.
    """

    def __init__(
        self, stacked: Stacked, cost: Cost, terminal: TerminalCost | None, over_cells: bool = False
    ) -> None:
        self._stacked = stacked
        stage, N = stacked.stage, stacked.problem.horizon
        (n, m), width = stage.B.shape, len(stacked.one)
        centres = stacked.theta.stop - stacked.theta.start
        picks = np.eye(width + (N + 1) * n + m + centres)
        signals, setpoints = picks[:width], picks[width:]
        r, u_star, theta_star = np.split(setpoints, [(N + 1) * n, (N + 1) * n + m])
        x, p = stacked.x @ signals, stacked.p @ signals
        e, u = x - r.reshape(N + 1, n, -1), stacked.u @ signals - u_star

        running, final = cost_signals(stage, cost)
        parts = [
            *(running.C @ e[:N] + running.Du @ u + running.Dp @ p[:N]),
            final.C @ e[N] + final.Dp @ p[N],
        ]
        if terminal is not None and stacked.terminal is not None:
            theta = stacked.d[stacked.theta] @ signals
            centre = 0.0 if terminal.about_target else stacked.terminal.Ex @ (theta - theta_star)
            parts.append(root(terminal.P) @ (e[N] - centre))
            parts.append(root(terminal.T) @ (theta - theta_star))
        Z, self._Zr = np.split(np.vstack(parts), [width], axis=1)
        self._Z0 = Z[:, : stacked.d_columns.start]

        # Only the part of z in the range of the varying columns enters the LMI.
        varying = Z[:, 1 if over_cells else stacked.d_columns.start :]
        norms = np.linalg.norm(varying, axis=0)
        self._basis = np.zeros((len(Z), 0))
        if norms.any():
            U, singular, _ = np.linalg.svd(varying[:, norms > 0] / norms[norms > 0], False)
            self._basis = U[:, singular > 1e-13]
        self._size = float(norms.max()) or 1.0
        self._nominal_gain = stacked.least_squares_gain(Z)
        self.condition = c = Condition(stacked, "cost", self._basis.T @ Z / self._size)
        self._spread = Spread([stacked.blocks[j] for j in np.unique(stacked.block_of_p[c.p])])
        self._authority = float(np.linalg.norm(c.Wv_T[:, : c.head])) or 1.0
        self._least_squares = np.linalg.pinv(c.Wd_T[:, : c.head].T, rcond=1e-9)

    def _q_at_target(self, setpoints: Array) -> Array:
        """Return q* over the horizon, as the cost condition scales it."""
        s, c = self._stacked, self.condition
        (n, m), N = s.stage.B.shape, s.problem.horizon
        x, u = np.split(setpoints[N * n : (N + 1) * n + m], [n])
        q = c.W[c.head :]
        q = q[:, s.x0_columns] @ x + q[:, s.v_columns] @ np.tile(u / s.stage.scales.u, N)
        return np.where(np.abs(q) > 1e-12, q, 0.0)

    def _disturbance_left_out(self, distance: float, gain: Array) -> Array:
        """Return so much of the disturbance that the rest moves z by little beside `distance`."""
        disturbance = self.condition.W[self.condition.head :, 0]
        if not disturbance.any():
            return disturbance
        effect = float(np.linalg.norm(self._worst_spread(gain, disturbance)))
        return disturbance * max(1 - _DISTURBANCE_SHARE * distance / (effect or np.inf), 0.0)

    def _worst_spread(self, gain: Array, q0: Array) -> Array:
        """Bound how far the uncertainty moves each entry of z, given the nominal q."""
        c = self.condition
        P = c.closed_loop(gain @ self._stacked.V).T
        return self._spread(np.concatenate((P[c.head :], P[: c.head])), q0)

    def bound(self, plan: Plan, goal: Goal) -> float | None:
        """Bound the cost about the stated reference, with the uncertainty on q whole."""
        if plan.objective is None or plan.cost_bound is None:
            return None
        left_out, further = plan.objective.left_out, 0.0
        if left_out.any():
            further += self._size * float(np.linalg.norm(self._worst_spread(plan.gain, left_out)))
        if goal.setpoints is not goal.stated:
            further += self.distance(goal.setpoints, goal.stated)
        return (math.sqrt(plan.cost_bound) + further) ** 2 if further else plan.cost_bound

    def distance(self, setpoints: Array, others: Array) -> float:
        """Return the most by which √cost can differ between two sets of setpoints."""
        return float(np.linalg.norm(self._Zr @ (setpoints - others)))

    def unconstrained(self, x0: Array, setpoints: Array) -> Array:
        """Return the decision that minimises the nominal cost when no limit applies."""
        z = self._basis.T @ (self._Z0 @ np.r_[1.0, x0] + self._Zr @ setpoints) / self._size
        d = np.zeros(self._stacked.decisions)
        d[self.condition.decisions] = -self._least_squares[:, 1:] @ z
        return d

    def first_gains(self) -> list[Array]:
        """Return gains to start from: the terminal law's, the best with no limits, and zero."""
        s = self._stacked
        gains = [self._nominal_gain, np.zeros(s.causal.shape)]
        return gains if s.terminal is None else [s.gain_of_law(s.terminal.K), *gains]

    def objective(self, start: Start, setpoints: Array, guess: Array, gain: Array) -> Objective:
        """Return the cost condition, scaled so that γ² is about one at the decision `guess`."""
        c, point = self.condition, np.concatenate(((1.0,), start.centre, guess))
        shift = self._Zr @ setpoints
        z = self._Z0 @ point[: self._Z0.shape[1]] + shift
        fixed = z - self._basis @ (z @ self._basis)
        placed = np.zeros(c.size)
        placed[1 : c.head] = shift @ self._basis / self._size
        left_out = np.zeros(c.size - c.head)
        if self._stacked.terminal is not None and not start.freedom:
            distance = float(np.linalg.norm((c.W @ point + placed)[: c.head]))
            left_out = self._q_at_target(setpoints) + self._disturbance_left_out(distance, gain)
        placed[c.head :] = -left_out

        column = c.W @ point + placed
        worst = np.abs(column[: c.head]) + self._worst_spread(gain, column[c.head :])
        if start.freedom:
            worst += np.abs(c.W[: c.head, self._stacked.x0_columns] @ start.spread).sum(axis=1)
        scale = float(np.sqrt(worst @ worst) + 1e-4 * self._authority)
        tolerance = 1e-4 * min(1.0, max(self._authority / scale, 1e-5))
        unit = (scale * self._size) ** 2
        return Objective(
            Instance(c, placed, scale), float(fixed @ fixed), unit, tolerance, left_out
        )
