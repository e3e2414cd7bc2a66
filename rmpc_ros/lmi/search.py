"""Steps 1 and 2 of Algorithm 1: the search for a gain at which the limits can be kept."""

from __future__ import annotations

from rmpc_ros.lmi.lemma import Form
from rmpc_ros.lmi.optimiser import Checked, Ending, Found, Optimiser
from rmpc_ros.lmi.plan import Plan

ROUNDS = 30
_STALLED = 0.02  # a round that closes less than this share of the gap to β = 1 is the last


def search_for_gain(
    optimiser: Optimiser, guesses: list[Plan], rounds: int = ROUNDS, form: Form = "tangent"
) -> Found:
    """Move the best gain among `guesses` until β ≤ 1, it stalls or time is up."""
    best, ending = None, Ending.FINISHED
    for guess in guesses:
        trial, ending = optimiser.minimise_beta(guess, guess.gain)
        if trial is not None and (best is None or trial.plan.beta < best.plan.beta):
            best = trial
        if best is not None and best.plan.beta <= 1:
            return Found(best, ending)
    if best is None or not best.plan.gain.size:
        return Found(best, ending)
    for _ in range(rounds):
        before, rows = best.plan.beta, len(optimiser.working)
        best, ending = _round(optimiser, best, form)
        if best.plan.beta <= 1 or ending is Ending.OUT_OF_TIME:
            break
        if before - best.plan.beta < _STALLED * (best.plan.beta - 1):
            if len(optimiser.working) == rows:
                break
            # The step ran into rows that it did not know of, so give them multipliers too.
            with_more_rows, ending = optimiser.minimise_beta(best.plan, best.plan.gain)
            best = with_more_rows or best
    return Found(best, ending)


def _round(optimiser: Optimiser, best: Checked, form: Form) -> tuple[Checked, Ending]:
    """Take one linearised step. Such steps are short, so try it three and nine times as long."""
    origin = best.plan
    moved, ending = optimiser.solve_once(origin, list(origin.multipliers), form)
    if moved is None or 9 * (origin.beta - moved.beta) < _STALLED * (origin.beta - 1):
        return best, ending
    coverage = optimiser.formulation.check(moved)
    if coverage.covered:
        best = Checked(moved, coverage.slack)
    for length in (3, 9) if coverage.covered else (1, 3, 9):
        if best.plan.beta <= 1:
            break
        gain = origin.gain + length * (moved.gain - origin.gain)
        trial, ending = optimiser.minimise_beta(moved, gain)
        if trial is None or trial.plan.beta >= best.plan.beta:
            break
        best = trial
    return best, ending
