"""From a reference to what the cost tracks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array, Mask
from rmpc_ros.lmi.cost import root
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.lmi.terminal import HANDOVER_MARGIN, TerminalSet

_SPARE_RADIUS = 2e-3  # a target leaves room for a terminal set this much larger than the least


@dataclass(frozen=True, eq=False)
class Goal:
    """The setpoints (r₀ … r_N, u*, θ*) that the cost tracks, beside those that the user stated."""

    reference: Array
    setpoints: Array
    stated: Array
    equilibrium: Array | None = None
    admissible: bool = True


def goal_for(stacked: Stacked, Q: Array, reference: Array) -> Goal:
    """With a terminal set, track the nearest admissible equilibrium and its steady input."""
    terminal = stacked.terminal
    stated = np.r_[reference.ravel(), np.zeros(len(stacked.problem.inputs))]
    if terminal is None:
        return Goal(reference, stated, stated)
    last = reference[-1]
    shown = np.arange(len(last)) < len(last) - stacked.problem.hidden_states
    theta = _nearest(stacked.stage, terminal, Q, last, shown)
    x = terminal.Ex @ theta
    settled = (reference == last).all(axis=1, keepdims=True) | ~shown
    setpoints = np.r_[np.where(settled, x, reference).ravel(), terminal.Eu @ theta, theta]
    reached = np.abs(x - last) <= 1e-6 * (stacked.stage.scales.x + np.abs(last))
    admissible = bool(reached[shown].all())
    return Goal(reference, setpoints, np.r_[stated, theta], x, admissible)


def _nearest(stage: Stage, terminal: TerminalSet, Q: Array, reference: Array, shown: Mask) -> Array:
    """Minimise ‖Ex θ − reference‖_Q over the θ that have a terminal set within the limits.

    Ties go to the nearest scaled state among those `shown`, and then to the smallest input.
    """
    scales = stage.scales
    weight = root(Q) / (np.linalg.norm(root(Q) * scales.x) or 1.0)
    weight = np.vstack((weight, 1e-3 * np.diag(1 / scales.x)[shown]))
    reach = terminal.reach * (1 + 2 * HANDOVER_MARGIN)

    def fits(theta: Array) -> bool:
        radius = terminal.radius(terminal.Ex @ theta, theta) + _SPARE_RADIUS
        return bool((terminal.rows @ np.r_[1.0, theta] >= radius * reach).all())

    A, b = weight @ terminal.Ex, weight @ reference
    theta = np.linalg.lstsq(A, b, rcond=1e-12)[0]
    return theta if fits(theta) else _constrained(terminal, reach, A, b)


def _constrained(terminal: TerminalSet, reach: Array, A: Array, b: Array) -> Array:
    """Minimise s − 2 bᵀA θ with s ≥ ‖A θ‖², over (θ, α, s). No distant b enters an LMI."""
    count = A.shape[1]
    alpha, s = count, count + 1

    def cone(constant: Array, matrix: Array, variable: int, whole: bool) -> sdp.LMI:
        """[[variable, ∗], [constant + matrix θ, variable · I or I]]."""
        n, terms = 1 + len(matrix), sdp.TermList()
        diagonal = np.arange(n if whole else 1)
        terms.add(variable, diagonal, diagonal, 0.5)
        terms.add(np.arange(count), 0, 1 + np.arange(n - 1)[:, None], matrix)
        F = np.diag(np.r_[0.0, np.full(n - 1, float(not whole))])
        F[0, 1:] = F[1:, 0] = constant
        return sdp.LMI(F, np.zeros((0, n)), terms.finish())

    terms, rows = sdp.TermList(), np.arange(len(reach))[:, None]
    terms.add(np.arange(count + 1), rows, rows, np.column_stack((terminal.rows[:, 1:], -reach)) / 2)
    room = np.diag(terminal.rows[:, 0] - _SPARE_RADIUS * reach)
    lmis = [
        sdp.LMI(room, np.zeros((0, len(reach))), terms.finish()),
        cone(terminal.floor[:, 0], terminal.floor[:, 1:], alpha, whole=True),
        cone(np.zeros(len(A)), A, s, whole=False),
    ]
    pull = -2 * b @ A
    pull /= max(1.0, np.abs(pull).max() / 1e4)  # further away than this, only the direction counts
    objective = np.r_[pull, 0.0, 1.0] / max(1.0, np.abs(pull).max())
    solution = sdp.get_solver("builtin")(sdp.Program(objective, lmis), tolerance=1e-9)
    return np.zeros(count) if solution.shared is None else solution.shared[:count]
