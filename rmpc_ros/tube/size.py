"""The largest problem of the tube form. A larger one is refused before anything is built."""

from __future__ import annotations

from rmpc_ros.prediction.size import require_within
from rmpc_ros.problem import Problem
from rmpc_ros.tube.signals import Signals

MOST_STATES = 120
MOST_INPUTS_OVER_HORIZON = 1_000
MOST_ENTRIES = 8_000_000  # of the largest matrix over the whole horizon

# A fit to about twenty plants, on one 2.6 GHz core.
_LEAST_SECONDS, _SECONDS_A_STEP, _SECONDS_AN_ENTRY = 3e-3, 1.5e-4, 4e-8


def require_tube_fits(problem: Problem) -> None:
    """Raise ProblemError if a core problem is past a size limit."""
    model, steps = problem.model, problem.horizon + 1
    (n, m), p = model.B.shape, model.Bp.shape[1] + model.Bw.shape[1]
    signals = max(n + m, len(problem.limits.names) + len(model.Cq))
    sizes = [
        ("states", n, MOST_STATES),
        ("inputs over the horizon", problem.horizon * m, MOST_INPUTS_OVER_HORIZON),
        ("entries in its largest matrix", steps**2 * signals * (p + m), MOST_ENTRIES),
    ]
    require_within(problem, "tube", sizes)


def seconds_for_new_gains(signals: Signals) -> float:
    """Estimate, from the size alone, the time to change the gains once and solve again."""
    steps = signals.layout.horizon + 1
    limited = len(set(signals.signal[~signals.distant].tolist()))
    entries = (len(signals.q) + limited + len(signals.gauges)) * steps * signals.stage.Bp.shape[1]
    return _LEAST_SECONDS + _SECONDS_A_STEP * steps + _SECONDS_AN_ENTRY * entries
