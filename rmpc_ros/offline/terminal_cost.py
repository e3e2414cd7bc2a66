"""The terminal cost: what the terminal law costs from the end of the horizon on."""

from __future__ import annotations

import os
import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array
from rmpc_ros.lmi.multipliers import Multipliers
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.lmi.terminal import TerminalCost, TerminalSet
from rmpc_ros.offline.terminal import add_product, symmetric_variables
from rmpc_ros.problem import Cost


def compute_terminal_cost(stage: Stage, terminal: TerminalSet, cost: Cost) -> TerminalCost:
    """Return P with ‖e⁺‖²_P + ‖e‖²_Q + ‖K e‖²_R ≤ ‖e‖²_P for every Δ, and the offset weight T."""
    structure, n = Multipliers(stage.blocks), len(stage.A)
    shape, L, K = np.linalg.inv(terminal.L), terminal.L, terminal.K
    weight = shape.T @ (cost.Q + K.T @ cost.R @ K) @ shape
    size = np.linalg.norm(weight, 2) / (1 - terminal.contraction) or 1.0
    following = L @ np.hstack(((stage.A + stage.B @ K) @ shape, stage.Bp))  # (e, p) to e⁺
    q = np.pad((stage.Cq + stage.Dqu @ K) @ shape, ((0, 0), (0, structure.p)))

    # diag(P − weight, S) − followingᵀ P following − qᵀ R q + H(Gᵀ q) ≻ 0
    rows, numbers, terms = n + structure.p, symmetric_variables(n), sdp.TermList()
    add_product(terms, numbers, 0, 0, 0.5)
    add_product(terms, numbers, rows, rows, -0.5)
    own = structure.new_variables(terms)
    structure.add_S(terms, own, n, n, 0.5)
    structure.add_R(terms, own, rows + n, -1.0)
    structure.add_G(terms, own, n, rows + n)
    constant = -np.pad(weight / size, (0, structure.p))
    objective = np.zeros(numbers.max() + 1)
    objective[numbers.diagonal()] = 1 / n
    lmi = sdp.LMI(constant, np.vstack((following, q)), terms.finish())
    solution = sdp.get_solver("builtin")(sdp.Program(objective, [lmi]), tolerance=1e-3)

    # The set's own certificate proves that the identity will do, so that is the fallback.
    P = np.eye(n)
    if solution.shared is not None:
        candidate = solution.shared[numbers]
        if _decreases(structure, candidate, weight / size, following, q, solution.own[0]):
            P = candidate
    P = size * L.T @ P @ L
    if os.environ.get("NOM"):
        from scipy.linalg import solve_discrete_lyapunov
        P = solve_discrete_lyapunov((stage.A + stage.B @ K).T, cost.Q + K.T @ cost.R @ K)
    P = P * float(os.environ.get("PW", 1))
    return TerminalCost(P, float(os.environ.get("TW", 10)) * terminal.Ex.T @ P @ terminal.Ex)


def _decreases(
    structure: Multipliers, P: Array, weight: Array, following: Array, q: Array, values: Array
) -> bool:
    """Check the inequality at the final numbers."""
    n = len(P)
    F = np.zeros((n + structure.p, n + structure.p))
    F[n:] = structure.Gt(values) @ q
    F += F.T
    F[:n, :n] += P
    F[n:, n:] += structure.S(values)
    magnitude = 4 * np.abs(F.diagonal())
    F[:n, :n] -= weight
    F -= following.T @ P @ following + q.T @ structure.R(values) @ q
    return sdp.is_positive_definite(P) and sdp.is_positive_definite(F, magnitude)
