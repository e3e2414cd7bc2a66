"""One step of the LMI form: solve at a fixed gain, and then with the gain free."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import CostSignal
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Checked, Optimiser
from rmpc_ros.lmi.plan import Plan
from rmpc_ros.lmi.report import Reporter
from rmpc_ros.lmi.search import ROUNDS, search
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.plan import Answer, Goal, Request
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.terminal.cost import terminal_cost_for
from rmpc_ros.terminal.family import Terminal

# With no linearisation point to inherit, the first step refines its own: at most so many rounds,
# until one lowers the cost by less than this share.
_FIRST_ROUNDS, _FIRST_TOLERANCE = 12, 0.003


class Hints(Protocol):
    """Where to start a solve, as a look-up table knows it."""

    def require_fit(self, formulation: Formulation) -> None: ...

    def gain_near(self, x: Array) -> tuple[Array, bool]: ...

    def plan_at(self, x: Array) -> Plan | None: ...


class LmiPlanner:
    """The LMIs of one core problem under one grouping, as a `FormPlanner`."""

    def __init__(
        self,
        problem: Problem,
        terminal: Terminal | None,
        grouping: str,
        solver: str = "builtin",
        table: Hints | None = None,
    ) -> None:
        self.problem, self.terminal, self._table = problem, terminal, table
        self._solver = sdp.get_solver(solver)
        self._stacked = Stacked(problem, terminal)
        self._formulation = Formulation(self._stacked)
        if table is not None:
            table.require_fit(self._formulation)
        self._formulation.prepare(rows=grouping != "single")
        self._reporter = Reporter(self._formulation)
        self._optimiser = Optimiser(self._formulation, self._solver, grouping)
        self._previous: Checked | None = None
        self.set_cost(problem.cost)

    def set_cost(self, cost: Cost) -> None:
        s, terminal = self._stacked, self.terminal
        terminal_cost = terminal_cost_for(s.problem, s.stage, terminal, cost) if terminal else None
        self._cost = CostSignal(s, cost, terminal_cost)
        self._first_gains = self._cost.first_gains()

    def reset(self) -> None:
        self._previous = None
        self._solver.forget()
        self._optimiser.forget()

    def answers(
        self, request: Request, goal: Goal, method: str, until: float | None
    ) -> Iterator[Answer]:
        optimiser = self._optimiser
        previous, guesses = self._previous, self._guesses(request.x, method, goal)
        slack = self._formulation.slack(guesses[0])
        blocked = self._formulation.blocked_by(slack)
        optimiser.restart(
            slack if previous is None else previous.slack, until, method == "fixed_gain"
        )

        best = self._minimise_cost(optimiser, guesses[0], goal)
        if best is None and not optimiser.timed_out:
            if blocked is not None:
                best = search(optimiser, guesses[:1], rounds=0)
            elif previous is not None and previous.plan.beta > 1:
                best = search(optimiser, guesses[:1], ROUNDS if until else 3)  # it goes on
            else:
                best = search(optimiser, guesses if previous is None else guesses[:2])
            if best is not None and best.plan.beta <= 1:
                best = self._minimise_cost(optimiser, best.plan, goal) or best
        self._previous = best or previous
        if blocked is not None:
            margin = self._reporter.margin(guesses[0], slack, blocked)
            yield self._reporter.refusal(request, best.plan if best else guesses[0], margin, True)
        elif best is not None and best.plan.beta > 1:
            margin = self._reporter.margin(best.plan, best.slack)
            yield self._reporter.refusal(request, best.plan, margin, not optimiser.timed_out)
        elif best is not None:
            yield self._certified(request, best, Source.FIXED_GAIN, goal)
            if method != "fixed_gain" and best.plan.objective is not None:
                optimised = self._optimise_gain(optimiser, best, previous is None)
                if optimised is not None:
                    self._previous = optimised
                    yield self._certified(request, optimised, Source(method), goal)

    def _guesses(self, x: Array, method: str, goal: Goal) -> list[Plan]:
        """Return a guess of the decision with each gain to try, the most promising first."""
        s, gains = self._stacked, list(self._first_gains)
        scale, previous = s.stage.scales.u, self._previous
        if previous is None:
            d = self._cost.unconstrained(x, goal.setpoints)
            low, high = self.problem.input_min / scale, self.problem.input_max / scale
            d[s.v] = np.clip(d[s.v].reshape(-1, len(scale)), low, high).ravel()
        else:
            d, shifted = s.shifted(previous.plan.d, previous.plan.gain)
            gains = [previous.plan.gain, shifted]
            # A terminal set shapes the gain by the steps that remain, so there it must not shift.
            if method != "fixed_gain" and self.terminal is None:
                gains.reverse()
        if self._table is not None and (previous is None or method == "fixed_gain"):
            gain, certified = self._table.gain_near(x)
            gains.insert(0 if certified else 1, gain)
            plan = self._table.plan_at(x) if previous is None else None
            d = d if plan is None else plan.d
        return [self._formulation.blank(Start(x), gain, d) for gain in gains]

    def _minimise_cost(self, optimiser: Optimiser, guess: Plan, goal: Goal) -> Checked | None:
        objective = self._cost.objective(guess.start, goal.setpoints, guess.d, guess.gain)
        return optimiser.at_fixed_gain(replace(guess, objective=objective))

    @staticmethod
    def _optimise_gain(optimiser: Optimiser, fixed: Checked, first: bool) -> Checked | None:
        """Return a plan that is no worse than `fixed`, or None if no linearised solve finished."""
        best = fixed
        if first:
            best = optimiser.refine(best, _FIRST_ROUNDS, _FIRST_TOLERANCE, "tangent")
        if not first or optimiser.form != "tangent":
            best = optimiser.improve(best.plan) or best
        if best is fixed or best.plan.level <= fixed.plan.level:
            return None if best is fixed else best
        return None if optimiser.timed_out else fixed  # its gain was optimal already

    def _certified(self, request: Request, checked: Checked, source: Source, goal: Goal) -> Answer:
        bound = checked.plan.cost_bound
        if bound is not None and goal.equilibrium is not None:  # restate it about the reference
            bound = (math.sqrt(bound) + self._cost.distance(goal.setpoints, goal.stated)) ** 2
        return self._reporter.certified(request, checked, source, bound, goal)
