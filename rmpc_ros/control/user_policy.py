"""A policy of the core problem, restated in the user's states and inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import Policy
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of


@dataclass(frozen=True, eq=False)
class _Restated:
    """The user's gains for one core policy, and the map from its offsets to the user's."""

    core: Policy
    K0: Array
    K: Array
    on_offsets: Array
    on_past: Array
    constant: Array


class UserPolicies:
    """Eliminates the past inputs, which the inputs themselves determine."""

    def __init__(self, problem: Problem) -> None:
        self._features = features = features_of(problem)
        self._shape = (*problem.model.B.shape, problem.horizon)
        _, m, N = self._shape
        # The past inputs at steps 0 … N, as a matrix on those at step 0 and on u₀ … u_{N−1}.
        hidden = features.memory * m
        picks = np.eye(hidden + N * m)
        past = [picks[:hidden]]
        for u in picks[hidden:].reshape(N, m, -1):
            past.append(np.vstack((u, past[-1]))[:hidden])
        self._past_over_horizon = np.vstack(past)
        self._last: _Restated | None = None

    def of(self, core: Policy, past: Array) -> Policy:
        """Return the user's policy, given the last commands with the newest first."""
        last, (_, m, N) = self._last, self._shape
        # The tube form hands over the very same matrices for as long as it holds its gains.
        if last is None or last.core.K is not core.K or last.core.K0 is not core.K0:
            last = self._last = self._restated(core)
        v = last.on_offsets @ core.v.reshape(N, -1)[:, :m].ravel() + last.constant
        return Policy(last.K0, last.K, v + last.on_past @ (past - self._features.input).ravel())

    def _restated(self, core: Policy) -> _Restated:
        features, (n, m, N) = self._features, self._shape
        hidden = features.memory * m
        K = np.hstack((core.K0, core.K)).reshape(N, -1, N + 1, n + hidden)[:, :m]
        on_past = K[..., n:].reshape(N * m, (N + 1) * hidden) @ self._past_over_horizon
        solving = np.linalg.inv(np.eye(N * m) - on_past[:, hidden:]).astype(np.float64)
        causal = np.repeat(np.arange(N), m)[:, None] >= np.repeat(np.arange(N + 1), n)
        gain = solving @ K[..., :n].reshape(N * m, -1) * causal
        gain.flags.writeable = core.K.flags.writeable  # shared between steps if the core's is
        constant = np.tile(features.input, N) - gain @ np.tile(features.state, N + 1)
        on_past = solving @ on_past[:, :hidden]
        return _Restated(core, gain[:, :n], gain[:, n:], solving, on_past, constant)
