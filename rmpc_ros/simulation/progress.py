"""Whether a closed loop gets anywhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.equilibria import tracking_weight
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.prediction.step import SOLVED, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of

_NEAR = 0.05  # of its typical size, in each weighted direction
_NEARER = 0.01  # of the distance, or of a typical size if that is less
_AT_ALL = 1e-3
_PATIENCE = 20  # steps, and at least two horizons


class Progress:
    """Measures distances in the weighted part of the state."""

    def __init__(self, problem: Problem) -> None:
        core, n = core_of(problem), len(problem.states)
        sizes = scales_of(core).x
        self._weight = tracking_weight(core, sizes)[:, :n]
        self._near = _NEAR * np.abs(self._weight) @ sizes[:n]
        self.patience = max(_PATIENCE, 2 * problem.horizon)

    def _distances(self, states: Array, target: Array) -> Array:
        return np.linalg.norm((states - target) @ self._weight.T, axis=1)  # type: ignore[no-any-return]

    def is_near(self, x: Array, target: Array) -> bool:
        """Return whether x is so near the target that it need not move."""
        return bool((np.abs(self._weight @ (x - target)) <= self._near).all())

    def approaches(self, states: Array, target: Array, share: float = _NEARER) -> bool:
        """Return whether any later one of `states` is clearly nearer the target than the first."""
        distances = self._distances(states, target)
        return bool(distances.min() < distances[0] - share * min(distances[0], 1.0))

    def heads_for(self, states: Array, target: Array) -> bool:
        """Return whether `states` come at all nearer the target, if only after a swing away."""
        distances = self._distances(states, target)
        return self.approaches(states[distances.argmax() :], target, _AT_ALL)

    def is_idle(self, step: Step) -> bool:
        """Return whether a step has no plan, or one that stands still far from its target.

        A plan that moves away is not idle, since a plant may have to brake first.
        """
        if step.source not in SOLVED:
            return True
        if step.equilibrium is None or step.prediction is None:
            return False
        planned, target = step.prediction.states, step.equilibrium
        distances = self._distances(planned, target)
        moves = np.ptp(distances) > _AT_ALL * min(distances[0], 1.0)
        return not (moves or self.is_near(planned[0], target))

    def first_stall(
        self, states: Array, references: Array, steps: Sequence[Step], had_time: Sequence[bool]
    ) -> int | None:
        """Return the first of `patience` idle steps in a row that brought the plant no nearer.

        All of them had time to solve, and the same reference.
        """
        idle = 0
        for k, step in enumerate(steps):
            same = k > 0 and (references[k] == references[k - 1]).all()
            idle = idle * same + 1 if had_time[k] and self.is_idle(step) else 0
            if idle >= self.patience:
                first, fresh = k + 1 - self.patience, step.source in SOLVED
                target = step.equilibrium if fresh else None
                if not self.approaches(
                    states[first : k + 2], references[k] if target is None else target
                ):
                    return first
        return None
