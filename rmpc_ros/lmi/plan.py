"""A candidate policy, with the multipliers that are meant to prove it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import Objective

# Names a condition: a row by its number, or "group", "cost", "terminal" or "floor".
Key = int | str


@dataclass(frozen=True, eq=False)
class Plan:
    """The decision d + law · ξ at the start state centre + spread · ξ, and the gain K."""

    start: Start
    d: Array
    law: Array
    gain: Array
    values: dict[Key, Array]  # each condition's own variables
    objective: Objective | None = None
    level: float = 0.0  # γ², in the objective's units

    @property
    def beta(self) -> float:
        """The factor by which the limits were widened about their centres."""
        return float(1 + self.d[-1])

    @property
    def point(self) -> Array:
        """(1, x₀, d)."""
        return np.concatenate(((1.0,), self.start.centre, self.d))

    @property
    def cost_bound(self) -> float | None:
        """γ² in the user's units, if the cost was part of the solve."""
        if self.objective is None:
            return None
        return float(self.objective.offset + self.objective.unit * self.level) * (1 + 1e-9)

    @property
    def rows(self) -> list[int]:
        """The rows that have an LMI of their own."""
        return [key for key in self.values if isinstance(key, int)]
