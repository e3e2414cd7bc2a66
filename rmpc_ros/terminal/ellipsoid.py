"""The ellipsoid as a terminal set, and its check, which takes nothing on trust."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.bounds import Spread
from rmpc_ros.prediction.channels import Groups
from rmpc_ros.prediction.multipliers import Multipliers
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.drift import spread_over
from rmpc_ros.problem.model import Problem
from rmpc_ros.sdp import is_positive_definite
from rmpc_ros.terminal.family import Conditions, Terminal, without_drift
from rmpc_ros.terminal.steady import SteadyLimits, excitation

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Ellipsoid(Terminal):
    """A family of ellipsoids ‖L (x − Ex θ)‖ ≤ α about the equilibria (Ex θ, Eu θ).

    Under the law u = Eu θ + K (x − Ex θ), a member is robustly invariant if
    α ≥ ‖floor · (1, θ)‖, and it keeps every limit if rows · (1, θ) ≥ α · reach.
    """

    Ex: Array
    Eu: Array
    K: Array
    L: Array
    floor: Array
    rows: Array
    reach: Array
    names: tuple[str, ...]  # of the limit behind each row
    contraction: float  # λ and the multipliers are the certificate of invariance
    multipliers: Array
    distant: Mask | None = None  # the rows of limits that are far out of the way

    @cached_property
    def conditions(self) -> Conditions:
        """The one size is α, the larger of the gauges ‖floor · (1, θ)‖ and ‖L (x − Ex θ)‖."""
        n = len(self.L)
        lengths = [length for length in (len(self.floor), n) if length]
        return Conditions(
            np.pad(self.rows, ((0, 0), (0, n))),
            self.reach[:, None],
            self.names,
            np.zeros(len(self.rows), bool) if self.distant is None else self.distant,
            block_diag(self.floor, self.L),
            Groups(lengths),
            Groups([len(lengths)]),
        )

    @cached_property
    def projection(self) -> Array:
        """It gives the θ that minimises ‖L (x − Ex θ)‖."""
        return np.linalg.pinv(self.L @ self.Ex) @ self.L  # type: ignore[no-any-return]

    @property
    def drifting(self) -> Mask:
        return np.asarray(~self.L.any(axis=0))

    def checked_for(self, problem: Problem) -> Ellipsoid | None:
        rest, kept = without_drift(problem, self.drifting), ~self.drifting
        if rest is None:
            return None
        law, L = (self.Ex[kept], self.Eu, self.K[:, kept]), self.L[kept][:, kept]
        found = complete(rest, *law, L, self.floor, self.contraction, self.multipliers)
        return found and found.among(kept)

    def among(self, kept: Mask) -> Ellipsoid:
        """Return this set for a plant that has further states, which drift, beside the `kept`."""
        Ex, L = spread_over(self.Ex.T, kept).T, spread_over(spread_over(self.L.T, kept).T, kept)
        return replace(self, Ex=Ex, K=spread_over(self.K, kept), L=L)

    def radius(self, x: Array, theta: Array) -> float:
        """Return the least α whose member about θ is invariant and holds x."""
        least = np.linalg.norm(self.floor @ np.r_[1.0, theta])
        return float(max(least, np.linalg.norm(self.L @ (x - self.Ex @ theta))))


TerminalSet = Ellipsoid  # its public name


def complete(
    problem: Problem,
    Ex: Array,
    Eu: Array,
    K: Array,
    L: Array,
    floor: Array,
    contraction: float,
    multipliers: Array,
) -> Ellipsoid | None:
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

    # e = shape · (a vector of length at most α)
    shape = stage.scales.x[:, None] * np.linalg.inv(L * stage.scales.x)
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
    certificate = contraction, multipliers
    return Ellipsoid(Ex, Eu, K, L, floor, rows, reach, limits.names, *certificate, limits.distant)
