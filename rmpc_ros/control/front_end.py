"""Between the user's signals and those of the core problem. Without features, they agree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.trim import Trim
from rmpc_ros.control.user_policy import UserPolicies
from rmpc_ros.prediction.plan import Aim
from rmpc_ros.prediction.scaling import scales_of
from rmpc_ros.prediction.step import Margin, Prediction, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.analysis import root
from rmpc_ros.problem.features import features_of, reads_command
from rmpc_ros.problem.names import NamedReference

_NOTICEABLE = 1e-6  # of a soft limit's typical size


def _within(u: Array, lower: Array, upper: Array) -> Array:
    return np.minimum(np.maximum(u, lower), upper)  # np.clip takes several times as long


def aim_of(problem: Problem, reference: NamedReference, start: Array) -> Aim:
    """Return a reference by name as the core problem has it. What is free stays near `start`."""
    features = features_of(problem)
    levels = reference.levels - reference.rows @ np.concatenate((features.state, features.input))
    return Aim(reference.names, reference.rows, levels, start - features.state)


def _weighs_every_state(core: Problem) -> bool:
    shown = len(core.states) - core.hidden_states
    return len(root(core.cost.Q, least=1e-12)) == shown


class FrontEnd:
    """Remembers the commands sent, and the trim of the reference."""

    def __init__(self, problem: Problem, core: Problem, safe_input: Array) -> None:
        self._problem, self._safe = problem, safe_input
        self._features = features = features_of(problem)
        (n, m), scales = problem.model.B.shape, scales_of(core)
        self._trim = None if features.offset_time is None else Trim(core, features.offset_time)
        limits = problem.limits
        self._row_sizes = np.abs(limits.C) @ scales.x[:n] + np.abs(limits.Du) @ scales.u[:m]
        self._sent_rows = reads_command(limits)
        self._weighs_every_state = _weighs_every_state(core)
        self.reset()

    @property
    def past_is_known(self) -> bool:
        """Whether the commands that it remembers are those that the plant had."""
        return not self._unknown

    @property
    def past_inputs(self) -> Array:
        """The last commands, the newest first."""
        return self._past

    def reset(self) -> None:
        """Start from a plant that has had the safe input for as long as matters."""
        self._past = np.tile(self._safe, (self._features.memory, 1))  # the newest first
        self._unknown = 0  # steps until the past inputs are known again
        self._sent = self._safe  # the last command
        self._names: tuple[str, ...] | None = None  # of the reference, if it is by name
        if self._trim is not None:
            self._trim.reset()

    def set_safe_input(self, u: Array) -> None:
        """Take this as the safe input that the plant has in a gap, or before a new run."""
        self._safe = u

    def set_weights(self, core: Problem) -> None:
        """Trim by the weights of this core problem from now on."""
        self._weighs_every_state = _weighs_every_state(core)
        if self._trim is not None:
            self._trim.set_weights(core)

    def gap(self, samples: int | None, held: bool) -> None:
        """Samples were lost, at which the plant had the last command or the safe input."""
        past, memory = self._past, self._features.memory
        during = np.tile(past[:1] if held else self._safe, (memory, 1))
        if samples is not None:
            self._past = np.concatenate((during[:samples], past))[:memory]
            if self._unknown < memory or not held:  # or else the held command is unknown too
                self._unknown = max(self._unknown - samples, 0)
        else:
            self._past = during
            if (during != past).any() or (self._unknown and not held):
                self._unknown = memory
        if self._trim is not None:
            self._trim.wait()

    def to_core(self, x: Array, reference: Array | NamedReference) -> Array | Aim:
        """Return the core problem's reference at the state x."""
        problem, self._x, width = self._problem, x, len(x) + self._past.size
        if not isinstance(reference, NamedReference):
            return self._of_states(reference, width)
        if self._weighs_every_state and reference.names == problem.states:  # a list in all but form
            return self._of_states(reference.levels, width)
        return self._by_name(reference)

    def _of_states(self, reference: Array, width: int) -> Array:
        self._track(None)
        if self._problem.features is None:
            return reference
        if self._trim is not None:
            self._trim.update(self._x, reference)
            reference = reference + self._trim.value
        target = np.zeros((len(reference), width))
        target[:, : len(self._x)] = reference - self._features.state
        return target

    def _by_name(self, reference: NamedReference) -> Aim:
        self._track(reference)
        if self._trim is not None:
            delay = self._features.delay
            acting = self._past[delay - 1] if delay else self._sent
            self._trim.update(reference.rows @ np.concatenate((self._x, acting)), reference.levels)
            reference = replace(reference, levels=reference.levels + self._trim.value)
        return aim_of(self._problem, reference, self._start)

    def _track(self, reference: NamedReference | None) -> None:
        """Begin afresh if the reference has other names than the last."""
        names = None if reference is None else reference.names
        if names != self._names:
            self._names, self._start = names, self._x
            if self._trim is not None:
                self._trim.track(None if reference is None else reference.rows)

    def to_user(self, step: Step, problem: Problem, policies: UserPolicies) -> Step:
        """Return the user's step for one of `problem`'s core, and remember its command.

        `problem` is on the step's own ranges, and `policies` are made for it.
        """
        if (features := problem.features) is None:
            return step
        n, m = problem.model.B.shape
        u = step.u[:m] + features.input  # which rounds, so it is held to its limits once more
        if len(self._past):
            u = _within(u, self._past[0] + features.rate_min, self._past[0] + features.rate_max)
        u = _within(u, problem.input_min, problem.input_max)

        prediction, equilibrium = step.prediction, step.equilibrium
        if prediction is not None:
            prediction = Prediction(
                prediction.states[:, :n] + features.state,
                prediction.inputs[:, :m] + features.input,
                prediction.lower[:, :n] + features.state - features.error,
                prediction.upper[:, :n] + features.state + features.error,
            )
        if equilibrium is not None:
            trim = 0.0 if self._trim is None else self._trim.of_states
            equilibrium = equilibrium[:n] + features.state - trim
        soft = self._soft_margins(u, prediction)
        notes = [
            f"the soft limit {each.limit} is exceeded by {-each.margin:.3g} at step {each.step}"
            for each in soft
        ]
        result = step.but(
            u=u,
            policy=step.policy and policies.of(step.policy, self._past),
            prediction=prediction,
            equilibrium=equilibrium,
            soft=soft,
            detail="; ".join(filter(None, [step.detail, *notes])),
        )
        if self._trim is not None:
            saturated = (np.minimum(u - problem.input_min, problem.input_max - u) <= 0).any()
            free = step.reference_admissible and not (soft or saturated)
            self._trim.answered_by(step.source, may_grow=free)
        self._sent = u
        self._past = np.concatenate((u[None], self._past))[:-1]
        self._unknown = max(self._unknown - 1, 0)
        return result

    def _soft_margins(self, u: Array, prediction: Prediction | None) -> tuple[Margin, ...]:
        """The worst of each soft side that is exceeded now, or along the nominal plan."""
        features, limits = self._features, self._problem.limits
        if not features.soft:
            return ()
        x, sent = self._x[None], u[None]
        if prediction is not None:
            x, sent = prediction.states[:-1], prediction.inputs
        acting = np.concatenate((self._past[: features.delay][::-1], sent))[: len(sent)]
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
