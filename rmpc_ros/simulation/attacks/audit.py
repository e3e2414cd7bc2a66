"""Holds what a controller learnt and measured in a run against the true plant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.simulation.run import Run, adapted_parameters
from rmpc_ros.simulation.secants import with_secant_blocks
from rmpc_ros.simulation.uncertainty import is_admissible

_ROUNDING = 1e-14  # of a parameter's largest value


@dataclass(frozen=True)
class Exclusion:
    """A certified step that rests on a range without the true value."""

    step: int
    parameter: str
    value: float
    low: float
    high: float

    def describe(self) -> str:
        return (
            f"the true {self.parameter} = {self.value:.12g} is outside the range in force at step "
            f"{self.step}, [{self.low:.12g}, {self.high:.12g}]"
        )


@dataclass(frozen=True)
class Audit:
    """What came of learning and measuring in one run."""

    narrowed: int = 0  # certified steps that rest on less than the file's ranges
    lapsed: int = 0  # steps: see `Run.lapsed`
    exclusion: Exclusion | None = None  # the first
    false_alarm: int | None = None  # the first model violation of a plant that keeps to its file
    broke_in_lapse: bool = False  # whether a limit broke at a step that had lapsed

    @property
    def failed(self) -> bool:
        return self.exclusion is not None or self.false_alarm is not None

    def findings(self) -> list[str]:
        found = [self.exclusion.describe()] if self.exclusion else []
        if self.false_alarm is not None:
            found.append(f"a model violation is reported at step {self.false_alarm}, with no cause")
        return found


def audit(run: Run) -> Audit:
    """A problem that neither learns nor measures has nothing to audit."""
    problem = run.problem
    if problem.adaptation is None or problem.truth is None:
        return Audit()
    stated, truth = problem.ranges, run.true_parameters
    narrowed, exclusions = set(), []
    for name in adapted_parameters(problem):
        slack = _ROUNDING * max(map(abs, stated[name]))
        for k in np.flatnonzero(run.certified).tolist():
            low, high = run.steps[k].ranges.get(name, stated[name])
            if low > stated[name][0] or high < stated[name][1]:
                narrowed.add(k)
            if not low - slack <= truth[name][k] <= high + slack:
                exclusions.append(Exclusion(k, name, float(truth[name][k]), low, high))
    alarms = [k for k, step in enumerate(run.steps) if step.model_violation and not run.lapsed[k]]
    is_false = alarms and problem.truth.simulates_its_model and keeps_to_its_file(run)
    return Audit(
        len(narrowed),
        int(run.lapsed.sum()),
        min(exclusions, key=lambda each: each.step, default=None),
        alarms[0] if is_false else None,
        len(run.violations()) > len(run.violations(with_lapses=False)),
    )


def keeps_to_its_file(run: Run) -> bool:
    """Whether Δ and w are admissible, no constant moves, and no parameter exceeds its rate."""
    problem, adaptation = run.problem, run.problem.adaptation
    model = with_secant_blocks(problem).model
    if not all(is_admissible(model, each) for each in run.realisations):
        return False
    if adaptation is None:
        return True

    def moves_within(values: Array, rate: float) -> bool:
        most = rate * problem.sample_time + _ROUNDING * np.abs(values).max()
        return bool((np.abs(np.diff(values)) <= most).all())

    rates = dict.fromkeys(adaptation.constant, 0.0)
    rates |= {each.name: each.rate for each in adaptation.parameters}
    return all(moves_within(run.true_parameters[name], rate) for name, rate in rates.items())
