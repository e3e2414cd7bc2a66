"""The user's cost as signals z, with cost = Σ ‖z‖²."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.definition import Cost


@dataclass(frozen=True, eq=False)
class StageSignal:
    """C x + Du u + Dp p at one step, where p is the stage's: scaled, and ending with w."""

    C: Array
    Du: Array
    Dp: Array

    @property
    def nominal(self) -> Array:
        """The matrix on (x, u)."""
        return np.hstack((self.C, self.Du))


def cost_signals(stage: Stage, cost: Cost) -> tuple[StageSignal, StageSignal]:
    """Return z of steps 0 … N−1 and of step N, on the distances of x and u from their targets."""
    n, m = stage.B.shape
    picks = np.eye(n + m + stage.Bp.shape[1])
    x, u, p = np.split(picks, [n, n + m])
    extra, final = cost.signal, cost.final_signal
    running = np.vstack(
        (
            root(cost.Q) @ x,
            root(cost.R) @ u,
            extra.C @ x + extra.Du @ u + stage.fold(extra.Dp, extra.Dw) @ p,
        )
    )
    last = np.vstack((root(cost.P) @ x, final.C @ x + stage.fold(final.Dp, final.Dw) @ p))
    return (
        StageSignal(*np.split(running, [n, n + m], axis=1)),
        StageSignal(*np.split(last, [n, n + m], axis=1)),
    )
