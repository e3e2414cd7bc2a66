"""One step of the LMI form: solve at a fixed gain, and then with the gain free."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import CostSignal
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Checked, Ending, Found, Optimiser
from rmpc_ros.lmi.plan import Plan
from rmpc_ros.lmi.report import Reporter
from rmpc_ros.lmi.search import ROUNDS, search_for_gain
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.plan import Answer, Goal, Request, no_plan, not_cheapest, not_optimised
from rmpc_ros.prediction.step import Failure, Margin, Source
from rmpc_ros.problem import Cost, Problem
from rmpc_ros.terminal.cost import terminal_cost_for
from rmpc_ros.terminal.family import Terminal

# With no linearisation point to inherit, the first step refines its own: at most so many rounds,
# until one lowers the cost by less than this share.
_FIRST_ROUNDS, _FIRST_TOLERANCE = 12, 0.003
_PROGRESS = 0.98  # a search goes on at the next step if it cut β − 1 to less than this share
_GAIN_SHARES = (1.0, 0.7, 1.3, 0.4, 0.15)  # of the first gains, in turn, while solves fail


class Hints(Protocol):
    """Where to start a solve, as a look-up table knows it."""

    def require_fit(self, formulation: Formulation) -> None: ...

    def gain_near(self, x: Array) -> tuple[Array, bool]: ...

    def plan_at(self, x: Array) -> Plan | None: ...


@dataclass(frozen=True, eq=False)
class _Attempt:
    """What the solves at a fixed gain came to, from one start."""

    guess: Plan
    best: Checked | None  # with β above 1 if it cannot keep the limits
    failure: Failure  # the cause, unless `best` is a plan of least cost
    blocked: Margin | None  # a limit that no input can keep

    @property
    def failed_in_time(self) -> bool:
        """Whether it found no plan of least cost, though another start might have."""
        cheapest = self.best is not None and self.best.plan.objective is not None
        return not cheapest and self.blocked is None and self.failure is not Failure.OUT_OF_TIME

    def or_else(self, other: _Attempt) -> _Attempt:
        """Return this attempt, unless it has no plan and the other came nearer to one."""
        betas = [np.inf if each.best is None else each.best.plan.beta for each in (self, other)]
        return other if betas[0] > max(betas[1], 1) else self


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
        self.set_cost(problem.cost)
        self.reset()

    def set_cost(self, cost: Cost) -> None:
        s, terminal = self._stacked, self.terminal
        terminal_cost = terminal_cost_for(s.problem, s.stage, terminal, cost) if terminal else None
        self._cost = CostSignal(s, cost, terminal_cost)
        self._first_gains = self._cost.first_gains()

    def reset(self) -> None:
        self._start_afresh()
        self._failures = 0  # solves in a row that gave no plan of least cost

    def _start_afresh(self) -> None:
        self._previous: Checked | None = None
        self._solver.reset()
        self._optimiser.reset()

    def answers(
        self, request: Request, goal: Goal, method: str, until: float | None
    ) -> Iterator[Answer]:
        previous = self._previous
        attempt = self._attempt(request, goal, method, until)
        if attempt.failed_in_time and previous is not None and previous.plan.beta <= 1:
            self._start_afresh()  # the last step's plan may be to blame
            attempt, previous = self._attempt(request, goal, method, until).or_else(attempt), None
        self._remember(attempt, previous)

        best, reporter = attempt.best, self._reporter
        if attempt.blocked is not None:
            plan = attempt.guess if best is None else best.plan
            yield reporter.refusal(request, plan, attempt.blocked, Failure.INFEASIBLE)
        elif best is None:
            yield no_plan(request, attempt.failure)
        elif best.plan.beta > 1:
            margin = reporter.margin(best.plan, best.slack)
            yield reporter.refusal(request, best.plan, margin, attempt.failure)
        elif best.plan.objective is None:
            answer = self._certified(request, best, Source.FIXED_GAIN, goal)
            yield answer.noting(not_cheapest(attempt.failure))
        else:
            yield from self._improving(request, goal, method, best, first=previous is None)

    def _attempt(self, request: Request, goal: Goal, method: str, until: float | None) -> _Attempt:
        """Minimise the cost at a fixed gain, and search for a better gain if that finds no plan."""
        optimiser, previous = self._optimiser, self._previous
        guesses = self._guesses(request.x, method, goal)
        slack = self._formulation.slack(guesses[0])
        row = self._formulation.blocked_by(slack, request.rounding)
        optimiser.begin_step(
            slack if previous is None else previous.slack, until, method == "fixed_gain"
        )

        best, ending = self._minimise_cost(guesses[0], goal)
        if best is None and ending is not Ending.OUT_OF_TIME:
            if row is not None:  # no gain can help, so only find the input of least violation
                best, ending = search_for_gain(optimiser, guesses[:1], rounds=0)
            elif previous is not None and previous.plan.beta > 1:  # the last search goes on
                best, ending = search_for_gain(optimiser, guesses[:1], ROUNDS if until else 3)
            else:
                starts = guesses if previous is None else guesses[:2]
                best, ending = search_for_gain(optimiser, starts)
            if best is not None and best.plan.beta <= 1:
                cheapest, ending = self._minimise_cost(best.plan, goal)
                best = cheapest or best

        failure = ending.failure
        if best is not None and ending is not Ending.OUT_OF_TIME:
            failure = Failure.INFEASIBLE if best.plan.beta > 1 else Failure.NUMERICAL
        blocked = None if row is None else self._reporter.margin(guesses[0], slack, row)
        return _Attempt(guesses[0], best, failure, blocked)

    def _remember(self, attempt: _Attempt, previous: Checked | None) -> None:
        """Keep where the next step starts. That is never where this one failed to get anywhere."""
        best = attempt.best
        self._previous = best or previous
        if not attempt.failed_in_time:
            self._failures = 0
            return
        self._failures += 1
        before = np.inf if previous is None else previous.plan.beta
        if best is None or not 1 < best.plan.beta < 1 + _PROGRESS * (before - 1):
            self._start_afresh()

    def _improving(
        self, request: Request, goal: Goal, method: str, fixed: Checked, first: bool
    ) -> Iterator[Answer]:
        """Yield the fixed-gain answer, and then the optimised one or why there is none."""
        answer = self._certified(request, fixed, Source.FIXED_GAIN, goal)
        yield answer
        if method == "fixed_gain":
            return
        optimised, ending = self._with_free_gain(fixed, first)
        if optimised is None:
            failure = Failure.OUT_OF_TIME if ending is Ending.OUT_OF_TIME else Failure.NUMERICAL
            yield answer.noting(not_optimised(failure))
        else:
            self._previous = optimised
            # The minimised cost leaves out a part of the bound, which must not get worse either.
            bounds = [self._cost.bound(each.plan, goal) or 0.0 for each in (optimised, fixed)]
            best = optimised if bounds[0] <= bounds[1] else fixed
            yield self._certified(request, best, Source(method), goal)

    def _guesses(self, x: Array, method: str, goal: Goal) -> list[Plan]:
        """Return a guess of the decision with each gain to try, the most promising first."""
        s, gains = self._stacked, list(self._first_gains)
        scale, previous = s.stage.scales.u, self._previous
        if previous is None:
            gains = [_GAIN_SHARES[self._failures % len(_GAIN_SHARES)] * gain for gain in gains]
            d = self._cost.unconstrained(x, goal.setpoints)
            if self.terminal is not None and s.stage.scales.drifting.any():
                d[s.theta] = self.terminal.nearest(x)  # the cost may have no say in θ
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

    def _minimise_cost(self, guess: Plan, goal: Goal) -> Found:
        objective = self._cost.objective(guess.start, goal.setpoints, guess.d, guess.gain)
        return self._optimiser.solve_at_fixed_gain(replace(guess, objective=objective))

    def _with_free_gain(self, fixed: Checked, first: bool) -> Found:
        """Find a plan that is no worse than `fixed`. There is none if no such solve finished."""
        optimiser, best, ending = self._optimiser, fixed, Ending.FINISHED
        if first:
            best, ending = optimiser.refine_gain(best, _FIRST_ROUNDS, _FIRST_TOLERANCE, "tangent")
        if not first or optimiser.form != "tangent":
            better, ending = optimiser.optimise_gain(best.plan)
            best = better or best
        if best is fixed:
            return Found(None, ending)
        if best.plan.gamma_squared <= fixed.plan.gamma_squared:
            return Found(best, ending)
        # A solve that had its time and gained nothing shows that the gain was optimal already.
        return Found(None if ending is Ending.OUT_OF_TIME else fixed, ending)

    def _certified(self, request: Request, checked: Checked, source: Source, goal: Goal) -> Answer:
        bound = self._cost.bound(checked.plan, goal)
        return self._reporter.certified(request, checked, source, bound, goal)
