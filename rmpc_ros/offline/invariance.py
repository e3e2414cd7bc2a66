"""The check of the terminal ingredients. It takes nothing on trust from their synthesis."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.bounds import Spread
from rmpc_ros.lmi.multipliers import Multipliers
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.lmi.terminal import TerminalSet
from rmpc_ros.problem.core import soft_names
from rmpc_ros.problem.model import Problem
from rmpc_ros.sdp import is_positive_definite

_ROUNDING = 1e-11


class SteadyLimits:
    """The limits that the terminal law must keep, as scaled rows C x + Du u + Dp p ≤ bound.

    A bound that varies along the horizon counts at its tightest. Soft limits do not count.
    """

    def __init__(self, problem: Problem, stage: Stage) -> None:
        tightest: dict[tuple[float, ...], tuple[float, float, str]] = {}
        soft = soft_names(problem)
        for limits in (problem.limits, problem.final_limits):
            rows = np.hstack((limits.C, limits.Du, stage.fold(limits.Dp, limits.Dw)))
            scale = stage.scales.of_rows(limits).min(axis=0, initial=np.inf)
            for i, name in enumerate(limits.names):
                for side, sign, bounds in (("max", 1, limits.upper), ("min", -1, limits.lower)):
                    key, entry = (
                        tuple(sign * rows[i]),
                        ((sign * bounds[:, i]).min(), scale[i], f"{name}.{side}"),
                    )
                    if name not in soft and entry[0] < tightest.get(key, (np.inf,))[0]:
                        tightest[key] = entry
        n, m = stage.B.shape
        scale = np.array([entry[1] for entry in tightest.values()])
        rows = np.array(list(tightest)).reshape(len(scale), n + m + stage.Bp.shape[1])
        self.C, self.Du, self.Dp = np.split(rows / scale[:, None], [n, n + m], axis=1)
        self.bound = np.array([entry[0] for entry in tightest.values()]) / scale
        self.names = tuple(entry[2] for entry in tightest.values())

    def at_equilibria(self, Ex: Array, Eu: Array) -> Array:
        """Return the slacks as a matrix on (1, θ)."""
        return np.column_stack((self.bound, -(self.C @ Ex + self.Du @ Eu)))


def excitation(stage: Stage, Ex: Array, Eu: Array) -> Array:
    """Return q at an equilibrium, as a matrix on (1, θ). The largest disturbance counts."""
    return np.column_stack((stage.offset.max(axis=0), stage.Cq @ Ex + stage.Dqu @ Eu))


def complete(
    problem: Problem,
    Ex: Array,
    Eu: Array,
    K: Array,
    L: Array,
    floor: Array,
    contraction: float,
    multipliers: Array,
) -> TerminalSet | None:
    """Check the certificate, and work out the limits' rows. Return None if it does not hold.

    With e = x − Ex θ and ξ = floor · (1, θ), Lemma 1 must prove for every Δ and w that
    ‖L e⁺‖² ≤ λ ‖L e‖² + (1 − λ) ‖ξ‖². Then ‖L e‖ ≤ α is invariant for any α ≥ ‖ξ‖.
    """
    stage = Stage(problem)
    structure, n = Multipliers(stage.blocks), len(L)
    drift = (stage.A @ Ex + stage.B @ Eu - Ex) / stage.scales.x[:, None]
    steady = excitation(stage, Ex, Eu)
    Cxi = steady @ np.linalg.pinv(floor) if floor.size else np.zeros((len(steady), 0))
    if not (
        0 < contraction < 1
        and np.abs(drift).max() < _ROUNDING
        and np.abs(Cxi @ floor - steady).max(initial=0) < _ROUNDING
    ):
        return None

    shape = np.linalg.inv(L)  # e = shape · (a vector of length at most α)
    Ce = (stage.Cq + stage.Dqu @ K) @ shape
    driven = np.block([[L @ (stage.A + stage.B @ K) @ shape, np.zeros((n, len(floor)))], [Ce, Cxi]])
    driven /= np.sqrt(np.repeat([contraction, 1 - contraction], [n, len(floor)]))
    S, Bp = structure.S(multipliers), L @ stage.Bp
    F = block_diag(np.eye(n), structure.R(multipliers)) if len(S) else np.eye(n)
    magnitude = F.diagonal() * (1 + structure.repeats)
    F[:n, n:] = Bp @ structure.Gt(multipliers)
    F[n:, :n] = F[:n, n:].T
    F[:n, :n] -= Bp @ S @ Bp.T
    if len(S) and not is_positive_definite(S):
        return None
    if not is_positive_definite(
        F - driven @ driven.T, magnitude * np.linalg.cond(L * stage.scales.x)
    ):
        return None

    limits = SteadyLimits(problem, stage)
    largest_q = np.linalg.norm(Ce, axis=1) + np.linalg.norm(Cxi, axis=1)
    reach = np.linalg.norm((limits.C + limits.Du @ K) @ shape, axis=1)
    reach += Spread(stage.blocks).split(limits.Dp, largest_q)[1] @ largest_q
    rows = limits.at_equilibria(Ex, Eu)
    return TerminalSet(Ex, Eu, K, L, floor, rows, reach, limits.names, contraction, multipliers)
