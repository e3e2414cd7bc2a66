"""The check behind `certified` in the tube form: the sound bound, at the final numbers.

It takes a motion and gains from anywhere, and uses nothing of the solver or of its program.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from rmpc_ros.arrays import Array
from rmpc_ros.tube.response import Response
from rmpc_ros.tube.signals import Signals

_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The bound for one motion. A row holds for every Δ and w if its `excess` is negative."""

    motion: Array
    values: Array  # of `Signals.everything`
    q_norms: Array  # nominal, for each of the model's channels at each step
    magnitudes: Array  # (s, 1, δ): see `Response.gains`
    spread: Array  # the largest deviation of each limited signal, and then of each gauge
    gauge_norms: Array  # nominal
    excess: Array


class Tube:
    """The bound under the gains K₀ … K_{N−1}.

    A channel's q is at most s = ‖q̄‖ + G (s, 1, δ). G is strictly lower triangular in s, since a
    channel depends on earlier steps only, so s follows from the nominal q̄.
    """

    def __init__(self, signals: Signals, K: Array) -> None:
        K = signals.absorbing(K)
        self.signals, self.K = signals, K
        self.response = response = Response(signals, K)
        layout = signals.layout
        self.q_gains = response.gains(signals.q, signals.channels.q, layout.horizon + 1)
        self.gains = np.vstack(
            (response.gains(signals.limited), response.gains(signals.gauges, signals.gauge_groups))
        )
        self.amplification = np.eye(len(self.q_gains))  # (I − G)⁻¹, which has no negative entry
        if len(self.q_gains):
            self.amplification += np.tril(dtrtri(-self.q_gains[:, :-2], lower=1, unitdiag=1)[0], -1)
        self.from_disturbance, self.from_rounding = (self.amplification @ self.q_gains[:, -2:]).T

        # One step's arithmetic errs by at most `_unit_error` times the largest scaled entry, be it
        # of the motion or of a deviation. No deviation exceeds `_widest` times the magnitudes.
        stage, self._to_typical = signals.stage, 1 / layout.typical
        inputs = np.maximum(np.abs(K).max(axis=0) @ stage.scales.x, stage.scales.u)
        growth = (np.abs(stage.A) @ stage.scales.x + np.abs(stage.B) @ inputs) / stage.scales.x
        self._unit_error = 4 * _EPSILON * (layout.n + layout.m + 2) * (1 + growth.max())
        self._widest = float((np.abs(response.to_p).sum(axis=1) * self._to_typical).max())
        self._spread_factor = np.abs(signals.factor)

    def per_rounding(self) -> Array:
        """Return how much each row can grow if δ does by one."""
        signals, spread = self.signals, self.gains @ np.r_[self.from_rounding, 0.0, 1.0]
        growth: Array = self._spread_factor * spread[signals.signal]
        if signals.terminal is not None:
            sizes = signals.terminal.conditions.sizes(spread[len(signals.limited) :])
            growth[len(signals.sides) :] += signals.reach @ sizes
        return growth

    def worst_case(self, motion: Array) -> WorstCase:
        """Bound every row over all Δ and w. A motion that strays from the model pays in δ."""
        signals = self.signals
        values = signals.everything @ motion
        q_norms = signals.q_groups.norms(values[signals.in_q])
        s = self.amplification @ q_norms + self.from_disturbance
        largest = np.abs(motion * self._to_typical).max() + self._widest * s.max(initial=1.0)
        rounding = np.abs(values[signals.in_defects]).max() + self._unit_error * largest
        magnitudes = np.concatenate((s + rounding * self.from_rounding, (1.0, rounding)))

        spread = self.gains @ magnitudes
        excess = signals.factor * values[signals.in_limited][signals.signal] - signals.bound
        excess += self._spread_factor * spread[signals.signal]
        gauge_norms = signals.gauge_groups.norms(values[signals.in_gauges])
        if signals.terminal is not None:
            sizes = signals.terminal.conditions.sizes(gauge_norms + spread[len(signals.limited) :])
            excess[len(signals.sides) :] += signals.reach @ sizes
        return WorstCase(motion, values, q_norms, magnitudes, spread, gauge_norms, excess)
