"""One step of the tube form: solve at the gains in hand, and then look for better gains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.clock import is_past
from rmpc_ros.prediction.plan import Answer, Goal, Request, not_cheapest, not_optimised
from rmpc_ros.prediction.size import affordable_seconds
from rmpc_ros.prediction.step import Failure, Source
from rmpc_ros.problem.definition import Cost, Problem
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.tube.descent import descent
from rmpc_ros.tube.gains import first_tube
from rmpc_ros.tube.objective import Objective
from rmpc_ros.tube.program import Program, Result, Task
from rmpc_ros.tube.report import Reporter
from rmpc_ros.tube.signals import Signals
from rmpc_ros.tube.size import seconds_for_new_gains
from rmpc_ros.tube.tube import Tube

# Shares of the change that `descent` proposes. When a plan exists, the share starts small and grows
# with success. In a search for a plan, it starts large and shrinks with every round.
_FIRST_SHARE, _SHARE_RANGE = 0.03, (0.01, 0.5)
_SEARCH_SHARE, _SHRINK = 0.5, 0.9
_SEARCH_ROUNDS, _FEWEST_ROUNDS, _SEARCH_SECONDS = 20, 3, 1.0
_WORTHWHILE = 1e-3  # share of the cost that other gains must be able to save, and then do save
_LONGEST_PAUSE = 16  # steps without another attempt, after attempts that saved less
_KEPT_PREVIEWS = 4  # programs at the held gains, one for each length of the previews


class TubePlanner:
    """The tube form of one core problem, as a `FormPlanner`."""

    def __init__(self, problem: Problem, terminal: Terminal | None) -> None:
        self._signals = self._unpreviewed = Signals(problem, terminal)
        self._held_tube = first_tube(self._signals)
        self._reporter = Reporter(self._signals)
        # Both come from the problem's size and not from a clock, so a run is repeatable.
        seconds = seconds_for_new_gains(self._signals)
        self._improves = seconds <= affordable_seconds(problem)
        self._rounds = int(np.clip(_SEARCH_SECONDS / seconds, _FEWEST_ROUNDS, _SEARCH_ROUNDS))
        self.set_cost(problem.cost)

    def set_cost(self, cost: Cost) -> None:
        layout = self._signals.layout
        self._objective = Objective(self._unpreviewed, cost, self._held_tube.K)
        self._held_programs: dict[tuple[int, ...], Program] = {}  # the least recently used first
        for length in (0, 1, layout.horizon):
            self._use_previews((length,) * layout.feeds.count)
        self.reset()

    def _use_previews(self, lengths: tuple[int, ...]) -> None:
        """Plan with the disturbances' bounds as they are under previews of these lengths."""
        programs, tube = self._held_programs, self._held_tube
        if (held := programs.pop(lengths, None)) is None:
            tube = Tube(self._unpreviewed.previewing(lengths), tube.K) if any(lengths) else tube
            held = Program(tube, self._objective)
            self._reporter.prepare(held)
        programs[lengths], self._held, self._signals = held, held, held.tube.signals
        if len(programs) > _KEPT_PREVIEWS:
            del programs[next(iter(programs))]

    def reset(self) -> None:
        for program in self._held_programs.values():
            program.reset()
        self._last_gains: Array | None = None  # of the last step's plan, if it had one
        self._search_from: Array | None = None  # the gains at which the last step's search gave up
        self._share, self._pause, self._wait = _FIRST_SHARE, 0, 0

    def answers(
        self, request: Request, goal: Goal, method: str, until: float | None
    ) -> Iterator[Answer]:
        if (feeds := self._signals.layout.feeds).count:
            self._use_previews(feeds.lengths(request.preview))
        optimum = self._objective.unconstrained(request.x, goal, request.preview)
        task = Task(optimum, request.rounding, until)
        fixed = self._held.minimise(task)
        if fixed.passed:
            answer = self._certified(request, fixed, Source.FIXED_GAIN, goal)
            yield answer
            if method != "fixed_gain" and self._improves and fixed.price:
                if better := self._improved(fixed, task, goal):
                    yield self._certified(request, better, Source.CE_RMPC, goal)
                elif is_past(until):
                    yield answer.noting(not_optimised(Failure.OUT_OF_TIME))
            return

        may_move = method != "fixed_gain" and fixed.blocked is None
        best = self._with_last_gains(task, fixed) if may_move else fixed
        if best.failure not in (None, Failure.OUT_OF_TIME):
            best = _cheapest(self._held.least_violation(task, fixed.point), task)
        if may_move and not best.passed:
            best = self._searched(best, task)
        if best.passed:
            source = Source.FIXED_GAIN if best.program is self._held else Source.CE_RMPC
            yield self._certified(request, best, source, goal)
        else:
            self._last_gains = None
            yield self._reporter.refusal(request, best)

    def _certified(self, request: Request, result: Result, source: Source, goal: Goal) -> Answer:
        self._last_gains, self._search_from = result.program.tube.K, None
        answer = self._reporter.certified(request, result, source, goal)
        return answer.noting(not_cheapest(result.unfinished)) if result.unfinished else answer

    def _with_last_gains(self, task: Task, fixed: Result) -> Result:
        """Solve with the last plan's gains, one step on. The rest of that plan then still fits."""
        terminal, last = self._signals.terminal, self._last_gains
        if last is None or is_past(task.until):
            return fixed
        K = np.concatenate((last[1:], [last[-1] if terminal is None else terminal.K]))
        return self._program(K).minimise(task, fixed.point)

    def _improved(self, fixed: Result, task: Task, goal: Goal) -> Result | None:
        """Return a cheaper plan whose cost bound is no higher, if one descent finds it."""
        self._wait = max(self._wait - 1, 0)
        if self._wait or is_past(task.until):
            return None
        errors = self._objective.errors(fixed.worst.motion, goal) / self._objective.unit
        worthwhile = _WORTHWHILE * float(errors @ errors) / 2
        if not _tube_price(fixed) > worthwhile:
            return None
        change = descent(fixed, self._reporter.cost_slopes(fixed, goal))
        program = self._program(self._held.tube.K + self._share * change)
        trial, bound = program.minimise(task, fixed.point), self._reporter.cost_bound
        saved = fixed.price - trial.price
        better = trial.passed and saved > 0 and bound(trial, goal) <= bound(fixed, goal)

        self._share = float(np.clip(self._share * (2 if better else 0.25), *_SHARE_RANGE))
        paid = better and saved > worthwhile
        self._wait = self._pause = 0 if paid else min(2 * self._pause + 1, _LONGEST_PAUSE)
        return trial if better else None

    def _searched(self, best: Result, task: Task) -> Result:
        """Move the gains until some plan passes, or the rounds or the time are used up.

        A search that fails is carried on at the next step, and after that begun afresh.
        """
        trial, resumed, self._search_from = best, self._search_from, None
        if resumed is not None and not is_past(task.until):
            trial = self._program(resumed).least_violation(task, best.point)
        for count in range(self._rounds):
            if trial.passed or not trial.cuts.duals.any() or is_past(task.until):
                break
            # The violation has kinks, so a step that makes it worse is taken all the same.
            share = _SEARCH_SHARE * _SHRINK**count
            program = self._program(trial.program.tube.K + share * descent(trial))
            trial = program.least_violation(task, trial.point)
            if trial.violation < best.violation:
                best = trial
        if trial.passed:
            return _cheapest(trial, task)
        if is_past(task.until):
            self._search_from = trial.program.tube.K
            return replace(best, failure=Failure.OUT_OF_TIME)
        self._search_from = trial.program.tube.K if resumed is None else None
        return best

    def _program(self, K: Array) -> Program:
        return Program(Tube(self._signals, K), self._objective)


def _tube_price(result: Result) -> float:
    """Return what the plan would save, to first order, if the binding rows had no spread."""
    signals, worst, rows = result.program.tube.signals, result.worst, result.cuts.rows
    nominal = signals.factor[rows] * worst.values[signals.in_limited][signals.signal[rows]]
    return float(result.cuts.duals @ (worst.excess[rows] - nominal + signals.bound[rows]))


def _cheapest(feasible: Result, task: Task) -> Result:
    """Go from a motion that merely passes to the cheapest, or else say why not."""
    if not feasible.passed:
        return feasible
    cheapest = feasible.program.minimise(task, feasible.point)
    late = cheapest.failure is Failure.OUT_OF_TIME
    unfinished = Failure.OUT_OF_TIME if late else Failure.NUMERICAL
    return cheapest if cheapest.passed else replace(feasible, unfinished=unfinished)
