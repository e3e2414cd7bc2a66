"""One step of the tube form: solve at the gains in hand, and then look for better gains."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.plan import Answer, Goal, Request
from rmpc_ros.prediction.step import Source
from rmpc_ros.problem.model import Cost, Problem
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.tube.descent import descent
from rmpc_ros.tube.gains import first_tube
from rmpc_ros.tube.objective import Objective
from rmpc_ros.tube.program import Ending, Program, Result
from rmpc_ros.tube.report import Reporter
from rmpc_ros.tube.signals import Signals
from rmpc_ros.tube.tube import Tube

# Shares of the change that `descent` proposes. In a search, the share shrinks with every round.
_FIRST_SHARE, _LEAST_SHARE, _SHRINK = 0.5, 0.02, 0.9
_SEARCH_ROUNDS = 20
_WORTHWHILE = 1e-3  # share of the cost that the tube must be to blame for, before gains are sought


class TubePlanner:
    """The tube form of one core problem, as a `FormPlanner`."""

    def __init__(self, problem: Problem, terminal: Terminal | None) -> None:
        self._signals = Signals(problem, terminal)
        self._first_tube = first_tube(self._signals)
        self._reporter = Reporter(self._signals)
        self.set_cost(problem.cost)

    def set_cost(self, cost: Cost) -> None:
        self._objective = Objective(self._signals, cost, self._first_tube.K)
        self._first = Program(self._first_tube, self._objective)
        self.reset()

    def reset(self) -> None:
        self._first.forget()
        self._held = self._first  # the gains of the last plan
        self._share = _FIRST_SHARE

    def answers(
        self, request: Request, goal: Goal, method: str, until: float | None
    ) -> Iterator[Answer]:
        optimum = self._objective.unconstrained(request.x, goal)
        may_improve = method != "fixed_gain"
        fixed = self._at_held_gains(optimum, until, may_improve)
        if fixed.passed:
            yield self._reporter.certified(request, fixed, Source.FIXED_GAIN, goal)
            better = self._improved(fixed, optimum, goal, until) if may_improve else None
            if better is not None:
                self._held = better.program
                yield self._reporter.certified(request, better, Source.CE_RMPC, goal)
            return
        if may_improve and fixed.program.blocked_by(fixed.worst) is None:
            fixed = self._searched(fixed, optimum, until)
            self._held = fixed.program  # if it failed, the next step's search goes on from here
        if fixed.passed:
            yield self._reporter.certified(request, fixed, Source.CE_RMPC, goal)
        else:
            yield self._reporter.refusal(request, fixed)

    def _at_held_gains(self, optimum: Array, until: float | None, may_improve: bool) -> Result:
        """Solve with the last plan's gains, or with the first ones where those do no worse."""
        if not may_improve:
            self._held = self._first
        result = self._held.minimise(optimum, until)
        if self._held is not self._first and result.ending is not Ending.OUT_OF_TIME:
            first_will_do = not result.price and self._first.passes(self._first.check(optimum))
            if first_will_do or not result.passed:
                other = self._first.minimise(optimum, until)
                if other.passed:
                    self._held, result = self._first, other
        if result.passed or result.ending is Ending.OUT_OF_TIME:
            return result
        return result.program.least_violation(optimum, until, result.point)

    def _improved(
        self, fixed: Result, optimum: Array, goal: Goal, until: float | None
    ) -> Result | None:
        """Return a cheaper plan with other gains, if a limit binds and one descent finds one."""
        if not fixed.price or _out_of_time(until):
            return None
        errors = self._objective.errors(fixed.worst.motion, goal) / self._objective.unit
        if not _tube_price(fixed) > _WORTHWHILE * (errors @ errors / 2):
            return None
        trial = self._with_gains(fixed, self._share).minimise(optimum, until, fixed.point)
        if trial.passed and trial.price < fixed.price:
            self._share = min(2 * self._share, _FIRST_SHARE)
            return trial
        self._share = max(self._share / 3, _LEAST_SHARE)
        return None

    def _searched(self, best: Result, optimum: Array, until: float | None) -> Result:
        """Move the gains until some plan passes, the violation stops falling, or time is up."""
        trial = best
        for count in range(_SEARCH_ROUNDS):
            if not trial.cuts.duals.any() or _out_of_time(until):
                break
            # The violation has kinks, so a step that makes it worse is taken all the same.
            program = self._with_gains(trial, _FIRST_SHARE * _SHRINK**count)
            trial = program.least_violation(optimum, until, trial.point)
            if trial.passed:
                cheapest = program.minimise(optimum, until, trial.point)
                return cheapest if cheapest.passed else trial
            if trial.violation < best.violation:
                best = trial
        return replace(best, ending=Ending.OUT_OF_TIME) if _out_of_time(until) else best

    def _with_gains(self, result: Result, share: float) -> Program:
        K = result.program.tube.K + share * descent(result)
        return Program(Tube(self._signals, K), self._objective)


def _tube_price(result: Result) -> float:
    """Return what the plan would save, to first order, if the binding rows had no spread."""
    signals, worst, rows = result.program.tube.signals, result.worst, result.cuts.rows
    nominal = signals.factor[rows] * worst.values[signals.in_limited][signals.signal[rows]]
    return float(result.cuts.duals @ (worst.excess[rows] - nominal + signals.bound[rows]))


def _out_of_time(until: float | None) -> bool:
    return until is not None and time.monotonic() >= until
