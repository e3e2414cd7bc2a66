"""The terminal cost of the LMI form. It shapes the response, and has no part in the guarantee.

It is taken on the nominal plant, since the worst case over Δ is so much larger that the controller
hardly dares to move.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Channels
from rmpc_ros.prediction.cost import cost_signals
from rmpc_ros.prediction.equilibria import left_to_drift
from rmpc_ros.prediction.scaling import pinned
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Cost, Problem, ProblemError
from rmpc_ros.problem.drift import restricted
from rmpc_ros.sdp import is_positive_definite
from rmpc_ros.terminal.ellipsoid import Ellipsoid
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.impulse import impulse_of, loop_gain
from rmpc_ros.terminal.outlook import outlook_of
from rmpc_ros.terminal.steady import SteadyLimits

_WIDEST_LOOP_GAIN = 1.0

# With these two, the best θ leaves about one cost-to-go along the equilibria and four across
# them. A larger offset weight drives θ ahead of the plant, where the limits shrink its set.
_EMPHASIS = 4.0
_OFFSET_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class TerminalCost:
    """(x_N − Ex θ)ᵀ P (x_N − Ex θ) + (θ − θ*)ᵀ T (θ − θ*), where θ* is the target."""

    P: Array
    T: Array
    about_target: bool = False  # P weighs x_N − x* instead


def terminal_cost_for(
    problem: Problem, stage: Stage, terminal: Terminal, cost: Cost
) -> TerminalCost:
    """Return the cost-to-go of the best linear law for the user's weights, if that law is robust.

    Where the uncertainty is so wide that it may not be, the terminal law's cost-to-go is the truer.
    """
    running, final = cost_signals(stage, cost)
    outlook = outlook_of(stage, Channels(stage), running, final, for_all_time=True)
    P = outlook.added + final.C.T @ final.C
    if (left_to_drift(stage, cost) != terminal.drifting).any():
        # The terminal set's equilibria are not those of the cost, so θ can have no part in it.
        return TerminalCost(P, np.zeros((terminal.Ex.shape[1],) * 2), about_target=True)
    if outlook.law is not None and _is_robust(problem, terminal, outlook.law):
        return TerminalCost(P, terminal.Ex.T @ P @ terminal.Ex)
    return compute_terminal_cost(stage, terminal, cost)


def _is_robust(problem: Problem, terminal: Terminal, law: Array) -> bool:
    problem = restricted(pinned(problem), ~terminal.drifting)
    stage = Stage(problem)
    limits, law = SteadyLimits(problem, stage), law[:, ~terminal.drifting]
    impulse = impulse_of(stage, Channels(stage), limits, law, 1e-2)
    return impulse is not None and loop_gain(impulse) < _WIDEST_LOOP_GAIN


def compute_terminal_cost(stage: Stage, terminal: Terminal, cost: Cost) -> TerminalCost:
    """Return the terminal law's cost-to-go: P with (A + BK)ᵀ P (A + BK) + Q + KᵀRK ≺ P, and T."""
    K, kept, sizes = terminal.K, ~terminal.drifting, stage.scales.x
    L = (terminal.L if isinstance(terminal, Ellipsoid) else np.diag(1 / sizes))[kept]
    shape = np.zeros(L.T.shape)
    shape[kept] = sizes[kept, None] * np.linalg.inv(L[:, kept] * sizes[kept])
    A = L @ (stage.A + stage.B @ K) @ shape  # in coordinates of order one
    weight = shape.T @ (cost.Q + K.T @ cost.R @ K) @ shape
    floor = 1e-6 * (np.linalg.norm(weight, 2) or 1.0) * np.eye(len(A))
    P = _EMPHASIS * solve_discrete_lyapunov(A.T, weight + floor)
    P = (P + P.T) / 2
    if not is_positive_definite(P - A.T @ P @ A - weight):
        raise ProblemError("no terminal cost passes the check: rescale Q and R", key="cost")
    P = L.T @ P @ L
    return TerminalCost(P, _OFFSET_SHARE * terminal.Ex.T @ P @ terminal.Ex)
