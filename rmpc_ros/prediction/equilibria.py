"""The states and inputs at which the nominal plant rests, and the nearest of them to a state."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import root, spectral_radius
from rmpc_ros.problem.definition import Cost, Problem
from rmpc_ros.problem.drift import weighed_states, with_their_causes
from rmpc_ros.problem.features import equilibria_of as equilibria_of

_UNSEEN = 1e-10  # a direction with less than this share of the weight's root is left open


def equilibria(
    stage: Stage, virtual_inputs: int, drifting: Mask | None = None
) -> tuple[Array, Array]:
    """Return (Ex, Eu), whose columns span the nominal equilibria at their typical size.

    The last `virtual_inputs` inputs are zero in all of them. The `drifting` states need not rest,
    and their rows are zero.
    """
    free = np.ones(sum(stage.B.shape), dtype=bool)
    free[len(free) - virtual_inputs :] = False
    if drifting is not None:
        free[: len(drifting)] = ~drifting
    return equilibria_of(stage.A, stage.B, np.r_[stage.scales.x, stage.scales.u], free)


def equilibria_with_followers(stage: Stage, cost: Cost, virtual_inputs: int) -> tuple[Array, Array]:
    """Return `equilibria`, with each drifting state where it rests, or NaN if some never do."""
    drifting = left_to_drift(stage, cost)
    Ex, Eu = equilibria(stage, virtual_inputs, drifting)
    own, sizes = stage.A[drifting][:, drifting], stage.scales.x[drifting, None]
    if spectral_radius(own) < 1 - 1e-9:
        pushed = (stage.A @ Ex + stage.B @ Eu)[drifting] / sizes
        Ex[drifting] = sizes * np.linalg.solve(np.eye(len(own)) - own * sizes.T / sizes, pushed)
    else:
        Ex[drifting] = np.nan
    return Ex, Eu


def imbalance(stage: Stage, Ex: Array, Eu: Array) -> float:
    """Return how far a state moves in one step from these equilibria, in its typical size."""
    motion = (stage.A @ Ex + stage.B @ Eu - Ex) / stage.scales.x[:, None]
    return float(np.abs(motion).max(initial=0))


def left_to_drift(stage: Stage, cost: Cost) -> Mask:
    """Mark the states that drift under this cost. A weight that came later may hold some."""
    return stage.scales.drifting & ~with_their_causes(stage.A, weighed_states(cost))


def tracking_weight(problem: Problem, sizes: Array) -> Array:
    """Return F such that F (x − r) is the *weighted part* of a core problem's error.

    The weight is Q and each signal on the states alone. Failing those it is P, and failing that,
    every state counts alike in its typical size.
    """
    cost, n = problem.cost, len(sizes)
    shown = np.arange(n) < n - problem.hidden_states
    signals = cost.signal.C
    signals = signals[~cost.signal.Du.any(axis=1) & ~signals[:, ~shown].any(axis=1)]
    weights = cost.Q + signals.T @ signals, cost.P, np.diag(shown / sizes**2)
    F = root(next(weight for weight in weights if weight.any()), least=1e-12)
    return F / np.linalg.norm(F * sizes)  # type: ignore[no-any-return]


class Nearest:
    """The equilibrium Ex θ that is nearest to a state in its weighted part.

    Among those that are equally near, it is the nearest in units of the typical sizes.
    """

    def __init__(self, Ex: Array, weight: Array, sizes: Array, counted: Mask) -> None:
        """Only the `counted` states take part in breaking a tie."""
        seen = weight @ Ex
        _, singular, directions = np.linalg.svd(np.vstack((seen, np.zeros(seen.shape[1]))))
        self.lengths = singular[singular > _UNSEEN]  # of each weighted direction, in the weight
        self.weighted, self.left_open = np.split(directions.T, [len(self.lengths)], axis=1)

        by_weight = (self.weighted / self.lengths**2) @ (seen @ self.weighted).T @ weight
        tie_break = np.diag(1 / sizes)[counted]
        remaining = tie_break @ (np.eye(len(Ex)) - Ex @ by_weight)
        ties = np.linalg.pinv(tie_break @ Ex @ self.left_open, 1e-12)
        self.theta_of_weighted: Array = by_weight  # which leaves the other directions at zero
        self.theta_of_state: Array = by_weight + self.left_open @ ties @ remaining


class Rest:
    """Where the plant of a core problem can stand still, nearest to where it is."""

    def __init__(self, core: Problem) -> None:
        stage = Stage(core)
        sizes, drifting = stage.scales.x, stage.scales.drifting
        self._drifting = drifting
        self._Ex, self._Eu = equilibria(stage, core.virtual_inputs, drifting)
        shown = np.arange(len(sizes)) < len(sizes) - core.hidden_states
        weight = np.diag(1 / sizes)[shown & ~drifting]
        self._theta_of_state = np.linalg.pinv(weight @ self._Ex, 1e-12) @ weight

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """Return that state and its input. x may lack the past inputs, and then the result does."""
        theta, own = self._theta_of_state[:, : len(x)] @ x, slice(len(x))
        return np.where(self._drifting[own], x, self._Ex[own] @ theta), self._Eu @ theta
