"""The fallback ladder: one input for every state, with or without an answer from a solver.

A tick is `observe` and then `decide`. Only `_best_certified` returns a certified step, and
`Fallback` holds all that a later tick's certificate can rest on without a solve.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rmpc_ros.arrays import Array
from rmpc_ros.control.choice import checked_terminal, choose, planned_core
from rmpc_ros.control.fallback import Fallback, Mode
from rmpc_ros.control.front_end import FrontEnd
from rmpc_ros.control.guard import Guard
from rmpc_ros.control.monitor import Monitor
from rmpc_ros.control.reference import as_safe_input, as_trajectory, as_vector
from rmpc_ros.control.rounding import Rounding
from rmpc_ros.offline.table import Table
from rmpc_ros.offline.table_rung import TableRung
from rmpc_ros.prediction.plan import Answer, Request, no_plan
from rmpc_ros.prediction.sides import covered_steps
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.prediction.step import SOLVED, Failure, Source, Step
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.problem.core import core_of, operating_point
from rmpc_ros.problem.features import features_of
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.goal import Targets

_UNEXPLAINED = "model violation: the stated uncertainty and disturbance do not explain this state"
_UNKNOWN_PAST = "not certified: the inputs that the plant had during the gap are not known"
_WITHDRAWN = "not certified until a solve succeeds"
_INADMISSIBLE = "the reference is no admissible equilibrium"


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
        self.problem, self.safe_input = problem, as_safe_input(problem, safe_input)
        self._core = core = planned_core(problem, table)
        self._table = None if table is None else TableRung(core, table)
        self.terminal = None
        if core.terminal == "invariant":
            known = terminal or choose(core, table, "auto").terminal
            self.terminal = known and checked_terminal(core, known)
        self._targets = Targets(core, self.terminal)

        if table is not None:  # no tolerance here may rest on the sizes that a table brings
            core = replace(core, sizes=None)
        stage, origin = Stage(core), operating_point(problem, core)
        self._monitor, self._guard = Monitor(stage, origin), Guard(core, features_of(problem))
        self._rounding = Rounding(stage.scales.x, origin[: len(stage.A)])
        self._front = FrontEnd(problem, core, self.safe_input)
        self._safe = np.pad(self.safe_input - features_of(problem).input, (0, core.virtual_inputs))
        self._number, self._unexplained = 0, False
        self._request: Request | None = None  # that is still to be decided
        self._last: tuple[Array, Array] | None = None  # state and input, if the next follows them
        self.reset()

    def observe(self, x: ArrayLike, reference: ArrayLike | None = None) -> Request:
        """Take in the next state. A bad argument raises ValueError and changes nothing."""
        measured = as_vector(x, self.problem.states, "the state")
        if reference is not None:
            self._reference = as_trajectory(self.problem, reference)
        if self._request is not None:  # the last sample got no input
            self.gap()
        state, target = self._front.to_core(measured, self._reference)

        last, age = self._last, self._fallback.age
        self._unexplained = last is not None and not self._monitor.explains(*last, state, age)
        if self._unexplained:
            self._fallback.withdraw()
        else:
            self._fallback.advance(state)
        self._number += 1
        self._request = Request(self._number, state, target, self._rounding.at_a_limit(state))
        return self._request

    def decide(self, answer: Answer | None = None, failure: Failure = Failure.OUT_OF_TIME) -> Step:
        """Return the best rung's step for the state last observed.

        An older answer is ignored. `failure` is why there is no answer, if there is none.
        """
        request, self._request = self._request, None
        if request is None:
            raise RuntimeError("decide() needs a state from observe() first")
        if answer is None or answer.number != request.number:
            answer = no_plan(request, failure)

        past_is_known = self._front.past_is_known
        notes = [_UNEXPLAINED if self._unexplained else "", answer.step.detail]
        step = self._best_certified(request, answer, notes) if past_is_known else None
        if step is None:
            step = self._best_effort(request, answer.step, notes)
        u = self._guard.saturated(request.x, step.u)
        self._last = (request.x, u) if past_is_known else None
        return self._front.to_user(self._explained(request, step, u, answer.step, notes))

    def _best_certified(self, request: Request, answer: Answer, notes: list[str]) -> Step | None:
        """Go down the certified rungs, and return the first step that the guard lets pass."""
        fallback = self._fallback

        def passes(step: Step) -> bool:
            if objection := self._guard.objection(request, step.u):
                notes.append(f"{step.source} is not certified: {objection}")
                fallback.withdraw()
            return not objection

        if answer.plan is not None and passes(answer.step):
            return fallback.follow(answer.plan, answer.step)
        if (stored := fallback.step(request.x)) and passes(stored):
            return stored
        cell = self._table and self._table.answer(request)
        if cell and cell.plan and passes(cell.step):
            return fallback.follow(cell.plan, cell.step)
        if self.terminal and (theta := self.terminal.holding(request.x)) is not None:
            fallback.hold(self.terminal, theta)
        held = fallback.step(request.x)
        return held if held and passes(held) else None

    def _best_effort(self, request: Request, solved: Step, notes: list[str]) -> Step:
        """Return the solver's input if it has one, or the terminal law's, or the safe input."""
        if not self._front.past_is_known:
            notes.append(_UNKNOWN_PAST)
        elif self._fallback.mode is Mode.WITHDRAWN:
            notes.append(_WITHDRAWN)
        if np.isfinite(solved.u).all():
            return Step(solved.u, False, Source.BEST_EFFORT, tightest=solved.tightest)
        if self.terminal and (theta := self.terminal.holding(request.x)) is not None:
            return Step(self.terminal.law(request.x, theta), False, Source.BEST_EFFORT)
        notes.append("no certified plan: safe input")
        return Step(self._safe, False, Source.BEST_EFFORT)

    def _explained(
        self, request: Request, step: Step, u: Array, solved: Step, notes: list[str]
    ) -> Step:
        """Give a step of any rung the flags that are true now, and say why that rung answered."""
        fresh, rest = step.source in SOLVED, step.equilibrium
        admissible = step.reference_admissible
        if not fresh:
            admissible = self._targets.goal(request.reference).admissible
        if not admissible:
            notes.append(_INADMISSIBLE + ": going to the nearest one" * fresh)
        return step.but(
            u=u,
            infeasible=solved.infeasible,
            failure=solved.failure,
            solve_time=solved.solve_time,
            model_violation=self._unexplained,
            equilibrium=None if rest is None else np.where(np.isnan(rest), request.x, rest),
            reference_admissible=admissible,
            detail="; ".join(filter(None, notes)),
        )

    def gap(self, samples: int | None = None, held: bool = True) -> None:
        """Take note of lost samples: see `Controller.gap`."""
        if self._request is not None:  # it got no input either
            samples = samples and samples + 1
        self._front.gap(samples, held)
        self._fallback.drop()
        self._request = self._last = None

    def forget(self, held: bool = False) -> None:
        """Take note of a gap of unknown length, by default with the safe input."""
        self.gap(None, held)

    def restart(self) -> None:
        """Begin anew, with a plant that has had the safe input. The reference stays."""
        model = self._core.model
        self._fallback = Fallback(model.A, model.B, covered_steps(self._core))
        self._front.restart()
        self._request = self._last = None

    def reset(self) -> None:
        """Restart, and go back to the problem's own reference."""
        self.restart()
        self._reference = as_trajectory(self.problem, self.problem.reference)

    def set_cost(self, cost: Cost) -> None:
        """Judge the reference, and trim it, by other weights from the next step on."""
        self._core = replace(self._core, cost=core_of(replace(self.problem, cost=cost)).cost)
        self._targets = Targets(self._core, self.terminal)
        self._front.set_weights(self._core)
