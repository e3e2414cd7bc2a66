"""Turns a result of the tube form into what the user sees."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.prediction.plan import Answer, Goal, Request, StoredPlan, refusal
from rmpc_ros.prediction.step import Margin, Policy, Prediction, Source, Step
from rmpc_ros.tube.cost_bound import CostBound
from rmpc_ros.tube.program import Program, Result
from rmpc_ros.tube.signals import Signals


class _Constants:
    """What the reports of one program have in common."""

    def __init__(self, program: Program) -> None:
        tube = program.tube
        self.cost = CostBound(tube, program.objective.user_cost)
        self.state_gains = tube.response.gains(tube.signals.states)
        # The first state is known, so its feedback is already part of the first input.
        self.K = np.concatenate((0 * tube.K[:1], tube.K[1:]))
        N, m, n = self.K.shape
        blocks = np.zeros((N, m, N + 1, n))
        blocks[np.arange(N), :, np.arange(N)] = self.K
        self.on_states = blocks.reshape(N * m, (N + 1) * n)
        self.on_states.flags.writeable = False  # every policy shares it
        self.on_first, self.on_later = self.on_states[:, :n], self.on_states[:, n:]


class Reporter:
    """Makes the answers of one problem."""

    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self._hard = np.flatnonzero([not side.soft for side in signals.sides])
        self._constants: WeakKeyDictionary[Program, _Constants] = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_constants": dict(self._constants)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _constants=WeakKeyDictionary(state["_constants"]))

    def prepare(self, program: Program) -> None:
        """Build now what the first report of `program` would otherwise have to."""
        self._constants_of(program)

    def certified(self, request: Request, result: Result, source: Source, goal: Goal) -> Answer:
        """Return the answer for a result that passed the check."""
        layout, worst = self._signals.layout, result.worst
        constants = self._constants_of(result.program)
        steps = layout.steps(worst.motion)
        states, inputs = steps[:, : layout.n], steps[:-1, layout.n :]
        spread = (constants.state_gains @ worst.magnitudes).reshape(states.shape)
        offsets = inputs - (constants.K @ states[:-1, :, None])[:, :, 0]
        step = Step(
            inputs[0].copy(),
            True,
            source,
            self.cost_bound(result, goal),
            policy=Policy(constants.on_first, constants.on_later, offsets.ravel()),
            prediction=Prediction(states.copy(), inputs.copy(), states - spread, states + spread),
            tightest=self._tightest(worst.excess, self._hard),
            equilibrium=goal.equilibrium,
            reference_admissible=goal.admissible,
        )
        theta = worst.motion[layout.theta]
        feedback, terminal = constants.K[:, :, None], self._signals.terminal
        plan = StoredPlan(states, inputs, feedback, terminal, theta, request.preview)
        return Answer(request.number, step, plan)

    def refusal(self, request: Request, result: Result) -> Answer:
        """Return the input of a result that did not pass, and the limit that stands in the way."""
        layout, worst, program = self._signals.layout, result.worst, result.program
        assert result.failure is not None
        blocked = result.blocked
        rows = self._hard[program.controlled[self._hard]] if blocked is None else np.r_[blocked]
        u = layout.steps(worst.motion)[0, layout.n :]
        return refusal(request, u, self._tightest(worst.excess, rows), result.failure)

    def cost_bound(self, result: Result, goal: Goal) -> float:
        """Return a bound on the user's cost, about the reference as it was stated."""
        z = result.program.objective.errors(result.worst.motion, goal)
        return self._constants_of(result.program).cost.value(result.worst, z)

    def cost_slopes(self, result: Result, goal: Goal) -> tuple[Array, Array]:
        """Return that bound's `CostBound.slopes`."""
        z = result.program.objective.errors(result.worst.motion, goal)
        return self._constants_of(result.program).cost.slopes(result.worst, z)

    def _constants_of(self, program: Program) -> _Constants:
        if program not in self._constants:
            self._constants[program] = _Constants(program)
        return self._constants[program]

    def _tightest(self, excess: Array, rows: Indices) -> Margin | None:
        if not len(rows):
            return None
        row = rows[excess[rows].argmax()]
        side = self._signals.sides[row]
        return Margin(side.name, side.step, float(-excess[row] * side.scale))
