"""What the off-centre runs of one controller come to, as figures and as cells of a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from benchmarks.loops import STEPS, Trace


def step_time(runs: Sequence[Trace], percentile: float = 50) -> float:
    """Return a percentile of the seconds that a whole step took, over all the runs."""
    return float(np.percentile(np.concatenate([run.seconds for run in runs]), percentile))


def step_count(runs: Sequence[Trace]) -> int:
    """Return the number of steps in all the runs."""
    return sum(len(run.seconds) for run in runs)


def solved_share(runs: Sequence[Trace]) -> str:
    """Return the share of steps at which the optimisation found a solution."""
    return f"{1 - sum(run.unsolved for run in runs) / step_count(runs):.1%}"


def broken(runs: Sequence[Trace]) -> str:
    """Return the steps beyond a hard limit, and the worst excess as a share of its limit."""
    steps, worst = sum(run.violations for run in runs), max(run.worst_excess for run in runs)
    if any(run.diverged for run in runs):
        return f"{steps}, then lost"
    return f"{steps}, by {100 * worst:.2g}%" if steps else "0"


def cost_ratio(runs: Sequence[Trace], yardsticks: Sequence[Trace]) -> str:
    """Return J over the yardstick's J, in the run where that is worse.

    If a run was cut short or lost its plant, both are summed over the steps that both have.
    """
    ratios = []
    for run, yardstick in zip(runs, yardsticks):
        steps = min(len(run.seconds), len(yardstick.seconds))
        cost, base = run.stage_costs[:steps].sum(), yardstick.stage_costs[:steps].sum()
        ratios.append((cost / base if cost != base else 1.0, steps))
    ratio, steps = max(ratios)
    return f"{ratio:.2f}" if steps == STEPS else f"{ratio:.2f} over {steps} steps"
