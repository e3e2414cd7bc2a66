"""The rungs of the ladder that need a solver."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array
from rmpc_ros.control.answer import Answer, Reporter, Request
from rmpc_ros.control.reference import as_trajectory
from rmpc_ros.control.step import GROUPINGS, METHODS, Source, Step
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import CostSignal
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Checked, Optimiser
from rmpc_ros.lmi.plan import Plan
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.lmi.terminal import TerminalSet
from rmpc_ros.offline.goal import Goal, goal_for
from rmpc_ros.offline.table import Table, terminal_set_for
from rmpc_ros.offline.terminal_cost import compute_terminal_cost
from rmpc_ros.problem import Cost, Problem

_FIRST_STEP_ROUNDS = 12


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise a ValueError unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


class Planner:
    """Solves for a certified plan. What it remembers between steps only speeds it up."""

    def __init__(
        self,
        problem: Problem,
        table: Table | None = None,
        grouping: str | None = None,
        solver: str = "builtin",
        terminal: TerminalSet | None = None,
    ) -> None:
        self.grouping = "adaptive" if grouping is None else grouping
        require_choice("grouping", self.grouping, GROUPINGS)
        self._solver = sdp.get_solver(solver)
        self.problem, self._table = problem, table
        with sdp.one_thread():
            self.terminal = terminal_set_for(problem, table, terminal)
            self._stacked = Stacked(problem, self.terminal)
            self._formulation = Formulation(self._stacked)
            self._reporter = Reporter(self._formulation)
            self._optimisers = {
                name: Optimiser(self._formulation, self._solver, name) for name in (self.grouping, "rows")
            }
            self._previous: Checked | None = None
            self.set_cost(problem.cost)

    def set_cost(self, cost: Cost) -> None:
        """Use other weights from the next step on."""
        s, terminal = self._stacked, self.terminal
        self.terminal_cost = terminal and compute_terminal_cost(s.stage, terminal, cost)
        self._weights, self._cost = cost, CostSignal(s, cost, self.terminal_cost)
        self._goal: Goal | None = None
        self._first_gains = self._cost.first_gains()

    def reset(self) -> None:
        """Forget the previous plan, and all else that could make the next step differ."""
        self._previous = None
        self._solver.forget()
        for optimiser in self._optimisers.values():
            optimiser.forget()

    def warm_up(self) -> None:
        """Build what the first real step would otherwise have to, with throw-away solves."""
        x = self.problem.simulation.initial_state
        request = Request(0, x, as_trajectory(self.problem, self.problem.reference))
        for _ in self.answers(request, "ce_rmpc", time.monotonic() + 2):
            pass
        self.reset()

    def _starting_points(self, request: Request, method: str, goal: Goal) -> list[Plan]:
        """Return guesses of the decision and the gain, most promising first."""
        s, start = self._stacked, Start(request.x)
        d = self._cost.unconstrained(request.x, goal.setpoints)
        low, high = self.problem.input_min, self.problem.input_max
        scale, N = s.stage.scales.u, self.problem.horizon
        d[s.v] = np.clip(d[s.v].reshape(N, -1), low / scale, high / scale).ravel()
        guesses = [(gain, d) for gain in self._first_gains]
        if self._previous is not None:
            plan, m = self._previous.plan, len(scale)
            d = plan.d.copy()
            if os.environ.get("SHD","1")=="1": d[: s.v.stop - m] = plan.d[m : s.v.stop]
            gain = plan.gain
            if os.environ.get("SHK","0")=="1" and s.rank:
                gain = gain.copy(); gain[:-m, :-s.rank] = plan.gain[m:, s.rank:]
            guesses.insert(0, (gain, d))
        cell = self._table and self._table.nearest_cell(request.x)
        if cell:
            leads = self._previous is None or method == "fixed_gain"
            guesses.insert(0 if cell.certified and leads else 1, (cell.gain, d))
        return [self._formulation.blank(start, gain, d) for gain, d in guesses]

    def answers(self, request: Request, method: str, until: float | None) -> Iterator[Answer]:
        """Yield the fixed-gain answer and then the optimised one, each as soon as it is checked.

        `until` is a `time.monotonic()` value. If no plan exists, the one answer says so.
        """
        require_choice("method", method, METHODS)
        with sdp.one_thread():
            yield from self._answers(request, method, until)

    def _answers(self, request: Request, method: str, until: float | None) -> Iterator[Answer]:
        started = time.monotonic()
        optimiser = self._optimisers["rows" if method == "nl_rmpc" else self.grouping]
        if self._goal is None or not np.array_equal(self._goal.reference, request.reference):
            self._goal = goal_for(self._stacked, self._weights.Q, request.reference)
        goal = self._goal
        guesses = self._starting_points(request, method, goal)
        slack = self._formulation.slack(guesses[0])
        blocked = self._formulation.blocked_by(slack)
        first = self._previous is None
        optimiser.restart(slack if self._previous is None else self._previous.slack)

        def minimise_cost(origin: Plan) -> Checked | None:
            guess = self._formulation.blank(origin.start, origin.gain, origin.d)
            objective = self._cost.objective(guess.start, goal.setpoints, guess.d, guess.gain)
            return optimiser.at_fixed_gain(replace(guess, objective=objective), until)

        def answer(checked: Checked, source: Source) -> Answer:
            self._previous, bound = checked, checked.plan.cost_bound
            if bound is not None and goal.equilibrium is not None:  # restate it about the reference
                bound = (np.sqrt(bound) + self._cost.distance(goal.setpoints, goal.stated)) ** 2
            return self._reporter.certified(
                request.number,
                checked,
                source,
                cost_bound=None if bound is None else float(bound),
                equilibrium=goal.equilibrium,
                reference_admissible=goal.admissible,
                solve_time=time.monotonic() - started,
            )

        best = minimise_cost(guesses[0])
        if best is None and not optimiser.timed_out:
            best = optimiser.search(guesses[:1] if blocked is not None else guesses, until, blocked is None)
            if best is not None and best.plan.beta <= 1:
                best = minimise_cost(best.plan) or best
        if blocked is not None or best is None or best.plan.beta > 1:
            if best is not None:
                self._previous = best  # a search that ran out of time goes on at the next step
            refusal = self._refusal(best, guesses[0], slack, blocked, optimiser.timed_out)
            if refusal is not None:
                yield Answer(request.number, replace(refusal, solve_time=time.monotonic() - started))
            return
        yield answer(best, Source.FIXED_GAIN)
        if method == "fixed_gain" or best.plan.objective is None:
            return

        fixed = best
        if first:  # there is no linearisation point to inherit, so find a good one
            best = optimiser.refine(best, until, _FIRST_STEP_ROUNDS, 0.003, "tangent")
        if optimiser.form != "tangent" or not first:
            best = optimiser.improve(best.plan, until) or best
        if best is not fixed:
            if best.plan.level > fixed.plan.level:
                if optimiser.timed_out:
                    return
                best = fixed  # the gain was optimal already, to the solver's tolerance
            yield answer(best, Source(method))

    def _refusal(
        self, best: Checked | None, guess: Plan, slack: Array, blocked: int | None, timed_out: bool
    ) -> Step | None:
        """Return the least-violation input, and the limit that stands in the way."""
        if blocked is not None:
            margin = self._reporter.margin(guess, slack, blocked)
        elif best is not None:
            margin = self._reporter.margin(best.plan, best.slack)
        else:
            return None
        u = self._reporter.inputs(guess if best is None else best.plan)[0]
        obstacle = "the terminal set cannot be reached"
        if margin is not None and margin.margin < 0:
            obstacle = f"{margin.limit} at step {margin.step} is exceeded by {-margin.margin:.3g}"
        infeasible = blocked is not None or not timed_out
        lead = "infeasible" if infeasible else "no feasible plan within the deadline"
        return Step(
            u, False, Source.BEST_EFFORT, tightest=margin, infeasible=infeasible,
            detail=f"{lead}: {obstacle}",
        )  # fmt: skip
