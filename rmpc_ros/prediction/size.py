"""The refusal of a problem that is too large for a formulation."""

from __future__ import annotations

from rmpc_ros.problem import Problem, ProblemError


def require_within(problem: Problem, grouping: str, sizes: list[tuple[str, int, int]]) -> None:
    """Raise ProblemError for the first of (what is counted, its count, the limit) that is over."""
    for what, size, most in sizes:
        if size > most:
            cause = (
                f"too large to solve with grouping {grouping!r}: {size:,} {what}, and the limit "
                f"is {most:,}; shorten the horizon or simplify the model"
            )
            raise ProblemError(cause, problem.source, key="horizon")
