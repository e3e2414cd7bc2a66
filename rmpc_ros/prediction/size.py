"""What a problem's size allows: whether it is solved at all, and how long a step may take."""

from __future__ import annotations

from rmpc_ros.problem import Problem, ProblemError

_SLOW_STEP = 2.5  # typical steps
_LONGEST = 0.1  # seconds for a slow step, however long the sample


def require_within(problem: Problem, grouping: str, sizes: list[tuple[str, int, int]]) -> None:
    """Raise ProblemError for the first of (what is counted, its count, the limit) that is over."""
    for what, size, most in sizes:
        if size > most:
            cause = (
                f"too large to solve with grouping {grouping!r}: {size:,} {what}, and the limit "
                f"is {most:,}; simplify the model or shorten the horizon"
            )
            if problem.terminal != "invariant":
                cause += ", which is less safe without 'terminal: invariant'"
            raise ProblemError(cause, problem.source, key="horizon")


def affordable_seconds(problem: Problem) -> float:
    """Return the typical time of a step whose slow ones still take at most half a sample."""
    return min(problem.sample_time / 2, _LONGEST) / _SLOW_STEP
