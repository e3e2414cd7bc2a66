"""From a reference to what the cost tracks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros import qp
from rmpc_ros.arrays import Array
from rmpc_ros.prediction.clock import is_past
from rmpc_ros.prediction.equilibria import (
    Nearest,
    equilibria_with_followers,
    left_to_drift,
    tracking_weight,
)
from rmpc_ros.prediction.plan import Goal
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.definition import Problem
from rmpc_ros.terminal.family import HANDOVER_MARGIN, Terminal

_SPARE_SIZE = 2e-3  # a target leaves room for a terminal set this much larger than the least
_SPARE_SLACK = 1e-4  # and this share of each limit, where the set's rows depend on the state
_SPARE_SHARES = (1.0, 0.1, 0.0)  # of that room. Less is asked for where no equilibrium has more.
_TIE_BREAK = 1e-3  # the weight of what the cost leaves open, beside its least
_FARTHEST = 1e6  # typical sizes; further away than this, only a reference's direction counts
MET = 1e-6  # of a typical size, within which an equilibrium meets the reference
_ROUNDS = 50


class Targets:
    """Finds the admissible equilibrium that is nearest to the weighted part of a reference."""

    def __init__(
        self, problem: Problem, terminal: Terminal | None, always_rests: bool = False
    ) -> None:
        """Without a terminal set no equilibria are needed, unless the target `always_rests`."""
        stage, self.cost = Stage(problem), problem.cost
        self._terminal, self._scales, self._inputs = terminal, stage.scales, len(problem.inputs)
        self._shown = np.arange(len(stage.A)) < len(stage.A) - problem.hidden_states
        self._weight = tracking_weight(problem, stage.scales.x)
        self._to_typical = self._weight.any(axis=0) / stage.scales.x  # of the weighted states
        self._last: Goal | None = None
        self._unfinished: tuple[Array, Array] | None = None  # a wanted φ, and its cuts so far
        if terminal is None and not always_rests:
            return
        # The cost and the terminal law need not let the same states drift. So the equilibria have
        # coordinates φ of their own here, from which `to_point` gives the set's (1, θ, x − Ex θ).
        drifting = left_to_drift(stage, problem.cost)
        self._at_rest, self._Eu = equilibria_with_followers(
            stage, self.cost, problem.virtual_inputs
        )
        self._states = states = np.nan_to_num(self._at_rest)
        Ex = np.where(drifting[:, None], 0.0, states)
        self._nearest = Nearest(Ex, self._weight, stage.scales.x, self._shown & ~drifting)
        self._home = self._nearest.theta_of_state @ stage.scales.marks[0, : len(stage.A)]
        if terminal is None:
            return
        to_typical = np.r_[~terminal.drifting / stage.scales.x, 1 / stage.scales.u][:, None]
        own, theirs = np.vstack((states, self._Eu)), np.vstack((terminal.Ex, terminal.Eu))
        self._to_theta = np.linalg.pinv(to_typical * theirs) @ (to_typical * own)
        error = states - terminal.Ex @ self._to_theta
        error[np.abs(error) < 1e-9 * stage.scales.x[:, None]] = 0.0
        self._to_point = block_diag(1.0, np.vstack((self._to_theta, error)))

        conditions, centres = terminal.conditions, terminal.Ex.shape[1]
        self._reach = conditions.reach * (1 + 2 * HANDOVER_MARGIN)
        self._rows = conditions.rows @ self._to_point
        on_state = np.abs(conditions.rows[:, 1 + centres :]) @ stage.scales.x
        self._spare = _SPARE_SIZE * self._reach.sum(axis=1) + _SPARE_SLACK * np.minimum(on_state, 1)

    def goal(self, reference: Array, until: float | None = None) -> Goal:
        """With a terminal set, track the nearest admissible equilibrium and its steady input.

        Raises TimeoutError at `until`. The next call for that reference goes on from there.
        """
        if self._last is None or not (self._last.reference == reference).all():
            self._last = self._goal(reference, until)
        return self._last

    def within_sight(self, goal: Goal, x: Array) -> Goal:
        """Draw a goal in along its direction, if it is so far from x that no solver could cope."""
        count, terminal = goal.reference.size, self._terminal
        distance = np.abs((goal.setpoints[:count].reshape(-1, len(x)) - x) * self._to_typical).max()
        if distance <= _FARTHEST:
            return goal
        here = [np.resize(x, count), np.zeros(self._inputs)]
        if terminal is not None:
            here[1:] = terminal.Eu @ terminal.nearest(x), terminal.nearest(x)
        start = np.concatenate(here)
        return replace(goal, setpoints=start + (goal.setpoints - start) * (_FARTHEST / distance))

    def _goal(self, reference: Array, until: float | None) -> Goal:
        terminal, last = self._terminal, reference[-1]
        stated = np.concatenate((reference.ravel(), np.zeros(self._inputs)))
        if terminal is None:
            return Goal(reference, stated, stated)
        phi = self._admissible(terminal, self._nearest.theta_of_state @ last, until)
        x, theta = self._states @ phi, self._to_theta @ phi
        settled = (reference == last).all(axis=1, keepdims=True) | ~self._shown
        # A state with no weight goes where it must, at the steps before the last as well.
        states = np.where(settled | ~self._weight.any(axis=0), x, reference).ravel()
        setpoints = np.concatenate((states, self._Eu @ phi, theta))
        allowed = np.abs(self._weight) @ (MET * self._scales.x + 1e-9 * np.abs(last))
        met = bool((np.abs(self._weight @ (x - last)) <= allowed).all())
        return Goal(reference, setpoints, np.concatenate((stated, theta)), self._at_rest @ phi, met)

    def _within_reach(self, phi: Array) -> Array:
        beyond = np.abs(phi - self._home).max(initial=0) / _FARTHEST
        return self._home + (phi - self._home) / beyond if beyond > 1 else phi

    def _admissible(self, terminal: Terminal, asked: Array, until: float | None) -> Array:
        """Cut off one inadmissible φ after another, until half of the spare room is left."""
        phi, wanted = asked, self._within_reach(asked)
        # A cut is (spare room, a row on (1, φ)).
        cuts, share, unfinished = np.zeros((0, 2 + len(phi))), 1.0, self._unfinished
        if unfinished is not None and (unfinished[0] == asked).all():
            cuts = unfinished[1]
        self._unfinished = None
        for _ in range(_ROUNDS):
            if len(cuts):
                phi, share = self._nearest_within(cuts, wanted)
            point = np.concatenate(((1.0,), phi))
            sizes = terminal.conditions.size_slopes(self._to_point @ point) @ self._to_point
            rows = self._rows - self._reach @ sizes
            slack = rows @ point - share * self._spare
            if (slack >= -share * self._spare / 2 - 1e-9).all():
                break
            cuts = np.vstack((cuts, np.column_stack((self._spare, rows))[slack < 0]))
            if is_past(until):
                self._unfinished = asked, cuts
                raise TimeoutError
        return phi

    def _nearest_within(self, cuts: Array, wanted: Array) -> tuple[Array, float]:
        """Return the nearest φ that meets the cuts, and the share of the spare room that it has.

        The weighted part is given up only if no move of the other directions will do.
        """
        nearest, spare, slopes = self._nearest, cuts[:, 0], cuts[:, 2:]
        weighted = nearest.weighted / nearest.lengths * nearest.lengths.max(initial=0)
        cheap = nearest.left_open * max(np.abs(weighted).max(initial=0), 1.0) / _TIE_BREAK
        for share in _SPARE_SHARES:
            slack = cuts[:, 1] + slopes @ wanted - share * spare
            for moves in (nearest.left_open, np.hstack((weighted, cheap))):
                step = qp.least_norm(-slopes @ moves, slack).x if moves.size else None
                if step is not None:
                    return wanted + moves @ step, share
        return self._home, 0.0
