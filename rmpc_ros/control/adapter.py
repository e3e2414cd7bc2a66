"""What is known of the parameters at this tick, and which regimes a tick should plan in.

`Adapter.steps_covered` is all that a certificate takes from here. The rest chooses what to try.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rmpc_ros.adapting.learner import Learner
from rmpc_ros.adapting.measurements import Measurements, Reading
from rmpc_ros.adapting.ranges import Bands, narrowing_of, worth_planning
from rmpc_ros.adapting.transition import Transition
from rmpc_ros.arrays import Array
from rmpc_ros.control.regime import Prepared, Regime
from rmpc_ros.control.workshop import Workshop
from rmpc_ros.prediction.carry import Window
from rmpc_ros.prediction.plan import Narrowing
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.problem.intervals import Interval

_AT_HAND = 4  # of the regimes that were fetched in this run
_LONGEST_PAUSE = 8  # ticks without another attempt on a regime that has given no plan
_TOO_OLD = "a measurement is too old to be sure of its band: falling back to the file's range"


class Adapter:
    """Learns the constants, follows the measurements, and orders the regimes that they call for."""

    def __init__(self, whole: Regime, workshop: Workshop | None) -> None:
        """`whole` is on the file's ranges. Without a `workshop` there is no other regime."""
        self._whole, self._workshop, problem = whole, workshop, whole.problem
        self._adaptation = adaptation = adaptation_of(problem)
        self._measurements, self._learner = Measurements(problem), None
        self._whole_prepared = Prepared((), whole, workshop.whole_evidence if workshop else None)
        if self._whole_prepared.evidence:
            self._learner = Learner(adaptation.constant, self._whole_prepared.evidence)
        measured = adaptation.parameters if workshop else ()
        self._bands = {each.name: Bands(problem, each) for each in measured}
        self.reset()

    def reset(self) -> None:
        """Begin a new run, in which nothing is known."""
        self._start_learning(ticks_without=0)
        self.gap()
        self._band_numbers: dict[str, int] = {}
        self.target, self._pause, self._wait = self._whole, 0, 0
        self._change_time: float | None = None  # of an announced change that may not begin yet

    def gap(self) -> None:
        """Take note that an unknown time has passed."""
        self._measurements.forget()
        self._begun: Transition | None = None  # from the last tick's state, with no end yet

    def doubt(self) -> None:
        """Take note that the latest transitions may not have had the stated timing."""
        self._begun = None
        if self._learner:
            self._learner.undo()

    def announce_change(self, seconds: float) -> None:
        """See `Controller.announce_change`."""
        if self._learner:
            self._change_time = seconds

    @property
    def awaits_wide_plan(self) -> bool:
        """Whether a change is announced, and the certificate still rests on what was learnt."""
        return self._change_time is not None

    @property
    def preview(self) -> Mapping[str, Array]:
        return self._measurements.preview

    @property
    def notes(self) -> list[str]:
        """What is wrong with this tick's measurements."""
        return self._measurements.notes

    @property
    def refused(self) -> Mapping[str, str]:
        return self._measurements.refused

    def explains(self, readings: Mapping[str, Reading], window: Window) -> bool:
        """Take in a tick's measurements. Return whether they fit all that was known before."""
        if self._whole.problem.adaptation is None:
            return True
        self._measurements.take(readings)
        begun, self._begun, newest = self._begun, None, window.newest
        end = self._whole.problem.sample_time + newest.time
        if self._learner and self._evidence and begun and end > begun.start + window.tolerance:
            transition = replace(begun, after=newest.x, end=end)
            if not self._learner.take(transition, self._evidence):
                return False
        return not self._measurements.too_fast

    def unlearn(self) -> bool:
        """Forget what was learnt, since the plant has changed. Return whether it learns at all."""
        self._start_learning(max(self._ticks_without, self._ticks_to_forget()))
        return self._learner is not None

    def steps_covered(self, regime: Regime) -> float:
        """Return for how many steps from now the parameters are sure to be within a regime."""
        if not regime.narrowing:
            return math.inf
        if not _holds(regime.ranges, self._learner.ranges if self._learner else {}):
            return 0
        return self._measurements.steps_within(regime.ranges)

    def to_try(self, in_force: Regime, has_plan: bool) -> list[Regime]:
        """Return the regimes to plan in, best first. Each of them covers this step."""
        if self._workshop is None:
            return [self._whole]
        if not has_plan:
            self._admit_change()
        target = self._best(self._workshop, in_force)
        if target is not self.target:
            self.target, self._pause, self._wait = target, 0, 0
        steps_left = self.steps_covered(in_force)
        if not steps_left:
            return list(dict.fromkeys((target, self._whole)))
        # A failed attempt takes time from the regime in force, so they get rarer while that lasts.
        self._wait = max(self._wait - 1, 0) if steps_left > 2 * _LONGEST_PAUSE else 0
        if target is in_force or self._wait:
            return [in_force]
        self._wait = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
        return [target, in_force]

    def answered(self, regime: Regime, window: Window | None, u: Array, past: Array) -> None:
        """Note the regime now in force, and where a transition to learn from begins, if one does.

        u is the input of that regime's core problem, and `past` has the commands before it.
        """
        if regime is self.target:
            self._pause = self._wait = 0
        if self._learner is None:
            return
        if not self._rests_on_learning(regime):
            self._admit_change()
        if self._ticks_without:
            self._ticks_without -= 1
        elif window is not None:
            x, time = window.newest.x, window.newest.time
            commands = np.vstack((u[: past.shape[1]] + regime.features.input, past))
            self._begun = Transition(x, x, time, time, commands, *self._disturbances())

    def _start_learning(self, ticks_without: float) -> None:
        if self._learner:
            self._learner.reset()
        self._ticks_without, self._begun = ticks_without, None
        self._planned: dict[str, Interval] = {}  # the constants' ranges that were last asked for
        self._ordered: Narrowing | None = None
        self._at_hand: list[Prepared] = []
        self._evidence = self._whole_prepared.evidence

    def _ticks_to_forget(self) -> int:
        """Return how many transitions may reach back to before the present tick."""
        timing = self._whole.features.timing
        return timing.steps_in(timing.oldest) if timing else 0

    def _admit_change(self) -> None:
        """Let an announced change begin, now that no certificate rests on what was learnt."""
        if self._change_time is not None:
            ticks = np.ceil(self._change_time / self._whole.problem.sample_time - 1e-9)
            self._start_learning(float(ticks) + 1 + self._ticks_to_forget())
            self._change_time = None

    def _rests_on_learning(self, regime: Regime) -> bool:
        return any(name not in self._bands for name, *_ in regime.narrowing)

    def _best(self, workshop: Workshop, in_force: Regime) -> Regime:
        """Return the narrowest regime that is prepared, in the present measurements' bands."""
        problem, bands = self._whole.problem, self._present_bands()
        self._order(workshop, bands)
        workshop.mark_in_use([in_force.narrowing, *(each.narrowing for each in self._at_hand)])
        band = workshop.band(narrowing_of(problem, bands))
        best_first = [*reversed(self._at_hand), *filter(None, [band]), self._whole_prepared]

        if self._learner:
            known = self._learner.ranges
            self._evidence = next(
                each.evidence
                for each in best_first
                if each.evidence
                and _holds(each.evidence.ranges, known)
                and self._measurements.steps_within(each.evidence.ranges)
            )
        measured = {name: bands.get(name, self._whole.ranges[name]) for name in self._bands}
        for regime in filter(None, (each.regime for each in best_first)):
            is_allowed = not (self.awaits_wide_plan and self._rests_on_learning(regime))
            in_these_bands = all(regime.ranges[name] == each for name, each in measured.items())
            if is_allowed and in_these_bands and self.steps_covered(regime):
                return regime
        if band and band.regime and not self.steps_covered(band.regime):
            self.notes.append(_TOO_OLD)
        return self._whole

    def _present_bands(self) -> dict[str, Interval]:
        """Return the band of each parameter that has a usable measurement."""
        self._band_numbers = {
            name: self._bands[name].number_for(value, self._band_numbers.get(name))
            for name, value in self._measurements.values.items()
        }
        return {name: self._bands[name].ranges[i] for name, i in self._band_numbers.items()}

    def _order(self, workshop: Workshop, bands: Mapping[str, Interval]) -> None:
        """Ask for the ranges that are wanted now, once the last that were asked for have come."""
        whole = self._whole.ranges
        if self._ordered is None:
            if self._learner:
                learnt = self._learner.ranges
                planned = self._planned if _holds(whole | self._planned, learnt) else {}
                self._planned = worth_planning(learnt, whole | planned, whole) or planned
            wanted = narrowing_of(self._whole.problem, {**self._planned, **bands})
            has_it = any(each.narrowing == wanted for each in self._at_hand)
            self._ordered = None if has_it or not wanted or workshop.band(wanted) else wanted
        if self._ordered is not None and (prepared := workshop.fetch(self._ordered)):
            self._at_hand, self._ordered = [*self._at_hand[1 - _AT_HAND :], prepared], None

    def _disturbances(self) -> tuple[Array, Array]:
        """Return the middle and the radius of each stated disturbance, in the coming sample."""
        truth = self._whole.problem.truth
        assert truth is not None
        radius = truth.stated.bound.max(axis=0)
        middle = np.zeros(len(radius))
        for each in () if self._ticks_to_forget() else self._adaptation.disturbances:
            if each.name in self.preview:
                middle[each.column] = self.preview[each.name][0]
                radius[each.column] = each.accuracy + 1e-6 * each.bound
        return middle, radius


def _holds(ranges: Mapping[str, Interval], inner: Mapping[str, Interval]) -> bool:
    return all(ranges[k][0] <= low and high <= ranges[k][1] for k, (low, high) in inner.items())
