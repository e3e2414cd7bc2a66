"""The tail as a terminal set: the states from which a law's own tube keeps the limits for ever.

With e = x − Ex θ, a signal at step t is its value at rest, plus cₜ e, plus what the channels add.
If no channel's q ever exceeds s, they add at most Γₜ s. That holds for

    s = (I − Γ)⁻¹ (the peak of the nominal q, and what the disturbances add to q),

where Γ is the gain from p to q, summed over all time. The sizes of the set are |e| and those peaks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.prediction.channels import Channels, Groups
from rmpc_ros.prediction.equilibria import equilibria, imbalance
from rmpc_ros.prediction.sides import MEASURED
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.drift import spread_over
from rmpc_ros.terminal.family import Conditions, Terminal, without_drift
from rmpc_ros.terminal.impulse import Impulse, impulse_of, loop_gain, onto_equilibria
from rmpc_ros.terminal.knots import knots_of
from rmpc_ros.terminal.steady import SteadyLimits

# The response is followed until it has shrunk by the first of these that memory allows. A series
# bounds the rest.
_DECAYS = (1e-7, 1e-3)
_ROW_TOLERANCE = 0.01  # of a limit, which is lost by keeping only the knots
_PEAK_TOLERANCE = 0.02  # and likewise of a peak of q
_ROUNDING = 1e-9  # relative, on every gain
_DRIFT = 1e-11  # of a typical state in one step, which covers the rounding of an equilibrium


@dataclass(frozen=True, eq=False)
class Tail(Terminal):
    """A polytope about each equilibrium. `tail_of` makes one."""

    Ex: Array
    Eu: Array
    K: Array
    polytope: Conditions
    to_centre: Array
    loop_gain: float  # the spectral radius of Γ
    kept: Mask  # the states that do not drift

    @property
    def conditions(self) -> Conditions:
        return self.polytope

    @property
    def projection(self) -> Array:
        return self.to_centre

    @property
    def drifting(self) -> Mask:
        return ~self.kept

    def checked_for(self, problem: Problem) -> Tail | None:
        rest = without_drift(problem, self.drifting)
        tail = None if rest is None else tail_of(rest, self.K[:, self.kept])
        return tail and tail.among(self.kept)

    def among(self, kept: Mask) -> Tail:
        """Return this tail for a plant that has further states, which drift, beside the `kept`."""
        rows, gauges = (
            spread_over(self.polytope.rows, kept),
            spread_over(self.polytope.gauges, kept),
        )
        return replace(
            self,
            Ex=spread_over(self.Ex.T, kept).T,
            K=spread_over(self.K, kept),
            polytope=replace(self.polytope, rows=rows, gauges=gauges),
            to_centre=spread_over(self.to_centre, kept),
            kept=kept,
        )


def tail_of(problem: Problem, K: Array) -> Tail | None:
    """Return the tail of the law K for a core problem, or None if the law has none.

    All that the set rests on is worked out here, so K may come from anywhere.
    """
    stage = Stage(problem)
    channels, limits = Channels(stage), SteadyLimits(problem, stage)
    Ex, Eu = equilibria(stage, problem.virtual_inputs)
    responses = (impulse_of(stage, channels, limits, K, decay) for decay in _DECAYS)
    impulse = next(filter(None, responses), None)
    if impulse is None or not imbalance(stage, Ex, Eu) < _DRIFT:
        return None
    amplification = _amplification(impulse)
    if amplification is None:
        return None

    q_at_rest, slack_at_rest = channels.Cq @ Ex + channels.Dqu @ Eu, limits.at_equilibria(Ex, Eu)
    near = np.r_[np.ones(channels.q.entries, bool), ~limits.distant]
    projection = onto_equilibria(impulse.to_error[:, near], Ex / stage.scales.x[:, None])
    extent = _extent(impulse.to_error[:, near][:, channels.q.entries :])
    peaks = _peaks(impulse, channels, q_at_rest, extent)
    polytope = _polytope(impulse, channels, limits, slack_at_rest, amplification, peaks, extent)
    for matrix in (polytope.rows, polytope.gauges):  # from the scaled e to the user's units
        matrix[:, -len(Ex) :] /= stage.scales.x
    kept = np.ones(len(Ex), bool)
    return Tail(Ex, Eu, K, polytope, projection / stage.scales.x, loop_gain(impulse), kept)


def _amplification(impulse: Impulse) -> Array | None:
    """Return (I − Γ)⁻¹, or None unless a positive s with Γ s < s proves that it is bounded."""
    count = len(impulse.q_gains)
    loop = impulse.q_gains[:, :count] * (1 + _ROUNDING)
    if not loop_gain(impulse) < 0.999:
        return None
    inverse = np.abs(np.linalg.inv(np.eye(count) - loop))
    s = inverse.sum(axis=1)
    return inverse * (1 + _ROUNDING) if (loop @ s < s * (1 - _ROUNDING)).all() else None


def _extent(to_limits: Array) -> Array:
    """Estimate how large each entry of e can be in the set, up to its typical size."""
    peak = np.abs(to_limits).max(axis=(0, 1), initial=0)
    return 1 / np.maximum(peak / 2, 1.0)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Peaks:
    """Channel i's nominal q never exceeds its largest gauge, plus slop[i] · |e|."""

    gauges: list[Array]  # for each channel: (knots, entries of q, 1 + θ + n)
    slop: Array  # (channels, n)


def _peaks(impulse: Impulse, channels: Channels, at_rest: Array, extent: Array) -> _Peaks:
    gauges, slops = [], []
    for start, length in zip(channels.q.starts, channels.q.lengths):
        own = slice(start, start + length)
        # One more step, of zero, stands for all those after T.
        sequence = np.pad(impulse.to_error[:, own], ((0, 1), (0, 0), (0, 0)))
        flat, weights = sequence.reshape(len(sequence), -1), np.tile(extent, length)
        knots, slop = knots_of(flat, weights, _PEAK_TOLERANCE * (np.abs(flat) @ weights).max())
        error = slop.max(axis=0).reshape(length, -1) + impulse.later[own]
        slops.append(np.linalg.norm(error + _ROUNDING * np.abs(sequence).max(axis=0), axis=0))
        steady = np.pad(at_rest[own], ((0, 0), (1, 0)))
        gauges.append(np.array([np.hstack((steady, sequence[knot])) for knot in knots]))
    return _Peaks(gauges, np.array(slops).reshape(channels.count, len(extent)))


def _polytope(
    impulse: Impulse,
    channels: Channels,
    limits: SteadyLimits,
    slack_at_rest: Array,
    amplification: Array,
    peaks: _Peaks,
    extent: Array,
) -> Conditions:
    """Keep each limit at its knots. The sizes are each |eᵢ|, and then each channel's peak."""
    n, count, first_row = len(extent), channels.count, channels.q.entries
    disturbance = channels.bounds.max(axis=0)
    drifted = (_DRIFT + MEASURED) * impulse.summed.sum(axis=1)

    # Every channel's magnitude, as a matrix on (1, peaks).
    pushed = impulse.q_gains[:, count:] @ disturbance + channels.q.sums(drifted[:first_row])
    magnitudes = np.vstack(
        (
            amplification @ np.column_stack((pushed, np.eye(count))),
            np.column_stack((disturbance, np.zeros((len(disturbance), count)))),
        )
    ) * (1 + _ROUNDING)

    weights = np.r_[extent, 4.0, np.full(count, 0.5)]  # the constant always counts in full
    rows, reach, names = [np.zeros((0, slack_at_rest.shape[1] + n))], [np.zeros((0, n + count))], []
    for i, name in enumerate(limits.names):
        # Step t uses up sequence[t] · (e, 1, peaks). The last stands for all steps after T.
        on_error = np.pad(impulse.to_error[:, first_row + i], ((0, 1), (0, 0)))
        tube = np.vstack((impulse.row_gains[:, i], impulse.final_row_gains[i])) @ magnitudes
        sequence = np.hstack((on_error, tube))
        knots, slop = knots_of(sequence, weights, _ROW_TOLERANCE)
        slop[-1, :n] += impulse.later[first_row + i]
        slop[:, :n] += _ROUNDING * np.abs(on_error).max(axis=0)
        constant, on_peaks = np.split(tube[knots] + slop[:, n:], [1], axis=1)

        steady = np.tile(slack_at_rest[i], (len(knots), 1))
        steady[:, :1] -= constant + drifted[first_row + i]
        rows.append(np.hstack((steady, -on_error[knots])))
        reach.append(np.hstack((slop[:, :n] + on_peaks @ peaks.slop, on_peaks)))
        names += [name] * len(knots)

    width = rows[0].shape[1]
    gauges = [np.eye(n, width, width - n), *(each.reshape(-1, width) for each in peaks.gauges)]
    entries = [1] * n + [each.shape[1] for each in peaks.gauges for _ in each]
    return Conditions(
        np.vstack(rows),
        np.vstack(reach),
        tuple(names),
        np.repeat(limits.distant, [len(each) for each in rows[1:]]),
        np.vstack(gauges),
        Groups(entries),
        Groups([1] * n + [len(each) for each in peaks.gauges]),
    )
