"""Between the user's signals and those of the core problem, for a problem with features."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.step import Margin, Prediction, Step
from rmpc_ros.control.trim import Trim
from rmpc_ros.lmi.policy import Policy
from rmpc_ros.lmi.scaling import Scales
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of, reads_command

_NOTICEABLE = 1e-6  # of a soft limit's typical size


class FrontEnd:
    """Remembers the commands sent, and the trim of the reference."""

    def __init__(self, problem: Problem, scales: Scales, safe_input: Array) -> None:
        self._problem, self._safe = problem, safe_input
        self._features = features = features_of(problem)
        (n, m), N = problem.model.B.shape, problem.horizon
        self._trim = None
        if features.offset_time is not None:
            self._trim = Trim(problem, scales, features.offset_time)
        limits = problem.limits
        self._row_sizes = np.abs(limits.C) @ scales.x[:n] + np.abs(limits.Du) @ scales.u[:m]
        self._sent_rows = reads_command(limits)
        # The past inputs at steps 0 … N, as a matrix on those at step 0 and on u₀ … u_{N−1}.
        hidden = features.memory * m
        picks = np.eye(hidden + N * m)
        past = [picks[:hidden]]
        for u in picks[hidden:].reshape(N, m, -1):
            past.append(np.vstack((u, past[-1]))[:hidden])
        self._past_over_horizon = np.vstack(past)
        self.restart()

    def restart(self) -> None:
        """Start from a plant that has had the safe input for as long as matters."""
        self._past = np.tile(self._safe, (self._features.memory, 1))  # the newest first
        self.unknown = 0  # steps until the past inputs are known again
        self._may_grow = False
        if self._trim is not None:
            self._trim.reset()

    def gap(self, held: bool) -> None:
        """Samples were lost, during which the plant had the last command or the safe input."""
        assumed = np.tile(self._past[:1] if held else self._safe, (len(self._past), 1))
        if (assumed != self._past).any() or (self.unknown and not held):
            self.unknown = self._features.memory
        self._past, self._may_grow = assumed, False

    def inward(self, x: Array, reference: Array) -> tuple[Array, Array]:
        """Return the core problem's state and reference."""
        features, self._x = self._features, x
        if self._trim is not None:
            self._trim.update(x, reference, self._may_grow)
            reference = reference + self._trim.value
        state = np.r_[x - features.state, (self._past - features.input).ravel()]
        return state, np.pad(reference - features.state, ((0, 0), (0, self._past.size)))

    def outward(self, step: Step) -> tuple[Step, Array]:
        """Return the user's step, and the core problem's input that it amounts to."""
        features, problem = self._features, self._problem
        n, m = problem.model.B.shape
        u = step.u[:m] + features.input
        if features.memory:
            u = np.clip(u, self._past[0] + features.rate_min, self._past[0] + features.rate_max)
        u = np.clip(u, problem.input_min, problem.input_max)

        prediction, equilibrium = step.prediction, step.equilibrium
        if prediction is not None:
            prediction = Prediction(
                prediction.states[:, :n] + features.state,
                prediction.inputs[:, :m] + features.input,
                prediction.lower[:, :n] + features.state - features.error,
                prediction.upper[:, :n] + features.state + features.error,
            )
        if equilibrium is not None:
            trim = 0.0 if self._trim is None else self._trim.value
            equilibrium = equilibrium[:n] + features.state - trim
        soft = self._soft_margins(u, prediction)
        notes = [
            f"the soft limit {each.limit} is exceeded by {-each.margin:.3g} at step {each.step}"
            for each in soft
        ]
        result = replace(
            step,
            u=u,
            policy=step.policy and self._policy(step.policy),
            prediction=prediction,
            equilibrium=equilibrium,
            soft=soft,
            detail="; ".join(filter(None, [step.detail, *notes])),
        )
        saturated = (np.minimum(u - problem.input_min, problem.input_max - u) <= 0).any()
        self._may_grow = step.certified and step.reference_admissible and not (soft or saturated)
        self._past = np.vstack((u, self._past))[: features.memory]
        self.unknown = max(self.unknown - 1, 0)
        return result, np.r_[u - features.input, step.u[m:]]

    def _soft_margins(self, u: Array, prediction: Prediction | None) -> tuple[Margin, ...]:
        """The worst of each soft side that is exceeded now, or along the nominal plan."""
        features, limits = self._features, self._problem.limits
        if not features.soft:
            return ()
        x, sent = self._x[None], u[None]
        if prediction is not None:
            x, sent = prediction.states[:-1], prediction.inputs
        acting = np.vstack((self._past[: features.delay][::-1], sent))[: len(sent)]
        found = []
        for soft in features.soft:
            row = soft.row
            values = x @ limits.C[row] + (sent if self._sent_rows[row] else acting) @ limits.Du[row]
            sides = {"min": values - soft.lower[: len(x)], "max": soft.upper[: len(x)] - values}
            for side, slack in sides.items():
                if slack.min() < -_NOTICEABLE * self._row_sizes[row]:
                    name = f"{limits.names[row]}.{side}"
                    found.append(Margin(name, int(slack.argmin()), float(slack.min())))
        return tuple(found)

    def _policy(self, core: Policy) -> Policy:
        """Eliminate the past inputs, which the inputs themselves determine."""
        features, N = self._features, self._problem.horizon
        (n, m), hidden = self._problem.model.B.shape, self._past.size
        K = np.hstack((core.K0, core.K)).reshape(N, -1, N + 1, n + hidden)[:, :m]
        on_states = K[..., :n].reshape(N * m, -1)
        on_past = K[..., n:].reshape(N * m, (N + 1) * hidden) @ self._past_over_horizon
        v = core.v.reshape(N, -1)[:, :m].ravel() - on_states @ np.tile(features.state, N + 1)
        v += on_past[:, :hidden] @ (self._past - features.input).ravel()
        loop = np.eye(N * m) - on_past[:, hidden:]
        solved = np.linalg.solve(loop, np.column_stack((on_states, v))).astype(np.float64)
        causal = np.repeat(np.arange(N), m)[:, None] >= np.repeat(np.arange(N + 1), n)
        gain = solved[:, :-1] * causal
        return Policy(gain[:, :n], gain[:, n:], solved[:, -1] + np.tile(features.input, N))
