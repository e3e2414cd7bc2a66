"""A candidate policy, with the multipliers that are meant to prove it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Instance, Start

# Names a condition: a row by its number, or "group", "cost", "terminal" or "floor".
Key = int | str


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost condition at one step: the cost is below offset + unit · γ²."""

    instance: Instance
    offset: float
    unit: float
    tolerance: float  # on γ², tighter when the inputs can change only a small share of the cost
    left_out: Array  # of q


@dataclass(frozen=True, eq=False)
class Plan:
    """A decision d and a feedback gain K. `stacked` says what the entries of d are.

    Over a cell, the start state is centre + spread · ξ and the decision is d + d_slopes · ξ.
    """

    start: Start
    d: Array
    d_slopes: Array  # it has no columns if the start is a single state
    gain: Array
    multipliers: dict[Key, Array]  # the own variables of each condition that has an LMI
    objective: Objective | None = None  # None if the solve minimised β and not the cost
    gamma_squared: float = 0.0  # the bound on the cost, in the objective's units

    @property
    def beta(self) -> float:
        """The factor by which the limits were widened about their centres. At most 1 keeps them."""
        return float(1 + self.d[-1])

    @property
    def point(self) -> Array:
        """(1, x₀, d)."""
        return np.concatenate(((1.0,), self.start.centre, self.d))

    @property
    def cost_bound(self) -> float | None:
        """The bound on the cost in the user's units, if the cost was part of the solve."""
        if self.objective is None:
            return None
        return float(self.objective.offset + self.objective.unit * self.gamma_squared) * (1 + 1e-9)

    @property
    def rows(self) -> list[int]:
        """The rows that have an LMI of their own."""
        return [key for key in self.multipliers if isinstance(key, int)]
