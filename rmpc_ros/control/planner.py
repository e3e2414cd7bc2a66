"""The rungs of the ladder that need a solver, over whichever formulation is in use."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.control.arguments import as_trajectory, require_choice
from rmpc_ros.control.choice import Choice, choose, form_planner, planned_core, reweighted
from rmpc_ros.offline.table import Table
from rmpc_ros.prediction.plan import Answer, FormPlanner, Request, no_plan, not_optimised
from rmpc_ros.prediction.step import GROUPINGS, METHODS, SOLVERS, Failure
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.goal import Targets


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
        self._forms: dict[str, FormPlanner] = {}
        self._form_for("ce_rmpc")
        self._targets = Targets(self.problem, self.terminal)

    def set_cost(self, cost: Cost) -> None:
        """Use other weights from the next step on."""
        self.problem = reweighted(self.problem, self._stated, self._table, cost)
        with sdp.one_thread():
            for form in self._forms.values():
                form.set_cost(self.problem.cost)
        self._targets = Targets(self.problem, self.terminal)

    def reset(self) -> None:
        """Forget the previous plan, and all else that could make the next step differ."""
        for form in self._forms.values():
            form.reset()

    def warm_up(self, method: str = "ce_rmpc") -> None:
        """Build what the first real step would otherwise have to, with throw-away solves."""
        x = self.problem.simulation.initial_state
        request = Request(0, x, as_trajectory(self.problem, self.problem.reference))
        self._form_for(method)
        for _ in self.answers(request, method, time.monotonic() + 2):
            pass
        self.reset()

    def answers(self, request: Request, method: str, until: float | None) -> Iterator[Answer]:
        """Yield the fixed-gain answer and then the optimised one, each as soon as it is checked.

        `until` is a `time.monotonic()` value. With no plan, the one answer says why.
        """
        require_choice("method", method, METHODS)
        form = self._form_for(method)
        with sdp.one_thread(), np.errstate(all="ignore"):  # nothing but a check can certify
            yield from self._solved(form, request, method, until)

    def _solved(
        self, form: FormPlanner, request: Request, method: str, until: float | None
    ) -> Iterator[Answer]:
        in_hand = None
        try:
            goal = self._targets.within_sight(
                self._targets.goal(request.reference, until), request.x
            )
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

    def _form_for(self, method: str) -> FormPlanner:
        grouping = "rows" if method == "nl_rmpc" else self.grouping
        if grouping not in self._forms:
            with sdp.one_thread():
                self._forms[grouping] = form_planner(
                    self.problem, self.terminal, grouping, self._solver, self._table
                )
        return self._forms[grouping]
