"""The largest problem that is solved. A larger one is refused before anything is built."""

from __future__ import annotations

import numpy as np

from rmpc_ros.prediction.size import require_within
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem

MOST_STATES = 60
MOST_LMI_ROWS = 800
MOST_GAIN_VARIABLES = 5_000
MOST_LIMIT_ROWS = 6_000
MOST_ENTRIES = 30_000_000  # in all LMIs together, when each row has its own

# A fit to the median steps of a dozen plants, on one 2.6 GHz core with numba. A unit is one
# variable against one entry of the largest LMI. Each plant lies within a factor of about two.
_LEAST_SECONDS, _SECONDS_A_UNIT = 0.003, 2.5e-8


def require_solvable(problem: Problem, grouping: str) -> None:
    """Raise ProblemError if the LMIs of a core problem are past a size limit."""
    sides, largest, variables, entries = _counts(problem, grouping)
    sizes = [
        ("states", len(problem.states), MOST_STATES),
        ("sides of limits over the horizon", sides, MOST_LIMIT_ROWS),
        ("rows in its largest LMI", largest, MOST_LMI_ROWS),
        ("variables in the feedback gain", variables, MOST_GAIN_VARIABLES),
        ("entries in its LMIs", entries, MOST_ENTRIES),
    ]
    require_within(problem, grouping, sizes)


def typical_seconds(problem: Problem) -> float:
    """Estimate a step of "adaptive" from its size alone, so that every machine agrees."""
    _, largest, variables, _ = _counts(problem, "adaptive")
    inputs = problem.horizon * len(problem.inputs)
    return _LEAST_SECONDS + _SECONDS_A_UNIT * largest**2 * (variables + inputs)


def _counts(problem: Problem, grouping: str) -> tuple[int, int, int, int]:
    """Count the sides of limits, the largest LMI's rows, the gain's variables and all entries."""
    model, N = problem.model, problem.horizon
    (n, m), w = model.B.shape, model.Bw.shape[1]
    p, q = model.Bp.shape[1] + w, len(model.Cq) + w - max(model.ball - 1, 0)
    rank = len(Stage(problem).V)
    sides = sum(
        int(np.isfinite(limits.lower).sum() + np.isfinite(limits.upper).sum())
        for limits in (problem.limits, problem.final_limits)
    )
    pairs, extra = N * (N - 1) // 2, N * (p + q + rank * (grouping != "adaptive"))
    head = max(min(N * (m + p), (N + 1) * (n + m)), sides * (grouping == "single"))
    variables = pairs * rank * (m + rank * (grouping != "adaptive"))
    return sides, head + extra, variables, sides * extra**2 // 3 * (grouping == "rows")
