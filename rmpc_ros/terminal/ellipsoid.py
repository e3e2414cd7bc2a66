"""The ellipsoid as a terminal set, and its check, which takes nothing on trust."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.bounds import Spread
from rmpc_ros.prediction.channels import Groups
from rmpc_ros.prediction.equilibria import imbalance
from rmpc_ros.prediction.multipliers import Multipliers
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.drift import spread_over
from rmpc_ros.sdp import is_positive_definite
from rmpc_ros.terminal.family import Conditions, Terminal, without_drift
from rmpc_ros.terminal.steady import SteadyLimits, excitation

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Ellipsoid(Terminal):
    """A terminal law, and a family of ellipsoids that the state never leaves under it.

    The nominal plant rests at the state Ex θ under the input Eu θ, for any vector θ. With the error
    e = x − Ex θ, the law and the ellipsoid of radius α are

        u = Eu θ + K e    and    ‖L e‖ ≤ α.

    For every Δ and w, the law keeps the state in that ellipsoid and keeps every limit, provided

        ‖floor · (1, θ)‖ ≤ α    and    α · reach ≤ rows · (1, θ).

    Attributes:
        Ex, Eu: Their columns span the equilibria.
        K: The law's gain.
        L: The ellipsoid's shape.
        floor: It gives the least radius that withstands the disturbance and the uncertainty at θ.
        rows: The slack of each limit at the equilibrium, as a matrix on (1, θ).
        reach: How much of each slack an ellipsoid of radius 1 uses up.
        names: The limit behind each row.
        contraction, multipliers: The certificate that the law contracts: see `checked_ellipsoid`.
        distant: Marks the rows of limits that are far out of the way.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import load_table
        >>> from rmpc_ros.examples import example_table
        >>> terminal = load_table(example_table("mass_spring")).terminal
        >>> at_rest, too_fast = np.zeros(4), np.array([0, 0, 50.0, 0])
        >>> terminal.holding(at_rest) is not None, terminal.holding(too_fast) is not None
        (True, False)
    """

    Ex: Array
    Eu: Array
    K: Array
    L: Array
    floor: Array
    rows: Array
    reach: Array
    names: tuple[str, ...]
    contraction: float
    multipliers: Array
    distant: Mask | None = None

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
        """The states that L ignores."""
        return np.asarray(~self.L.any(axis=0))

    def checked_for(self, problem: Problem) -> Ellipsoid | None:
        """Return this set as the check finds it for a core `problem`, or None if it fails."""
        rest, kept = without_drift(problem, self.drifting), ~self.drifting
        if rest is None:
            return None
        Ex, K, L = self.Ex[kept], self.K[:, kept], self.L[kept][:, kept]
        found = checked_ellipsoid(
            rest, Ex, self.Eu, K, L, self.floor, self.contraction, self.multipliers
        )
        return found and found.among(kept)

    def among(self, kept: Mask) -> Ellipsoid:
        """Return this set for a plant that has further states, which drift, beside the `kept`."""
        Ex = spread_over(self.Ex.T, kept).T
        L = spread_over(spread_over(self.L.T, kept).T, kept)
        return replace(self, Ex=Ex, K=spread_over(self.K, kept), L=L)

    def radius(self, x: Array, theta: Array) -> float:
        """Return the least α whose ellipsoid about `theta` is invariant and holds the state x."""
        least = np.linalg.norm(self.floor @ np.r_[1.0, theta])
        return float(max(least, np.linalg.norm(self.L @ (x - self.Ex @ theta))))


TerminalSet = Ellipsoid  # its public name


class _UnitLoop(NamedTuple):
    """The closed loop in coordinates where the ellipsoid is a ball.

    With ε = L e and the excitation ξ = floor · (1, θ), it reads

        ε⁺ = A ε + Bp p,    q = Ce ε + Cxi ξ.
    """

    to_error: Array  # L⁻¹
    A: Array
    Bp: Array
    Ce: Array
    Cxi: Array
    conditioning: float  # of L, which magnifies the rounding of the others


def checked_ellipsoid(
    problem: Problem,
    Ex: Array,
    Eu: Array,
    K: Array,
    L: Array,
    floor: Array,
    contraction: float,
    multipliers: Array,
) -> Ellipsoid | None:
    """Check a law and its ellipsoid, and work out the rows of the limits. None if the check fails.

    With the contraction λ, the multipliers must prove for every Δ and w that

        ‖L e⁺‖² ≤ λ ‖L e‖² + (1 − λ) ‖ξ‖²,    ξ = floor · (1, θ).

    Then ‖L e‖ ≤ α implies ‖L e⁺‖ ≤ α, for any radius α ≥ ‖ξ‖.
    """
    stage = Stage(problem)

    # 1. The centres must be equilibria, and λ a contraction.
    if not (0 < contraction < 1 and imbalance(stage, Ex, Eu) < _ROUNDING):
        return None

    # 2. ξ must hold all that excites the uncertainty at an equilibrium, so that q = Cxi ξ there.
    q_at_rest = excitation(stage, Ex, Eu)
    Cxi = q_at_rest @ np.linalg.pinv(floor) if floor.size else np.zeros((len(q_at_rest), 0))
    if not np.abs(Cxi @ floor - q_at_rest).max(initial=0) < _ROUNDING:
        return None

    # 3. The law must contract for every Δ and w.
    loop = _unit_loop(stage, K, L, Cxi)
    if not _contracts(loop, contraction, Multipliers(stage.blocks), multipliers):
        return None

    # 4. Each limit has a slack at the equilibrium, of which the ellipsoid uses up some.
    limits = SteadyLimits(problem, stage)
    rows, reach = limits.at_equilibria(Ex, Eu), _reach(loop, K, limits, Spread(stage.blocks))
    return Ellipsoid(
        Ex, Eu, K, L, floor, rows, reach, limits.names, contraction, multipliers, limits.distant
    )


def _unit_loop(stage: Stage, K: Array, L: Array, Cxi: Array) -> _UnitLoop:
    in_typical_sizes = L * stage.scales.x  # so that the states' units do not spoil the inverse
    to_error = stage.scales.x[:, None] * np.linalg.inv(in_typical_sizes)
    return _UnitLoop(
        to_error=to_error,
        A=L @ (stage.A + stage.B @ K) @ to_error,
        Bp=L @ stage.Bp,
        Ce=(stage.Cq + stage.Dqu @ K) @ to_error,
        Cxi=Cxi,
        conditioning=np.linalg.cond(in_typical_sizes),
    )


def _contracts(
    loop: _UnitLoop, contraction: float, structure: Multipliers, multipliers: Array
) -> bool:
    """Return whether Lemma 1 proves the contraction. It does if S ≻ 0 and

        [[I − Bp S Bpᵀ, Bp Gᵀ], [∗, R]] − M Mᵀ ≻ 0,

    where M maps (√λ ε, √(1 − λ) ξ) to (A ε, q).
    """
    S = structure.S(multipliers)
    if len(S) and not is_positive_definite(S):
        return False

    n, excitations = len(loop.A), loop.Cxi.shape[1]
    M = np.block([[loop.A, np.zeros((n, excitations))], [loop.Ce, loop.Cxi]])
    M /= np.sqrt(np.repeat([contraction, 1 - contraction], [n, excitations]))

    F = block_diag(np.eye(n), structure.R(multipliers)) if len(S) else np.eye(n)
    magnitude = F.diagonal() * (1 + structure.repeats) * loop.conditioning
    F[:n, n:] = loop.Bp @ structure.Gt(multipliers)
    F[n:, :n] = F[:n, n:].T
    F[:n, :n] -= loop.Bp @ S @ loop.Bp.T
    return is_positive_definite(F - M @ M.T, magnitude)


def _reach(loop: _UnitLoop, K: Array, limits: SteadyLimits, spread: Spread) -> Array:
    """Bound how far each limit's signal moves from its value at rest, while ‖ε‖ and ‖ξ‖ are ≤ 1."""
    by_the_error = np.linalg.norm((limits.C + limits.Du @ K) @ loop.to_error, axis=1)
    largest_q = np.linalg.norm(loop.Ce, axis=1) + np.linalg.norm(loop.Cxi, axis=1)
    _, gains_on_q = spread.split(limits.Dp, largest_q)
    return by_the_error + gains_on_q @ largest_q  # type: ignore[no-any-return]
