"""How far a recording supports a result: what the monitor says of it, and what it never shows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.fit import growths
from rmpc_ros.recordings.identification.findings import Findings
from rmpc_ros.recordings.identification.fitting import spread
from rmpc_ros.recordings.identification.plants import StatedPlant
from rmpc_ros.recordings.identification.transitions import Transitions
from rmpc_ros.recordings.streams import Streams
from rmpc_ros.recordings.ticks import nearest, ticks_of_log
from rmpc_ros.recordings.uneven import Unevenness

_REACHED = 0.75  # of the way from the operating point to a limit
_DISTANT = 1e4  # deviations of a signal, beyond which a limit stands for "none"
_OWN_MOTION = 0.03  # of a signal's deviation, which the other signals should leave unexplained
_EXAMINED = 20_000  # transitions


def monitored(problem: Problem, streams: Streams, steps: Transitions, restate: bool) -> Array:
    """Return the factor on the bounds that each transition needs, just as a replay finds it.

    With `restate`, an uneven transition is judged at its real times, as one of a CSV file is.
    """
    ticks = ticks_of_log(problem, streams)
    ends = nearest(ticks.times, steps.log.times[steps.starts + 1])
    skipped = np.ones(len(ticks.times), dtype=bool)
    skipped[ends] = skipped[ends - 1] = False
    uneven = Unevenness(problem, streams, ticks) if restate else None
    return growths(problem, replace(ticks, timing_fault=ticks.timing_fault | skipped), uneven)[ends]


def cautions(findings: Findings, problem: Problem, steps: Transitions) -> Iterator[str]:
    """Yield what the user should know before trusting the result."""
    yield from _excitation(findings, problem, steps.excerpt(_EXAMINED))
    yield from _parameters(findings)
    for each in problem.parameters:
        if not each.low <= problem.simulation.parameters.get(each.name, each.low) <= each.high:
            yield f"simulation.parameters.{each.name} is outside its new range; remove or change it"
    if short := list(_unreached_limits(problem, steps)):
        yield (
            f"the recording does not reach the limits, only {', '.join(short)}; "
            "the bounds may not hold beyond it"
        )
    if steps.log.real is not None:
        yield (
            "the recording does not hold one input for each sample time, so it was fitted at its "
            "real times; the bounds are for a controller that keeps to the sample time"
        )
    if len(outliers := findings.bounds.outliers):
        yield (
            f"{len(outliers):,} of the transitions, the first at "
            f"{outliers.log.times[outliers.starts[0]]:.6g} s, fit far worse than the rest and "
            "widen the bounds; if they are glitches of the recording, remove those rows"
        )


def _excitation(findings: Findings, problem: Problem, steps: Transitions) -> Iterator[str]:
    signals = np.hstack((steps.x, steps.input(round(findings.fit.estimate.delay))))
    signals, n = (signals - signals.mean(axis=0)) / spread(signals), len(problem.states)
    names, moving = np.array(problem.states + problem.inputs), signals.std(axis=0) > 0.5
    if not moving.all():
        yield f"the recording does not excite the plant: {', '.join(names[~moving])} never moves"
    own = np.ones(len(names))
    for i in np.flatnonzero(moving):
        others = np.delete(signals, i, axis=1)
        own[i] = np.std(
            signals[:, i] - others @ np.linalg.lstsq(others, signals[:, i], rcond=None)[0]
        )
    tied = own < _OWN_MOTION
    if tied[n:].any():
        yield (
            f"the recording does not excite the plant: {', '.join(names[n:][tied[n:]])} only "
            "follows the other signals, so its effect cannot be told from theirs; add a random "
            "signal to it"
        )
    elif tied.any():
        yield (
            f"the recording does not excite the plant: {', '.join(names[tied])} move only "
            "together; record quicker or more varied motions"
        )
    if not findings.fit.delay_is_known:
        yield "the recording does not show the delay, so the file's own timing was kept"


def _parameters(findings: Findings) -> Iterator[str]:
    estimate = findings.fit.estimate
    parameters = estimate.plant.parameters if isinstance(estimate.plant, StatedPlant) else ()
    for index, (stated, value) in enumerate(zip(parameters, estimate.values)):
        if not findings.ranges[index].narrowed:
            yield f"the recording does not excite {stated.name} enough to narrow its range"
        elif not stated.low - 1e-3 * stated.radius <= value <= stated.high + 1e-3 * stated.radius:
            yield (
                f"{stated.name} is about {value:.4g}, which is outside its stated range, "
                f"{stated.low:g} to {stated.high:g}; check the model and the units"
            )


def _unreached_limits(problem: Problem, steps: Transitions) -> Iterator[str]:
    limits, point = problem.limits, features_of(problem)
    for name, C, Du, *sides in zip(
        limits.names, limits.C, limits.Du, limits.lower[0], limits.upper[0]
    ):
        values = steps.x @ C + steps.input(0) @ Du
        rest = np.clip(C @ point.state + Du @ point.input, *sides)
        for side, limit, extreme in zip(("min", "max"), sides, (values.min(), values.max())):
            if 0 < abs(limit - rest) < _DISTANT * spread(values[:, None])[0]:
                share = max((extreme - rest) / (limit - rest), 0.0)
                if share < _REACHED:
                    yield f"{share:.0%} of {name}.{side}"
