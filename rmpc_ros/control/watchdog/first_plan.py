"""Which of several problems a node runs: the first that has a plan from its own start state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.control.watchdog.supervisor import SolverError
from rmpc_ros.problem import Problem, ProblemError


def first_with_a_plan(problems: Sequence[Problem], has_plan: Callable[[Problem], bool]) -> Problem:
    """Return the first that can be set up and has a plan, or else the last, which is not tried."""
    for problem in problems[:-1]:
        with suppress(ProblemError, SolverError):
            if has_plan(problem):
                return problem
    return problems[-1]


def has_first_plan(problem: Problem, grouping: str | None, solver: str) -> bool:
    """Make the solve that a node asks of its solver process, but in this process."""
    planner = Planner(problem, None, grouping, solver)
    request = Ladder(problem, None, planner.terminal).observe(problem.simulation.initial_state)
    return any(each.plan is not None for each in planner.answers(request, "fixed_gain", None))
