"""The largest problem that is solved. A larger one is refused before anything is built."""

from __future__ import annotations

import numpy as np

from rmpc_ros.problem import Problem, ProblemError

MOST_STATES = 60
MOST_LMI_ROWS = 800
MOST_GAIN_VARIABLES = 5_000
MOST_LIMIT_ROWS = 6_000
MOST_ENTRIES = 30_000_000  # in all LMIs together, when each row has its own


def require_solvable(problem: Problem, grouping: str) -> None:
    """Raise ProblemError if the problem is past a size limit."""
    model, N = problem.model, problem.horizon
    (n, m), w = model.B.shape, model.Bw.shape[1]
    p, q = model.Bp.shape[1] + w, len(model.Cq) + w
    rank = int(np.linalg.matrix_rank(np.hstack((model.Bp, model.Bw)))) if p else 0
    rows = sum(
        int(np.isfinite(limits.lower).sum() + np.isfinite(limits.upper).sum())
        for limits in (problem.limits, problem.final_limits)
    )
    pairs, extra = N * (N - 1) // 2, N * (p + q + rank * (grouping != "adaptive"))
    head = max(min(N * (m + p), (N + 1) * (n + m)), rows * (grouping == "single"))
    sizes = [
        ("states", n, MOST_STATES),
        ("sides of limits over the horizon", rows, MOST_LIMIT_ROWS),
        ("rows in its largest LMI", head + extra, MOST_LMI_ROWS),
        (
            "variables in the feedback gain",
            pairs * rank * (m + rank * (grouping != "adaptive")),
            MOST_GAIN_VARIABLES,
        ),
        ("entries in its LMIs", rows * extra**2 // 3 * (grouping == "rows"), MOST_ENTRIES),
    ]
    for what, size, most in sizes:
        if size > most:
            cause = (
                f"too large to solve with grouping {grouping!r}: {size:,} {what}, and the limit "
                f"is {most:,}; shorten the horizon or simplify the model"
            )
            raise ProblemError(cause, problem.source, key="horizon")
