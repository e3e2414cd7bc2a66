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
        self._n, self._unseen = len(stage.A), stacked.unseen_gain
        self._u_scale = np.tile(stage.scales.u, N)
        # Each step's error x⁺ − A x − B u, as a matrix on the scaled inputs and one on the states.
        self._from_inputs = np.kron(np.eye(N - 1, N), stage.B) * self._u_scale
        self._from_states = np.kron(np.eye(N - 1, N + 1, 1), np.eye(self._n))
        self._from_states -= np.kron(np.eye(N - 1, N + 1), stage.A)
        self._seen = np.kron(np.eye(N - 1), stage.U_inverse)
        self._causal = stacked.input_step[:, None] >= np.repeat(np.arange(N + 1), self._n)

        # Past inputs are remembered and not measured, so only the other states are rounded.
        measured = np.arange(self._n) < self._n - stacked.problem.hidden_states
        self._rounded = np.tile(stage.scales.x * measured, N + 1)
        on_start = stacked.slack[:, stacked.x0_columns]
        exposed = on_start[:, measured].any(axis=1) & ~stacked.uncontrolled
        self._rows_on_inputs = stacked.slack[:, stacked.v_columns] * exposed[:, None]
        self._rows_on_start = on_start * exposed[:, None]

    def __call__(self, v: Array, gain: Array) -> Policy:
        """Solve u = v + K̂ ω for u, given the scaled v and K̂."""
        on_errors = gain @ self._seen + self._unseen
        loop = np.eye(len(v)) + on_errors @ self._from_inputs
        solved = np.linalg.solve(loop, np.column_stack((on_errors @ self._from_states, v)))
        solved = solved * self._u_scale[:, None]
        K = solved[:, :-1] * self._causal
        return Policy(K[:, : self._n], K[:, self._n :], solved[:, -1].astype(np.float64))

    def magnification(self, gain: Array) -> Array:
        """Return how far each row can move if every measured state is off by its typical size."""
        effect = self._rows_on_inputs @ ((gain @ self._seen + self._unseen) @ self._from_states)
        effect[:, : self._n] -= self._rows_on_start
        return np.abs(effect) @ self._rounded  # type: ignore[no-any-return]
