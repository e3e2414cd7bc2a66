"""The range of each fitted parameter and of the delay, to and from the linear terms of a cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Parameter
from rmpc_ros.recordings.identification.cover import Source
from rmpc_ros.recordings.identification.estimate import Estimate
from rmpc_ros.recordings.identification.fitting import Fit
from rmpc_ros.recordings.identification.noise import whitener
from rmpc_ros.recordings.identification.plants import StatedPlant
from rmpc_ros.recordings.identification.transitions import Transitions

_PLACES = np.geomspace(1e-4, 1, 25)  # on the way from an estimate to the end of what is possible
_SAMPLED = 300  # transitions
_LEAST_DOUBT = 1e-4  # of the stated radius
_PLAUSIBLE = 0.4  # of the doubt, which is two standard deviations


@dataclass(frozen=True, eq=False)
class Range:
    """One entry of an estimate. At `values`, it acts like `shifts` times its linear effect."""

    values: Array
    shifts: Array
    certain: tuple[float, float]  # what the range must hold, whatever the residuals are
    narrowed: bool = True  # False if the recording says no more than the file did

    @property
    def source(self) -> Source:
        low, high = np.interp(self.certain, self.values, self.shifts)
        return Source((abs(low), abs(high)), (abs(self.shifts[0]), self.shifts[-1]), False)

    def varies(self, reach: tuple[float, float]) -> bool:
        return any(needed > 1.001 * least for needed, least in zip(reach, self.source.least))

    def ends(self, reach: tuple[float, float], widening: float) -> tuple[float, float]:
        """Return the values at which the effect is `widening` times what the cover needs."""
        if not self.varies(reach):
            return self.certain
        shifts = np.array(reach) * [-1, 1]
        tight, wide = (np.interp(k * shifts, self.shifts, self.values) for k in (1.0, widening))
        if tight[0] * tight[1] > 0:  # so that the margin does not take a stiffness down to nothing
            nearer = np.abs(tight).argmin()
            wide[nearer] = max(wide[nearer], tight[nearer] / widening, key=abs)
        low, high = wide
        return min(float(low), self.certain[0]), max(float(high), self.certain[1])


def ranges_of(fit: Fit, steps: Transitions) -> dict[int, Range]:
    """Return a range for each entry of the estimate that the written file may leave open."""
    estimate, ranges = fit.estimate, {}
    if isinstance(estimate.plant, StatedPlant):
        parameters, few = estimate.plant.parameters, steps.excerpt(_SAMPLED)
        for index, parameter in enumerate(parameters):
            certain, narrowed = _certain(fit, index, parameter)
            ranges[index] = Range(*_secants(estimate, index, few), certain, narrowed)
        for index in range(len(parameters), estimate.delay_index):  # the file's own blocks stay
            ends = np.array([-1.0, 1.0])
            ranges[index] = Range(ends, ends - estimate.vector[index], (-1.0, 1.0))
    if estimate.plant.continuous and fit.delay_is_known:
        delay, doubt = estimate.delay, fit.doubts[estimate.delay_index]
        ends = np.array([0.0, max(fit.depth, delay + doubt)])
        certain = max(delay - doubt, 0.0), delay + doubt
        ranges[estimate.delay_index] = Range(ends, ends - delay, certain)
    return ranges


def _certain(fit: Fit, index: int, stated: Parameter) -> tuple[tuple[float, float], bool]:
    """Return where the true value lies if it is constant, and whether that is news."""
    value, unknown = float(fit.estimate.vector[index]), fit.estimate.plant.unknowns[index]
    shifted, doubt = value + fit.shifts[index], max(fit.doubts[index], _LEAST_DOUBT * stated.radius)
    beyond = abs(value - stated.centre) - stated.radius
    if doubt >= stated.radius and beyond <= _PLAUSIBLE * doubt:
        return (min(stated.low, value), max(stated.high, value)), False
    low, high = (stated.low, stated.high) if beyond <= 0 else (unknown.low, unknown.high)
    return (max(min(value, shifted) - doubt, low), min(max(value, shifted) + doubt, high)), True


def _secants(estimate: Estimate, index: int, steps: Transitions) -> tuple[Array, Array]:
    """Follow a parameter to either side, for as long as its effect goes on growing."""
    assert estimate.noise is not None
    scale, residuals = whitener(estimate.noise.total), estimate.residuals(steps)
    effect = (estimate.effect(index, steps, residuals) @ scale.T).ravel()
    value, unknown = estimate.vector[index], estimate.plant.unknowns[index]
    found = {value: 0.0}
    for end in (unknown.low, unknown.high) if effect.any() else ():
        reached = 0.0
        for moved in value + (end - value) * np.union1d(_PLACES, 1 - _PLACES[:-1]):
            change = (residuals - estimate.changed(index, moved).residuals(steps)) @ scale.T
            with np.errstate(all="ignore"):
                shift = float(effect @ change.ravel() / (effect @ effect))
            if not (np.isfinite(shift) and (shift - reached) * (end - value) > 0):
                break
            found[moved] = reached = shift
    values = np.array(sorted(found))
    return values, np.array([found[each] for each in values])
