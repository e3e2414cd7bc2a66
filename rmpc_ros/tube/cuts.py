"""Linear conditions that every motion within the limits must meet.

A row's worst case is convex in the motion: it is linear but for the norms of q and of the terminal
gauges. Replacing each norm by its tangent at one motion gives a *cut*, which is exact there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.tube.tube import Tube, WorstCase

# A cut asks for this much slack, and for a little more at each later step, so that the next tick's
# program has room where this one's had none.
_MARGIN, _MARGIN_A_STEP = 2e-9, 2e-7


@dataclass(frozen=True, eq=False)
class Cuts:
    """(linear + tangents) · (ξ, x₀, 1) ≤ 0. They stay true at every x₀, as long as the gains do."""

    rows: Indices  # from which each was made
    linear: Array
    tangents: Array  # the part that stands for norms
    duals: Array  # of the last solve

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: Cuts) -> Cuts:
        return Cuts(
            np.concatenate((self.rows, other.rows)),
            np.concatenate((self.linear, other.linear)),
            np.concatenate((self.tangents, other.tangents)),
            np.concatenate((self.duals, other.duals)),
        )

    def only(self, kept: Mask) -> Cuts:
        """Return those that are marked."""
        return Cuts(self.rows[kept], self.linear[kept], self.tangents[kept], self.duals[kept])


def no_cuts(columns: int) -> Cuts:
    """Return an empty list of cuts."""
    return Cuts(np.zeros(0, np.int64), np.zeros((0, columns)), np.zeros((0, columns)), np.zeros(0))


def cuts_at(tube: Tube, jacobian: Array, worst: WorstCase, rows: Indices, spare: Array) -> Cuts:
    """Cut `rows` at the motion of `worst`, each with its `spare` slack.

    `jacobian` gives the signals from (ξ, x₀, 1).
    """
    signals = tube.signals
    signal, factor = signals.signal[rows], signals.factor[rows, None]
    linear = factor * jacobian[signals.in_limited][signal]
    gains = np.abs(factor) * tube.gains[signal]
    tangents = np.zeros(linear.shape)

    of_terminal = rows >= len(signals.sides)
    if of_terminal.any():
        reach = signals.reach[rows[of_terminal] - len(signals.sides)]
        deciding = deciding_gauges(tube, worst)
        values, slopes = worst.values[signals.in_gauges], jacobian[signals.in_gauges]
        slopes = signals.gauge_groups.slopes(values, worst.gauge_norms, slopes)
        tangents[of_terminal] = reach @ slopes[deciding]
        gains[of_terminal] += reach @ tube.gains[len(signals.limited) + deciding]

    on_channels, rounding = gains[:, :-2], 2 * worst.magnitudes[-1]
    if on_channels.size:
        values, slopes = worst.values[signals.in_q], jacobian[signals.in_q]
        slopes = signals.q_groups.slopes(values, worst.q_norms, slopes)
        tangents += on_channels @ tube.amplification @ slopes
    at_rest = np.concatenate((tube.from_disturbance + rounding * tube.from_rounding, (1, rounding)))
    margin = spare + _MARGIN_A_STEP * signals.step[rows] + _MARGIN
    linear[:, -1] += gains @ at_rest + margin - signals.bound[rows]
    return Cuts(rows, linear, tangents, np.zeros(len(rows)))


def deciding_gauges(tube: Tube, worst: WorstCase) -> Indices:
    """Return, for each size of the terminal set, the gauge whose worst case attains it."""
    assert tube.signals.terminal is not None
    conditions = tube.signals.terminal.conditions
    gauges = worst.gauge_norms + worst.spread[len(tube.signals.limited) :]
    return conditions.deciding(gauges, conditions.sizes(gauges))
