"""The terminal ingredients as the online problem uses them. `offline.terminal` computes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array

# A plan leaves this share of room around its terminal set, so rounding cannot spoil the hand-over.
HANDOVER_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class TerminalSet:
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

    def law(self, x: Array, theta: Array) -> Array:
        """Return the terminal law's input."""
        return self.Eu @ theta + self.K @ (x - self.Ex @ theta)

    def radius(self, x: Array, theta: Array) -> float:
        """Return the least α whose member about θ is invariant and holds x."""
        least = np.linalg.norm(self.floor @ np.r_[1.0, theta])
        return float(max(least, np.linalg.norm(self.L @ (x - self.Ex @ theta))))

    def slack(self, x: Array, theta: Array) -> Array:
        """Return each limit's scaled slack over that member. With none negative, it is safe."""
        return self.rows @ np.r_[1.0, theta] - self.radius(x, theta) * self.reach

    def nearest(self, x: Array) -> Array:
        """Return the θ that minimises ‖L (x − Ex θ)‖."""
        return np.linalg.lstsq(self.L @ self.Ex, self.L @ x, rcond=None)[0].astype(np.float64)


@dataclass(frozen=True, eq=False)
class TerminalCost:
    """(x_N − Ex θ)ᵀ P (x_N − Ex θ) + (θ − θ*)ᵀ T (θ − θ*), where θ* is the target."""

    P: Array
    T: Array
