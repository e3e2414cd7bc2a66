"""The check behind `certified`: Lemma 1 at the final numbers, with no help from any solver.

It forms the paper's nonlinear inequality (Theorems 1 and 4) as a dense matrix. It uses neither
the term lists nor a linearisation, so a fault in those cannot certify a plan.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Instance
from rmpc_ros.sdp import is_positive_definite


def holds(
    instance: Instance,
    point: Array,
    KV: Array,
    values: Array,
    level: float,
    slopes: Array | None = None,
) -> bool:
    """Return True only if the condition holds for every admissible Δ.

    `values` are the multipliers, then a group's μ and M, then a cell's D₀. `level` is γ² or the
    radius. For a cell, `slopes` is the derivative of `point` along each axis ξ (Theorem 6).
    """
    c = instance.condition
    multipliers, head = c.multipliers, c.head
    column, Pt = instance.column(point), c.closed_loop(KV)

    # F = E R Eᵀ + H(P Gᵀ Eᵀ) − P S Pᵀ, with `diagonal` still to be added.
    diagonal = np.zeros(c.size)
    if multipliers.diagonal:
        S, diagonal[head:] = multipliers.diagonals(values)
        if not min(S.tolist(), default=1) > 0:
            return False
        F = (Pt.T * -S).dot(Pt)
        magnitude = 1e-3 - F.diagonal()
    else:
        S = multipliers.S(values)
        if not is_positive_definite(S):
            return False
        F = np.zeros((c.size, c.size))
        F[:, head:] = Pt.T @ multipliers.Gt(values)
        F += F.T - Pt.T @ S @ Pt
        R = multipliers.R(values)
        F[head:, head:] += R
        magnitude = 1e-3 + multipliers.repeats * (S.diagonal() @ Pt**2)  # bounds |P| |S| |P|ᵀ
        magnitude[head:] += R.diagonal()

    if c.kind == "group":
        mu, M = values[multipliers.count], values[multipliers.count + 1 :][: head - 1]
        column[1:head] -= M + mu
        diagonal[0], diagonal[1:head] = 2 * mu, 2 * M
    elif c.kind == "cost":
        diagonal[0], diagonal[1:head] = level, 1.0
    elif c.kind == "ball":
        diagonal[:head] = level
    F[0] += column
    F[:, 0] += column
    F.ravel()[:: c.size + 1] += diagonal
    magnitude += np.abs(diagonal)
    magnitude[0] += 1 + abs(column[0])

    if slopes is not None:
        D, side = values[-slopes.shape[1] :], c.W @ slopes / instance.scale
        F[0, 0] -= D.sum()
        F, magnitude = np.block([[F, side], [side.T, np.diag(D)]]), np.r_[magnitude, np.abs(D)]
    return is_positive_definite(F, magnitude)
