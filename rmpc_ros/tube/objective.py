"""What the tube form minimises, and coordinates in which that is a plain distance.

The objective is the user's cost on the nominal plant, a price on q, and with a terminal set the
cost-to-go of the best linear law for those same weights. It has no part in the guarantee.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import qr, solve_triangular

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.cost import cost_signals
from rmpc_ros.prediction.plan import Goal
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.definition import Cost
from rmpc_ros.terminal.outlook import Outlook, outlook_of
from rmpc_ros.tube.feed_forward import steady_motion
from rmpc_ros.tube.signals import Series, Signals, joined

# Slight weights make the optimum unique. Each is relative to the cost of moving an input by its
# typical size: the dearest for the inputs themselves, and the cheapest for θ.
_ON_INPUTS, _ON_THETA = 1e-6, 1e-2


class Objective:
    """Every nominal motion is basis · (ξ, x₀, 1), and its cost is ‖ξ − ξ*‖² plus a constant.

    Any preview of the disturbances follows x₀ there, as a further part of the start.
    """

    def __init__(self, signals: Signals, cost: Cost, K: Array) -> None:
        """The gains K keep the numbers small, and answer what is expected beyond a preview."""
        self._signals, layout = signals, signals.layout
        running, final = cost_signals(signals.stage, cost)
        self.user_cost = layout.along(running, final)
        outlook = outlook_of(
            signals.stage, signals.channels, running, final, signals.terminal is not None
        )

        motions = _motions(signals, K)  # on (y, x₀, 1), where y is (scaled offsets of u, θ)
        previewed = layout.horizon * layout.feeds.count
        count = motions.shape[1] - layout.n - previewed - 1
        terms = joined(self.user_cost, *_further_terms(signals, outlook))
        moves = np.linalg.norm(terms.on_motion @ motions[:, : layout.horizon * layout.m], axis=0)
        self.unit = float(moves.max()) or 1.0  # the cost is unit² ‖ξ − ξ*‖²
        cheapest = float(moves[moves > _ON_INPUTS * self.unit].min(initial=self.unit))
        weights = joined(terms, *_slight_terms(signals, self.unit, cheapest)).on_motion / self.unit

        orthogonal, self.to_xi = qr(weights @ motions[:, :count], mode="economic")
        self.from_xi = solve_triangular(self.to_xi, np.eye(count))
        self.basis = np.hstack((motions[:, :count] @ self.from_xi, motions[:, count:]))
        self.jacobian = signals.watched.on_motion @ self.basis
        self._from_target = (weights.T @ orthogonal).T
        self._from_state = self._from_target @ motions[:, count : count + layout.n]
        if previewed:
            pushed = motions[:, count + layout.n : -1]
            self._from_expected = self._from_target @ (steady_motion(signals, running) - pushed)
        self._goal: Goal | None = None
        self._pull = self._stated = np.zeros(0)

    def unconstrained(
        self, x: Array, goal: Goal, preview: Mapping[str, Array] | None = None
    ) -> Array:
        """Return (ξ*, x₀, 1), the optimum when no limit applies."""
        self._take(goal)
        best, feeds = self._pull - self._from_state @ x, self._signals.layout.feeds
        if not feeds.count:
            return np.concatenate((best, x, (1.0,)))
        known, expected = feeds.pushes(preview or {})
        best += self._from_expected @ expected.ravel()
        return np.concatenate((best, x, known.ravel(), (1.0,)))

    def errors(self, motion: Array, goal: Goal) -> Array:
        """Return the signals of the user's cost, about the reference as it was stated."""
        self._take(goal)
        return self.user_cost.on_motion @ (motion - self._stated)  # type: ignore[no-any-return]

    def _take(self, goal: Goal) -> None:
        if goal is not self._goal:
            self._pull = self._from_target @ self._as_motion(goal.setpoints)
            self._goal, self._stated = goal, self._as_motion(goal.stated)

    def _as_motion(self, setpoints: Array) -> Array:
        layout = self._signals.layout
        motion, end = np.zeros(layout.length), (layout.horizon + 1) * layout.n
        steps = layout.steps(motion)
        steps[:, : layout.n] = setpoints[:end].reshape(-1, layout.n)
        steps[:-1, layout.n :] = setpoints[end : end + layout.m]
        motion[layout.theta] = setpoints[end + layout.m :]
        return motion


def _motions(signals: Signals, K: Array) -> Array:
    """Return the motion as a matrix on (c, θ, x₀, preview, 1), where uₖ = Kₖ xₖ + cₖ."""
    stage, layout = signals.stage, signals.layout
    n, m, N = layout.n, layout.m, layout.horizon
    centres = layout.theta.stop - layout.theta.start
    ends = np.cumsum([N * m, centres, n, N * layout.feeds.count])
    offsets, theta, x, preview, one = np.split(np.eye(ends[-1] + 1), ends)
    motions = np.zeros((layout.length, len(one.T)))
    motions[layout.previewed], motions[layout.theta], motions[-1] = preview, theta, one
    pushes = stage.Bp[:, layout.feeds.columns] @ preview.reshape(N, -1, len(one.T))
    steps = layout.steps(motions)
    for k in range(N):
        u = K[k] @ x + stage.scales.u[:, None] * offsets[k * m : (k + 1) * m]
        steps[k, :n], steps[k, n:] = x, u
        x = stage.A @ x + stage.B @ u + pushes[k]
    steps[N, :n] = x
    return motions


def _further_terms(signals: Signals, outlook: Outlook) -> list[Series]:
    """Return the price on q, and what the cost-to-go adds to the user's final weight."""
    layout = signals.layout
    return [layout.along(outlook.on_q, layout.plain(root(outlook.added)))]


def _slight_terms(signals: Signals, dearest: float, cheapest: float) -> list[Series]:
    """Return slight weights on the inputs, and on θ's distance from the one that suits x_N."""
    layout, terminal = signals.layout, signals.terminal
    on_inputs = np.diag(_ON_INPUTS * dearest / signals.stage.scales.u)
    inputs = layout.plain(np.zeros((layout.m, layout.n)), on_inputs)
    terms = [layout.along(inputs, layout.plain(np.zeros((0, layout.n))))]
    if terminal is not None:
        weight, projection = _ON_THETA * cheapest, terminal.projection
        terms.append(layout.at_the_end(-weight * projection, weight * np.eye(len(projection))))
    return terms
