"""The causal state-feedback policy of equation (5), in the user's units."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.step import Policy


class PolicyMap:
    """Equation (7): from a gain on the innovations ω = U⁺ (x⁺ − A x − B u) to one on the states."""

    def __init__(self, stacked: Stacked) -> None:
        stage, N = stacked.stage, stacked.problem.horizon
        seen = stage.U_inverse
        self._n = len(stage.A)
        self._u_scale = np.tile(stage.scales.u, N)
        self._from_inputs = np.kron(np.eye(N - 1, N), seen @ stage.B)
        self._from_states = np.kron(np.eye(N - 1, N + 1, 1), seen)
        self._from_states -= np.kron(np.eye(N - 1, N + 1), seen @ stage.A)
        self._causal = stacked.input_step[:, None] >= np.repeat(np.arange(N + 1), self._n)

    def __call__(self, v: Array, gain: Array) -> Policy:
        """Solve u = v + K̂ ω for u, given the scaled v and K̂."""
        gain = gain * self._u_scale[:, None]
        loop = np.eye(len(v)) + gain @ self._from_inputs
        solved = np.linalg.solve(
            loop, np.column_stack((gain @ self._from_states, v * self._u_scale))
        )
        K = solved[:, :-1] * self._causal
        return Policy(K[:, : self._n], K[:, self._n :], solved[:, -1].astype(np.float64))
