"""Steps 1 and 2 of Algorithm 1: the search for a gain at which the limits can be kept."""

from __future__ import annotations

from rmpc_ros.lmi.lemma import Form
from rmpc_ros.lmi.optimiser import Checked, Optimiser
from rmpc_ros.lmi.plan import Plan

ROUNDS = 30
_STALLED = 0.02  # a round that closes less than this share of the gap to β = 1 is the last


def search(
    optimiser: Optimiser, guesses: list[Plan], rounds: int = ROUNDS, form: Form = "tangent"
) -> Checked | None:
    """Move the best gain among `guesses` until β ≤ 1, it stalls or time is up."""
    best = None
    for guess in guesses:
        trial = optimiser.least_beta(guess, guess.gain)
        if trial is not None and (best is None or trial.plan.beta < best.plan.beta):
            best = trial
        if best is not None and best.plan.beta <= 1:
            return best
    if best is None or not best.plan.gain.size:
        return best
    for _ in range(rounds):
        before, rows = best.plan.beta, len(optimiser.working)
        best = _round(optimiser, best, form)
        if best.plan.beta <= 1 or optimiser.timed_out:
            break
        if before - best.plan.beta < _STALLED * (best.plan.beta - 1):
            if len(optimiser.working) == rows:
                break
            # The step ran into rows that it did not know of, so give them multipliers too.
            best = optimiser.least_beta(best.plan, best.plan.gain) or best
    return best


def _round(optimiser: Optimiser, best: Checked, form: Form) -> Checked:
    """Take one linearised step. Such steps are short, so try it three and nine times as long."""
    origin = best.plan
    moved = optimiser.solve(origin, list(origin.values), form)
    if moved is None or 9 * (origin.beta - moved.beta) < _STALLED * (origin.beta - 1):
        return best
    verdict = optimiser.formulation.check(moved)
    if verdict.covered:
        best = Checked(moved, verdict.slack)
    for length in (3, 9) if verdict.covered else (1, 3, 9):
        if best.plan.beta <= 1:
            break
        trial = optimiser.least_beta(moved, origin.gain + length * (moved.gain - origin.gain))
        if trial is None or trial.plan.beta >= best.plan.beta:
            break
        best = trial
    return best
