"""From a reference to what the cost tracks."""

from __future__ import annotations

import numpy as np

from rmpc_ros import qp
from rmpc_ros.arrays import Array
from rmpc_ros.prediction.cost import root
from rmpc_ros.prediction.plan import Goal
from rmpc_ros.prediction.scaling import Scales
from rmpc_ros.problem.model import Problem
from rmpc_ros.terminal.family import HANDOVER_MARGIN, Terminal

_SPARE_SIZE = 2e-3  # a target leaves room for a terminal set this much larger than the least
_SPARE_SLACK = 1e-4  # and this share of each limit, where the set's rows depend on the state
_TIE_BREAK = 1e-3  # the weight of what Q leaves open, beside Q's least
_FARTHEST = 1e4  # typical sizes; further away than this, only a reference's direction counts
_ROUNDS = 50


class Targets:
    """Finds the admissible equilibrium that is nearest to a reference, in the norm of Q.

    Among those that are equally near, it takes the nearest in units of the typical sizes.
    """

    def __init__(
        self, problem: Problem, scales: Scales, terminal: Terminal | None, Q: Array
    ) -> None:
        self._terminal, self._scales, self._inputs = terminal, scales, len(problem.inputs)
        self._shown = np.arange(len(Q)) < len(Q) - problem.hidden_states
        self._weighted = (Q.diagonal() > 0) if Q.any() else self._shown
        if terminal is None:
            return
        # Split θ into the directions that Q sees, and those that it leaves open.
        weight = root(Q) / (np.linalg.norm(root(Q) * scales.x) or 1.0)
        seen = weight @ terminal.Ex
        _, singular, directions = np.linalg.svd(np.vstack((seen, np.zeros(seen.shape[1]))))
        singular = singular[singular > 1e-10]
        left_open = directions[len(singular) :].T
        tie_break = np.diag(1 / scales.x)[self._shown]
        by_weight = np.linalg.pinv(seen, 1e-10 / singular.max(initial=1e-10)) @ weight
        remaining = tie_break @ (np.eye(len(Q)) - terminal.Ex @ by_weight)
        ties = tie_break @ terminal.Ex @ left_open
        self._unconstrained = by_weight + left_open @ np.linalg.pinv(ties, 1e-12) @ remaining

        # θ = the unconstrained one + whitening · step, where ‖step‖ is the distance to minimise.
        lengths = np.full(len(directions), _TIE_BREAK * singular.min(initial=1.0))
        lengths[: len(singular)] = singular
        self._whitening = directions.T / lengths * lengths.max(initial=0)

        conditions, centres = terminal.conditions, len(directions)
        self._reach = conditions.reach * (1 + 2 * HANDOVER_MARGIN)
        self._rows = conditions.rows[:, : 1 + centres].copy()
        on_state = np.abs(conditions.rows[:, 1 + centres :]) @ scales.x
        self._spare = _SPARE_SIZE * self._reach.sum(axis=1) + _SPARE_SLACK * np.minimum(on_state, 1)
        room = np.abs(self._rows[:, 0])
        self._spare = np.where(on_state > 0, np.minimum(self._spare, room / 2), self._spare)

    def goal(self, reference: Array) -> Goal:
        """With a terminal set, track the nearest admissible equilibrium and its steady input."""
        terminal, last = self._terminal, reference[-1]
        stated = np.concatenate((reference.ravel(), np.zeros(self._inputs)))
        if terminal is None:
            return Goal(reference, stated, stated)
        theta = self._nearest(terminal, last)
        x = terminal.Ex @ theta
        settled = (reference == last).all(axis=1, keepdims=True) | ~self._shown
        states = np.where(settled, x, reference).ravel()
        setpoints = np.concatenate((states, terminal.Eu @ theta, theta))
        reached = np.abs(x - last) <= 1e-6 * (self._scales.x + np.abs(last))
        admissible = bool(reached[self._weighted].all())
        return Goal(reference, setpoints, np.concatenate((stated, theta)), x, admissible)

    def _nearest(self, terminal: Terminal, reference: Array) -> Array:
        """Cut off one inadmissible θ after another, until half of the spare room is left."""
        wanted = self._unconstrained @ reference
        wanted = wanted / max(1.0, np.abs(wanted).max(initial=0) / _FARTHEST)
        theta, cuts = wanted, np.zeros((0, 1 + len(wanted)))
        for _ in range(_ROUNDS):
            point = terminal.point(terminal.Ex @ theta, theta)
            sizes = terminal.conditions.size_slopes(point)[:, : 1 + len(theta)]
            rows = self._rows - self._reach @ sizes
            rows[:, 0] -= self._spare
            slack = rows @ point[: 1 + len(theta)]
            if (slack >= -self._spare / 2).all():
                break
            cuts = np.vstack((cuts, rows[slack < 0]))
            slopes = cuts[:, 1:]
            step = qp.least_norm(-slopes @ self._whitening, cuts[:, 0] + slopes @ wanted).x
            if step is None:
                return np.zeros(len(theta))
            theta = wanted + self._whitening @ step
        return theta
