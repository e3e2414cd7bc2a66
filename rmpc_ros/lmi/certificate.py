"""The check behind `certified`: Lemma 1 at the final numbers, with no help from any solver.

It forms the paper's nonlinear inequality (Theorems 1 and 4) as dense matrices. It uses neither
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
    multipliers, head, size = c.multipliers, c.head, c.size
    freedom = 0 if slopes is None else slopes.shape[1]
    F = np.zeros((size + freedom, size + freedom))
    F[0, :size] = instance.column(point)
    P = c.closed_loop(KV).T
    if not multipliers.diagonal:
        F[:size, head:size] += P @ multipliers.Gt(values)
    if slopes is not None:
        F[:size, size:] = c.W @ slopes / instance.scale
    diagonal = np.zeros(len(F))
    if c.kind == "group":
        mu, M = values[multipliers.count], values[multipliers.count + 1 :][: head - 1]
        F[0, 1:head] -= M + mu
        diagonal[0], diagonal[1:head] = 2 * mu, 2 * M
    elif c.kind == "cost":
        diagonal[0], diagonal[1:head] = level, 1.0
    elif c.kind == "ball":
        diagonal[:head] = level
    if freedom:
        diagonal[size:] = values[-freedom:]
        diagonal[0] -= values[-freedom:].sum()
    F += F.T
    F.flat[:: len(F) + 1] += diagonal
    F[head:size, head:size] += multipliers.R(values)
    magnitude = np.abs(F.diagonal())
    magnitude[0] += 1

    S = multipliers.S(values)
    if multipliers.diagonal:
        if not (values[: multipliers.count] > 0).all():
            return False
    elif not is_positive_definite(S):
        return False
    magnitude[:size] += multipliers.repeats * (P**2 @ S.diagonal())  # bounds |P| |S| |P|ᵀ
    F[:size, :size] -= P @ S @ P.T
    return is_positive_definite(F, magnitude)
