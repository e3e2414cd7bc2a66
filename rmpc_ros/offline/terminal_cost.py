"""The terminal cost: what the terminal law costs from the end of the horizon on.

It shapes the response and has no part in the guarantee. It is taken on the nominal plant, since
the worst case over Δ is so much larger that the controller hardly dares to move.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from rmpc_ros.lmi.stage import Stage
from rmpc_ros.lmi.terminal import TerminalCost, TerminalSet
from rmpc_ros.problem import Cost, ProblemError
from rmpc_ros.sdp import is_positive_definite

# With these two, the best θ leaves about one cost-to-go along the equilibria and four across
# them. A larger offset weight drives θ ahead of the plant, where the limits shrink its set.
_EMPHASIS = 4.0
_OFFSET_SHARE = 0.3


def compute_terminal_cost(stage: Stage, terminal: TerminalSet, cost: Cost) -> TerminalCost:
    """Return P with (A + BK)ᵀ P (A + BK) + Q + KᵀRK ≺ P, and the weight T on θ − θ*."""
    shape, L, K = np.linalg.inv(terminal.L), terminal.L, terminal.K
    A = L @ (stage.A + stage.B @ K) @ shape  # in these coordinates, ‖A‖ < 1
    weight = shape.T @ (cost.Q + K.T @ cost.R @ K) @ shape
    floor = 1e-6 * (np.linalg.norm(weight, 2) or 1.0) * np.eye(len(A))
    P = _EMPHASIS * solve_discrete_lyapunov(A.T, weight + floor)
    P = (P + P.T) / 2
    if not is_positive_definite(P - A.T @ P @ A - weight):
        raise ProblemError("no terminal cost passes the check: rescale Q and R", key="cost")
    P = L.T @ P @ L
    return TerminalCost(P, _OFFSET_SHARE * terminal.Ex.T @ P @ terminal.Ex)
