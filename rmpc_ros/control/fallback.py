"""What the ladder holds from earlier ticks: one of four modes, and a few plain arrays.

| Event                                    | Mode afterwards                                 |
|------------------------------------------|-------------------------------------------------|
| a plan is certified at the present state | PLAN                                            |
| the plan's steps are used up             | TERMINAL if it ends in such a set, else EMPTY   |
| the state is found in a terminal set     | TERMINAL, but never from WITHDRAWN              |
| samples are lost, or the ranges are left | EMPTY, but WITHDRAWN stays                      |
| the model is seen to be wrong            | WITHDRAWN                                       |
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.plan import StoredPlan, TerminalLaw
from rmpc_ros.prediction.step import Prediction, Source, Step


class Mode(Enum):
    """What the next input can rest on if no solve finishes."""

    EMPTY = "nothing is stored"
    PLAN = "a stored plan"
    TERMINAL = "the terminal law about one equilibrium"
    WITHDRAWN = "nothing, until a plan is certified"


class Fallback:
    """Runs the last certified plan on the measured states, and then its terminal law."""

    def __init__(self, A: Array, B: Array, covered_steps: int) -> None:
        """A plan with no terminal set is good for its first `covered_steps` inputs."""
        self.mode = Mode.EMPTY
        self.change_model(A, B, covered_steps)

    def change_model(self, A: Array, B: Array, covered_steps: int) -> None:
        """Store the plans of another model from now on, and drop what was made for the last."""
        self._A, self._B, self._covered_steps = A, B, covered_steps
        self.drop()

    @property
    def is_storing(self) -> bool:
        """Whether a certificate still holds."""
        return self.mode in (Mode.PLAN, Mode.TERMINAL)

    @property
    def preview(self) -> Mapping[str, Array]:
        """The preview of the disturbances on which the stored plan rests."""
        return self._plan.preview if self.mode is Mode.PLAN else {}

    @property
    def age(self) -> int | None:
        """The step of the stored plan that is due, or None if there is no such plan."""
        return self._age if self.mode is Mode.PLAN else None

    def follow(self, plan: StoredPlan, first: Step) -> Step:
        """Store a plan that is certified at the present state, and return its first step."""
        self.mode, self._plan, self._first, self._age = Mode.PLAN, plan, first, 0
        self._length = self._covered_steps if plan.terminal is None else len(plan.inputs)
        self._measured = plan.states.copy()  # up to the step that is due
        return first.but(certified_steps=self._steps_left())

    def hold(self, terminal: TerminalLaw, theta: Array) -> None:
        """Keep to the terminal law about θ, in whose set the present state lies."""
        if self.mode is not Mode.WITHDRAWN:
            self.mode, self._terminal, self._theta = Mode.TERMINAL, terminal, theta

    def advance(self, x: Array) -> None:
        """Take in the next state, which the model explains."""
        if self.mode is not Mode.PLAN:
            return
        self._age += 1
        self._measured[self._age] = x
        if self._age == self._length:
            self.mode = Mode.EMPTY
            if self._plan.terminal is not None:
                self.hold(self._plan.terminal, self._plan.theta)

    def drop(self) -> None:
        """Give up what is stored, since the plant has not followed it."""
        if self.mode is not Mode.WITHDRAWN:
            self.mode = Mode.EMPTY

    def withdraw(self) -> None:
        """Give up what is stored, and trust no terminal set either."""
        self.mode = Mode.WITHDRAWN

    def step(self, x: Array) -> Step | None:
        """Return the certified step at the present state x, or None if nothing is stored."""
        if self.mode is Mode.TERMINAL:
            u, rest = self._terminal.law(x, self._theta), self._terminal.equilibrium(self._theta)
            return Step(u, True, Source.TERMINAL, equilibrium=rest, certified_steps=math.inf)
        if self.mode is not Mode.PLAN:
            return None
        prediction, tightest = self._rest_of_plan(), self._first.tightest
        if tightest is not None:
            step = tightest.step - self._age
            tightest = replace(tightest, step=step) if step >= 0 else None
        return Step(
            prediction.inputs[0].copy(),
            True,
            Source.PREVIOUS_PLAN,
            prediction=prediction,
            tightest=tightest,
            equilibrium=self._first.equilibrium,
            certified_steps=self._steps_left(),
        )

    def _steps_left(self) -> float:
        return self._length - self._age if self._plan.terminal is None else math.inf

    def _rest_of_plan(self) -> Prediction:
        """Run the policy on from the present state, on the nominal plant."""
        plan, age, tube = self._plan, self._age, self._first.prediction
        assert tube is not None
        states, inputs = self._measured.copy(), np.zeros(plan.inputs.shape)
        for k in range(age, len(inputs)):
            inputs[k] = plan.input_after(states[: k + 1])
            moved = self._A @ (states[k] - plan.states[k]) + self._B @ (inputs[k] - plan.inputs[k])
            states[k + 1] = plan.states[k + 1] + moved
        return Prediction(states[age:], inputs[age:], tube.lower[age:], tube.upper[age:])
