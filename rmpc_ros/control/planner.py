"""The rungs of the ladder that need a solver, over whichever formulation is in use."""

from __future__ import annotations

import pickle
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array
from rmpc_ros.checkpoint import digest
from rmpc_ros.control.arguments import as_reference, as_trajectory, require_choice
from rmpc_ros.control.choice import (
    Choice,
    choose,
    ending_in,
    form_planner,
    planned_core,
    reweighted,
)
from rmpc_ros.control.front_end import aim_of
from rmpc_ros.offline.table import Table
from rmpc_ros.prediction.clock import is_past
from rmpc_ros.prediction.plan import (
    Aim,
    Answer,
    FormPlanner,
    Narrowing,
    Request,
    no_plan,
    not_optimised,
)
from rmpc_ros.prediction.step import GROUPINGS, METHODS, SOLVERS, Failure
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.problem.enclosing.lifting import refitted
from rmpc_ros.problem.names import NamedReference
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.named_goal import Goals


class Planner:
    """Solves for a certified plan. What it remembers between steps is only where to start."""

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        grouping: str | None = None,
        solver: str = "builtin",
        terminal: Terminal | None = None,
    ) -> None:
        """Choose the grouping and the terminal set, unless they are given, and prepare both."""
        grouping = "auto" if grouping is None else grouping
        require_choice("grouping", grouping, GROUPINGS)
        require_choice("solver", solver, SOLVERS)
        self._stated, self._table, self._solver = problem, table, solver
        self.problem = planned_core(problem, table)
        with sdp.one_thread():
            self.choice: Choice = choose(self.problem, table, grouping, terminal)
        self.grouping, self.terminal = self.choice.grouping, self.choice.terminal
        self.problem = ending_in(self.problem, self.terminal)
        self._narrower: dict[Narrowing, Planner] = {}
        self._new_cost: Cost | None = None  # which each narrower planner gets when it is next used
        self._weights = ""  # the digest of that cost, or of a wider planner's
        self._forms: dict[str, FormPlanner] = {}
        self._costs: dict[FormPlanner, Cost] = {}  # which each form has now
        self._goals = Goals(self.problem, self.terminal)
        with sdp.one_thread():
            self._weigh(self._form_for("ce_rmpc"), self._goals.targets(self._own_reference()).cost)

    def set_cost(self, cost: Cost) -> None:
        """Use other weights from the next step on."""
        self.problem = reweighted(self.problem, self._stated, self._table, cost)
        with sdp.one_thread():
            for form in self._forms.values():
                self._weigh(form, self.problem.cost)
        self._goals = Goals(self.problem, self.terminal)
        self._new_cost, self._weights = cost, digest(cost)

    def set_cost_of_wider(self, cost: Cost) -> None:
        """As `set_cost`, with a cost that was made for the problem on the file's ranges."""
        self.set_cost(refitted(cost, self._stated.model))
        self._weights = digest(cost)

    def add_narrower(self, narrowing: Narrowing, planner: Planner | bytes) -> None:
        """Hand the requests on these ranges to a planner, which a `Workshop` may have pickled."""
        self._narrower[narrowing] = (
            planner if isinstance(planner, Planner) else pickle.loads(planner)
        )

    def drop_narrower(self, narrowing: Narrowing) -> None:
        self._narrower.pop(narrowing, None)

    def reset(self) -> None:
        """Forget the previous plan, and all else that could make the next step differ."""
        for form in self._forms.values():
            form.reset()
        for planner in self._narrower.values():
            planner.reset()

    def warm_up(self, method: str = "ce_rmpc") -> None:
        """Build what the first real step would otherwise have to, with throw-away solves."""
        x = self.problem.simulation.initial_state
        request = Request(0, x, self._own_reference())
        self._form_for(method)
        for _ in self.answers(request, method, time.monotonic() + 2):
            pass
        self.reset()

    def answers(self, request: Request, method: str, until: float | None) -> Iterator[Answer]:
        """Yield the fixed-gain answer and then the optimised one, each as soon as it is checked.

        `until` is a `time.monotonic()` value. With no plan, the one answer says why.
        """
        require_choice("method", method, METHODS)
        if request.narrowing or request.otherwise:
            yield from self._on_each_range(request, method, until)
            return
        form = self._form_for(method)
        with sdp.one_thread(), np.errstate(all="ignore"):  # nothing but a check can certify
            yield from self._solved(form, request, method, until)

    def _on_each_range(self, first: Request, method: str, until: float | None) -> Iterator[Answer]:
        """Try a request's ranges in turn, until some give a plan. Only the first may refuse."""
        request: Request | None = first
        while request is not None:
            planner = self._narrower[request.narrowing] if request.narrowing else self
            if self._new_cost is not None and planner._weights != self._weights:
                planner.set_cost_of_wider(self._new_cost)
            own, answer = replace(request, narrowing=(), otherwise=None), None
            for answer in planner.answers(own, "fixed_gain" if request.quick else method, until):
                if answer.plan is not None or request is first:
                    yield replace(answer, narrowing=request.narrowing)
            if (answer and answer.plan) or is_past(until):
                return
            request = request.otherwise

    def _solved(
        self, form: FormPlanner, request: Request, method: str, until: float | None
    ) -> Iterator[Answer]:
        in_hand = None
        try:
            targets = self._goals.targets(request.reference)
            self._weigh(form, targets.cost)
            goal = targets.within_sight(self._goals.goal(request.reference, until), request.x)
            for in_hand in form.answers(request, goal, method, until):
                yield in_hand
        except TimeoutError:
            yield no_plan(request, Failure.OUT_OF_TIME)
        except np.linalg.LinAlgError as error:
            form.reset()
            if in_hand is None:
                yield no_plan(request, Failure.NUMERICAL, str(error).lower())
            else:
                yield in_hand.noting(not_optimised(Failure.NUMERICAL))

    def _own_reference(self) -> Array | Aim:
        """Return the file's reference, as a request has it."""
        stated = self._stated
        reference = as_reference(stated, stated.stated_reference)
        if isinstance(reference, NamedReference):
            return aim_of(stated, reference, stated.simulation.initial_state)
        return as_trajectory(self.problem, self.problem.reference)

    def _weigh(self, form: FormPlanner, cost: Cost) -> None:
        """Give a form this cost, which a reference by name may have added to."""
        if self._costs[form] is not cost:
            form.set_cost(cost)
            self._costs[form] = cost

    def _form_for(self, method: str) -> FormPlanner:
        grouping = "rows" if method == "nl_rmpc" else self.grouping
        if grouping not in self._forms:
            with sdp.one_thread():
                self._forms[grouping] = form_planner(
                    self.problem, self.terminal, grouping, self._solver, self._table
                )
            self._costs[self._forms[grouping]] = self.problem.cost
        return self._forms[grouping]
