"""The search for a law whose tail is large. It does not depend on how large any weight is.

A candidate is an LQR whose weights lie on the limits, on q, and slightly on all the rest.
Only if none of those fits, or under a latency, are the entries of the law moved freely.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.channels import Channels, Groups
from rmpc_ros.prediction.equilibria import equilibria
from rmpc_ros.prediction.riccati import stationary
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.analysis import spectral_radius
from rmpc_ros.problem.definition import Problem
from rmpc_ros.terminal.family import resting_part
from rmpc_ros.terminal.impulse import Impulse, impulse_of, loop_gain, onto_equilibria
from rmpc_ros.terminal.steady import SteadyLimits, centres
from rmpc_ros.terminal.synthesis import without_weaker
from rmpc_ros.terminal.tail import Tail, tail_of

_DECAY = 1e-3  # of the responses by which a candidate is rated
_FULLEST = 0.995  # share of a limit that the tube at rest may take
_HOPELESS = 2.0  # a loop gain, or a share of a limit, that single weights will not bring below 1
_MOST_CANDIDATES = 500
_MOST_WORK = 1.2e8  # entries of all candidates' responses, and a like measure of their equations
_STRIDES = (2.0, 1.0, 0.5, 0.25)  # in the natural logarithm of a weight
_GENTLER = (1.0, 2.0, 3.0, 4.5, 6.0)  # in that logarithm too
_SIMPLEX_SIZES, _SIMPLEX_TRIALS = (0.3, 0.2, 0.1), 700  # one run for each size, relative to K
_SMALLEST_GAIN = 3e-3  # in a rating
_SLOWNESS = 0.05  # the price of log(steps to settle), beside the mean log of the set's extent
# Under a latency every change of input is uncertain. The set's extent then favours a law so slow
# that its tube takes much of the limits, so the range of the equilibria gets this further weight.
_RANGE_IF_TIMED = 5.0

# How far a candidate gets. A higher rank beats any value at a lower one.
_UNSTABLE, _UNCERTAINTY_GROWS, _TUBE_TOO_WIDE, _FITS = range(4)


@dataclass(frozen=True, eq=False)
class _Candidate:
    exponents: Array  # of its weights
    K: Array | None = None
    rank: int = _UNSTABLE
    value: float = 0.0

    def beats(self, other: _Candidate, by: float = 0.0) -> bool:
        return (self.rank, self.value) > (other.rank, other.value + by)


def find_tail(problem: Problem) -> Tail | None:
    """Return the best tail that is found for a core problem, or None."""
    return next(find_tails(problem), None)


def find_tails(problem: Problem) -> Iterator[Tail]:
    """Yield the best tail that is found for a core problem, and then those of ever gentler laws."""
    problem, kept = resting_part(problem)
    stage = Stage(problem)
    Ex, Eu = equilibria(stage, problem.virtual_inputs)
    limits = SteadyLimits(problem, stage, near_only=True)

    def tail_about(centre: Array, law: _Candidate) -> Tail | None:
        tail = tail_of(problem, law.K) if law.K is not None and law.rank == _FITS else None
        fits = tail is not None and (tail.slack(Ex @ centre, centre) > 0).all()
        return tail.among(kept) if tail and fits else None

    for centre in centres(stage, limits.at_equilibria(Ex, Eu), Ex, Eu):
        search = _Search(stage, limits, Ex, Eu, centre, problem.timed)
        best = search.best()
        if tail := tail_about(centre, best):
            yield tail
            yield from filter(None, (tail_about(centre, law) for law in search.gentler(best)))
            return


def _is_stable(stage: Stage, K: Array) -> bool:
    return spectral_radius(stage.A + stage.B @ K) < 1


class _Search:
    """A grid over three kinds of weight, and then a pattern search over every weight."""

    def __init__(
        self, stage: Stage, limits: SteadyLimits, Ex: Array, Eu: Array, centre: Array, timed: bool
    ) -> None:
        self._stage, self._limits, self._timed = stage, limits, timed
        self._channels = channels = Channels(stage)
        n, scale = len(Ex), np.r_[stage.scales.x, stage.scales.u]
        slack = limits.at_equilibria(Ex, Eu)
        self._room, self._rest_slopes = slack @ np.r_[1.0, centre], np.abs(slack[:, 1:])
        self._q_slopes = channels.Cq @ Ex + channels.Dqu @ Eu
        self._q_at_centre = channels.q.norms(self._q_slopes @ centre)
        self._Ex = Ex / stage.scales.x[:, None]
        self._candidates, self._work = 0, 0.0

        # The signals on (x, u) that carry weights, in groups that share one exponent. The states
        # count twice: by their typical size, and by how far one horizon can move them.
        rows = without_weaker(np.hstack((limits.C, limits.Du)) / self._room[:, None] * scale)
        near = np.where(
            stage.scales.reach > 0, np.minimum(scale[:n], stage.scales.reach), scale[:n]
        )
        q, picks = np.hstack((channels.Cq, channels.Dqu)), np.eye(len(scale))
        self._signals = np.vstack((rows / scale, q, picks / scale, picks[:n] / near[:, None]))
        self._groups = Groups([1] * len(rows) + [*channels.q.lengths, n, len(scale) - n, n])
        of_rows, of_q, (of_states, of_inputs, self._on_reach) = np.split(
            np.eye(self._groups.count), [len(rows), len(rows) + channels.count]
        )
        self._on_inputs = of_rows[rows[:, n:].any(axis=1)].sum(axis=0) + of_inputs
        self._on_q, self._on_rest = of_q.sum(axis=0), of_states + of_inputs
        self._probe_sizes = np.minimum(10 * near / scale[:n], 1.0)

    def best(self) -> _Candidate:
        best = _Candidate(0 * self._on_q)
        for inputs, q, (rest, reach) in itertools.product(
            (0.0, 3.0, -3.0, 6.0),
            (-2.0, 2.0, 6.0) if self._channels.count else (0.0,),
            ((-3.0, -2.0), (-3.0, -20.0), (-8.0, -8.0), (-3.0, 2.0)),
        ):
            exponents = inputs * self._on_inputs + q * self._on_q
            trial = self._try(exponents + rest * self._on_rest + reach * self._on_reach)
            best = trial if trial.beats(best) else best
        kinds = [
            self._on_inputs,
            self._on_rest,
            self._on_reach,
            *([self._on_q] * bool(self._on_q.any())),
        ]
        for moves in (kinds, [*np.eye(len(self._on_q)), *kinds]):
            for stride in _STRIDES:
                while (better := self._pass(best, moves, stride)) is not best:
                    best = better
            if best.rank < _FITS and best.value < -np.log(_HOPELESS):
                return best
        good_enough = best.rank == _FITS and not self._timed
        return best if good_enough or best.rank == _UNSTABLE else self._polished(best)

    def gentler(self, law: _Candidate) -> Iterator[_Candidate]:
        """Yield the laws that weigh the inputs ever more heavily than this one does."""
        self._candidates, self._work = 0, 0.0
        for extra in _GENTLER:
            yield self._try(law.exponents + extra * self._on_inputs)

    def _pass(self, best: _Candidate, moves: list[Array], stride: float) -> _Candidate:
        """Try each move both ways, and keep those that help."""
        for move in moves:
            for sign in (1, -1):
                trial = self._try(best.exponents + sign * stride * move)
                if trial.beats(best, _SMALLEST_GAIN):
                    best = trial
                    break
        return best

    def _polished(self, best: _Candidate) -> _Candidate:
        """Move the entries of a law, by Nelder and Mead's simplex method."""
        from scipy.optimize import minimize  # 25 MB, which most plants never need

        assert best.K is not None
        scales, found = self._stage.scales, [best]
        unit = scales.u[:, None] / scales.x
        unit = np.abs(best.K) + 0.1 * np.abs(best.K / unit).max() * unit

        def loss(change: Array, about: Array) -> float:
            trial = self._rated(best.exponents, about + unit * change.reshape(unit.shape))
            if trial.beats(found[-1]):
                found.append(trial)
            return -1e3 * trial.rank - trial.value

        self._work = 0.0
        for size in _SIMPLEX_SIZES:
            simplex = size * np.eye(unit.size + 1, unit.size, -1)
            options = {"initial_simplex": simplex, "adaptive": True, "maxfev": _SIMPLEX_TRIALS}
            options |= {"xatol": 1e-3, "fatol": 1e-3}
            minimize(loss, simplex[0], (found[-1].K,), "Nelder-Mead", options=options)
        return found[-1]

    def _try(self, exponents: Array) -> _Candidate:
        if self._candidates >= _MOST_CANDIDATES or self._work >= _MOST_WORK:
            return _Candidate(exponents)
        self._candidates += 1
        self._work += 10 * self._signals.shape[1] ** 3
        weights = np.exp(exponents[self._groups.of_entry])
        law = stationary(self._stage, self._signals.T * weights @ self._signals)
        return _Candidate(exponents) if law is None else self._rated(exponents, law[0])

    def _rated(self, exponents: Array, K: Array) -> _Candidate:
        # The budget counts work and not seconds, so that the result is the same on every run.
        if self._work >= _MOST_WORK or not _is_stable(self._stage, K):
            return _Candidate(exponents)
        impulse = impulse_of(self._stage, self._channels, self._limits, K, _DECAY)
        if impulse is None:
            self._work += _MOST_WORK / 50
            return _Candidate(exponents)
        self._work += impulse.to_error.size
        return _Candidate(exponents, K, *self._rate(impulse))

    def _rate(self, impulse: Impulse) -> tuple[int, float]:
        """Return a candidate's rank, and a value that is higher for a better one of that rank."""
        channels, count = self._channels, self._channels.count
        if (radius := loop_gain(impulse)) >= 0.99:
            return _UNCERTAINTY_GROWS, -float(np.log(radius))
        loop, into_q = np.split(impulse.q_gains, [count], axis=1)
        from_q, from_w = np.split(impulse.final_row_gains, [count], axis=1)
        from_peaks = from_q @ np.linalg.inv(np.eye(count) - loop)
        disturbance = channels.bounds.max(axis=0)
        tube = from_peaks @ (self._q_at_centre + into_q @ disturbance) + from_w @ disturbance
        fullest = (tube / self._room).max(initial=0)
        if fullest >= _FULLEST:
            return _TUBE_TOO_WIDE, -float(np.log(fullest))

        # Probe the set along each state, less the part that a move of θ takes up, and along θ.
        n = len(self._Ex)
        probes = np.eye(n) - self._Ex @ onto_equilibria(impulse.to_error, self._Ex)
        probes *= self._probe_sizes
        peak = np.abs(impulse.to_error.reshape(-1, n) @ probes)
        peak = peak.reshape(impulse.to_error.shape).max(axis=0)
        q_peak, row_peak = np.split(peak, [channels.q.entries])
        load = np.hstack((row_peak, self._rest_slopes))
        load += from_peaks @ channels.q.norms(np.hstack((q_peak, self._q_slopes)))
        shrink = (load / (self._room - tube)[:, None]).max(axis=0, initial=1.0)

        sizes = np.abs(impulse.to_error * self._probe_sizes).max(axis=(1, 2), initial=0)
        settling = 1 + sizes.sum() / (sizes.max() or 1.0)
        value = np.log(1 - fullest) - np.log(shrink).mean() - _SLOWNESS * np.log(settling)
        if self._timed and len(shrink) > n:
            value -= _RANGE_IF_TIMED * np.log(shrink[n:]).mean()
        return _FITS, float(value)
