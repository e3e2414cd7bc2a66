"""The fallback ladder: one input for every state, with or without an answer from a solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rmpc_ros.arrays import Array
from rmpc_ros.control.choice import checked_terminal, choose
from rmpc_ros.control.front_end import FrontEnd
from rmpc_ros.control.monitor import Monitor
from rmpc_ros.control.reference import as_trajectory, as_vector
from rmpc_ros.offline.table import Table, problem_for
from rmpc_ros.offline.table_rung import TableRung
from rmpc_ros.prediction.plan import Answer, Request, StoredPlan, TerminalLaw
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.prediction.step import Prediction, Source, Step
from rmpc_ros.problem import Problem
from rmpc_ros.problem.core import core_of
from rmpc_ros.problem.features import features_of, resting_input
from rmpc_ros.terminal.family import Terminal

_UNEXPLAINED = "model violation: the stated uncertainty and disturbance do not explain this state"
_UNKNOWN_PAST = "not certified: the inputs that the plant had during the gap are not known"


@dataclass(eq=False)
class _Running:
    """The last certified plan, and what has been measured since."""

    plan: StoredPlan
    first: Step
    innovations: Array
    age: int = 0  # the step of the plan that is due


class Ladder:
    """Call `observe` and then `decide`, once for each sample."""

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        terminal: Terminal | None = None,
        safe_input: ArrayLike | None = None,
    ) -> None:
        """`terminal` is a planner's set, which is checked again; by default, that of `auto`."""
        self.problem = problem
        self._core = core = core_of(problem_for(problem, table))
        self._table = None if table is None else TableRung(core, table)
        self.terminal = None
        if core.terminal == "invariant":
            known = terminal or choose(core, table, "auto").terminal
            self.terminal = known and checked_terminal(core, known)
        self._stage = Stage(core)
        self._monitor = Monitor(self._stage)
        self.safe_input = resting_input(problem)
        if safe_input is not None:
            self.safe_input = as_vector(safe_input, problem.inputs, "safe_input")
            allowed = np.clip(self.safe_input, problem.input_min, problem.input_max)
            if (allowed != self.safe_input).any():
                raise ValueError(
                    f"safe_input {self.safe_input.tolist()} is outside the input limits "
                    f"{problem.input_min.tolist()} to {problem.input_max.tolist()}"
                )
        self._safe = np.pad(self.safe_input - features_of(problem).input, (0, core.virtual_inputs))
        self._front = problem.features and FrontEnd(problem, self._stage.scales, self.safe_input)
        self._number = 0
        self._request: Request | None = None
        self.reset()

    def _within_limits(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self._core.input_min), self._core.input_max)

    def forget(self, held: bool = False) -> None:
        """Drop the stored plan and the history, as after a gap in the samples.

        In the gap the plant had the safe input, or the last command if that was `held`. Where past
        inputs matter and may differ from that, steps are not certified until they are known again.
        """
        if self._front:
            self._front.gap(held)
        self._running: _Running | None = None
        self._last: tuple[Array, Array] | None = None
        self._unexplained = self._distrusted = False

    def restart(self) -> None:
        """Forget, and take it as known that the plant has had the safe input."""
        self.forget()
        self._request = None
        if self._front:
            self._front.restart()

    def reset(self) -> None:
        """Restart, and go back to the problem's own reference."""
        self.restart()
        self._reference = as_trajectory(self.problem, self.problem.reference)

    def observe(self, x: ArrayLike, reference: ArrayLike | None = None) -> Request:
        """Take in the next state. A bad argument raises ValueError and changes nothing."""
        state = as_vector(x, self.problem.states, "the state")
        if reference is not None:
            self._reference = as_trajectory(self.problem, reference)
        if self._request is not None:  # the last sample got no input
            self.forget(held=True)
        target = self._reference
        if self._front:
            state, target = self._front.inward(state, target)
        self._unexplained = False
        if self._last is not None:
            self._follow(*self._last, state)
        self._number += 1
        self._request = Request(self._number, state, target)
        return self._request

    def _follow(self, x: Array, u: Array, following: Array) -> None:
        """Move the stored plan one step on, or withdraw it."""
        running, stage, N = self._running, self._stage, self.problem.horizon
        age = running.age if running is not None and running.age < N else None
        if not self._monitor.explains(x, u, following, age):
            self._unexplained = self._distrusted = True
            self._running = None
        elif running is not None:
            if running.age < N - 1:
                seen = stage.U_inverse @ (following - stage.A @ x - stage.B @ u)
                running.innovations[running.age] = seen
            running.age += 1

    def decide(self, answer: Answer | None = None) -> Step:
        """Return the best rung's step for the state last observed. An older answer is ignored."""
        request, self._request = self._request, None
        if request is None:
            raise RuntimeError("decide() needs a state from observe() first")
        if answer is not None and answer.number != request.number:
            answer = None
        if answer is not None and answer.plan is not None:
            step = self._adopt(answer)
        else:
            step = self._fall_back(request, None if answer is None else answer.step)

        notes = [_UNEXPLAINED if self._unexplained else "", step.detail]
        if not step.reference_admissible:
            notes.append("the reference is no admissible equilibrium: going to the nearest one")
        u = self._within_limits(step.u) if np.isfinite(step.u).all() else self._safe
        self._last = request.x, u
        detail = "; ".join(filter(None, notes))
        step = replace(step, u=u.copy(), model_violation=self._unexplained, detail=detail)
        return self._for_user(self._front, request.x, step) if self._front else step

    def _for_user(self, front: FrontEnd, x: Array, step: Step) -> Step:
        known = not front.unknown
        if not known:
            self._running = None
            step = Step(
                step.u, False, Source.BEST_EFFORT, solve_time=step.solve_time, detail=_UNKNOWN_PAST
            )
        step, applied = front.outward(step)
        self._last = (x, applied) if known else None
        return step

    def _adopt(self, answer: Answer) -> Step:
        assert answer.plan is not None
        innovations = np.zeros((self.problem.horizon - 1, len(self._stage.V)))
        self._running = _Running(answer.plan, answer.step, innovations)
        self._distrusted = False
        return answer.step

    def _fall_back(self, request: Request, refusal: Step | None) -> Step:
        step = (
            self._previous_plan(request.x)
            or self._from_table(request)
            or self._nearest_terminal(request.x)
        )
        if step is not None and step.certified:
            return step if refusal is None else replace(step, solve_time=refusal.solve_time)
        self._running = None
        detail = "no certified plan: safe input"
        return refusal or step or Step(self._safe, False, Source.BEST_EFFORT, detail=detail)

    def _previous_plan(self, x: Array) -> Step | None:
        """Run the stored policy, and hand over to the terminal law at its end."""
        running = self._running
        if running is None:
            return None
        plan, first, age = running.plan, running.first, running.age
        if age >= len(plan.v):
            terminal = plan.terminal
            if terminal is None or not terminal.may_go_on(x, plan.theta):
                return None
            return _terminal_law(terminal, x, plan.theta)
        assert first.prediction is not None
        stage, states, inputs = self._stage, [x], []
        for k in range(age, len(plan.v)):
            inputs.append(plan.input_at(k, states[-1], running.innovations))
            states.append(stage.A @ states[-1] + stage.B @ inputs[-1])
        if np.abs((self._within_limits(inputs[0]) - inputs[0]) / stage.scales.u).max() > 1e-4:
            return None  # planned under a later step's wider input limits
        tube = first.prediction.lower[age:], first.prediction.upper[age:]
        tightest = first.tightest
        if tightest is not None:
            tightest = replace(tightest, step=tightest.step - age) if tightest.step >= age else None
        return Step(
            inputs[0],
            True,
            Source.PREVIOUS_PLAN,
            prediction=Prediction(np.array(states), np.array(inputs), *tube),
            tightest=tightest,
            equilibrium=first.equilibrium,
            reference_admissible=first.reference_admissible,
        )

    def _from_table(self, request: Request) -> Step | None:
        answer = None if self._table is None else self._table.answer(request)
        return None if answer is None else self._adopt(answer)

    def _nearest_terminal(self, x: Array) -> Step | None:
        """Hold the plant where it is, if it happens to lie in a terminal set."""
        terminal = self.terminal
        if terminal is None:
            return None
        theta = terminal.nearest(x)
        if not (terminal.slack(x, theta) >= 0).all():
            return None
        step = _terminal_law(terminal, x, theta)
        if self._distrusted:
            detail = "not certified until a solve succeeds"
            return replace(step, certified=False, source=Source.BEST_EFFORT, detail=detail)
        N, m = self.problem.horizon, len(step.u)
        plan = StoredPlan(np.zeros((N, m)), np.zeros(0), terminal, theta)
        self._running = _Running(plan, step, np.zeros(0), N)
        return step


def _terminal_law(terminal: TerminalLaw, x: Array, theta: Array) -> Step:
    return Step(terminal.law(x, theta), True, Source.TERMINAL, equilibrium=terminal.Ex @ theta)
