"""The likeliest values of a plant's unknowns and of its delay, and how well each is known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.recordings.identification.noise import Noise, Whitening, estimate_noise
from rmpc_ros.recordings.identification.plants import Plant
from rmpc_ros.recordings.identification.transitions import Transitions

CLEAR = 25.0  # a fall in deviance that chance does not explain: five standard deviations
_DEVIATIONS = 5.0  # on either side of an estimate, within which the true value is taken to lie
_PRIOR = 3.0  # radii, in the standard deviation of the belief that holds an unexcited unknown
_ROUNDS, _ITERATIONS, _HALVINGS = 8, 15, 12
_ROUGH_ROUNDS = 4
_LAGS = 3  # earlier residuals, in which a disturbance that persists may show
_BATCHES = 30  # whose scores show how the residuals really scatter
_RIVAL, _MOST_RIVALS = 1.0, 3  # a delay this near the best, in deviance per step, gets a full fit
SCANNED = 800  # transitions, in a rough fit


@dataclass(frozen=True, eq=False)
class Estimate:
    """A plant at certain values.

    `vector` has its unknowns, the delay, the variance of the delay, and an offset on x⁺. The last
    two are not part of the plant: they only keep what it lacks from biasing the rest.
    """

    plant: Plant
    vector: Array
    free: Mask  # the entries that are fitted
    resolution: Array  # of each state, below which a residual means nothing
    noise: Noise | None = None
    deviance: float = np.inf

    @classmethod
    def guess(cls, plant: Plant, resolution: Array, offset: bool) -> Estimate:
        known, n = [each.guess for each in plant.unknowns], len(resolution)
        free = np.r_[np.ones(len(known), bool), plant.continuous, False, np.full(n, offset)]
        return cls(plant, np.r_[known, np.zeros(2 + n)], free, resolution)

    @property
    def delay_index(self) -> int:
        return len(self.plant.unknowns)

    @property
    def values(self) -> Array:
        return self.vector[: self.delay_index]

    @property
    def delay(self) -> float:
        return float(self.vector[self.delay_index])

    @property
    def offset(self) -> Array:
        return self.vector[self.offset_entries]

    @property
    def offset_entries(self) -> slice:
        return slice(self.delay_index + 2, None)

    @property
    def A(self) -> Array:
        return self.plant.sampled(self.values)[:, : len(self.resolution)]

    @property
    def radii(self) -> Array:
        """The size of a large change in each entry."""
        return np.r_[[each.radius for each in self.plant.unknowns], 1.0, 0.1, 1e7 * self.resolution]

    def changed(
        self, index: int | slice | Mask | Indices, value: Array | float, fix: bool = False
    ) -> Estimate:
        """Return a copy with some entries set. With `fix`, they are no longer fitted."""
        vector, free = self.vector.copy(), self.free.copy()
        vector[index] = value
        free[index] &= not fix
        return replace(self, vector=vector, free=free)

    def freed(self, index: int | slice) -> Estimate:
        """Return a copy in which these entries are fitted too."""
        free = self.free.copy()
        free[index] = True
        return replace(self, free=free)

    @property
    def bare(self) -> Estimate:
        """The plant alone, whose residuals the bounds must cover."""
        return self.changed(slice(self.delay_index + 1, None), 0.0)

    def residuals(self, steps: Transitions) -> Array:
        def under(delay: float) -> Array:
            return self.plant.predict(self.values, delay, steps)

        with np.errstate(all="ignore"):
            predicted = under(self.delay)
            if jitter := self.vector[self.delay_index + 1]:
                middle = np.floor(self.delay) + 0.5  # the motion has a kink at each whole delay
                bend = (under(middle + 0.25) - 2 * under(middle) + under(middle - 0.25)) / 0.25**2
                predicted = predicted + jitter / 2 * bend
            return steps.following - predicted - self.offset

    def effect(self, index: int, steps: Transitions, residuals: Array) -> Array:
        """Return the derivative of the prediction by one entry, given the present residuals."""
        step = 1e-6 * self.radii[index]
        moved = self.changed(index, self.vector[index] + step).residuals(steps)
        return np.nan_to_num((residuals - moved) / step, posinf=0.0, neginf=0.0)


def with_best_delay(start: Estimate, steps: Transitions) -> Estimate:
    """Fit under each delay up to the depth of `steps`, and return the likeliest.

    Of those that are about as likely, the one nearest to the delay of `start` wins.
    """
    few, middle = steps.excerpt(SCANNED), 0.5 * start.plant.continuous
    delays = np.arange(max(steps.depth + 1 - 2 * middle, 1)) + middle
    rough = [refined(start.changed(start.delay_index, d), few, noisy=False) for d in delays]

    def rank(estimate: Estimate) -> float:
        return estimate.deviance + CLEAR / 2 * min(abs(estimate.delay - start.delay), 1.0)

    rough.sort(key=rank)
    rivals: dict[float, Estimate] = {}
    for each in rough:
        if each.deviance <= rough[0].deviance + _RIVAL * len(few):
            rivals.setdefault(round(each.delay, 1), each)
    return min((refined(each, steps) for each in list(rivals.values())[:_MOST_RIVALS]), key=rank)


def refined(estimate: Estimate, steps: Transitions, noisy: bool = True) -> Estimate:
    """Fit the free entries and the noise in turn. If not `noisy`, this is plain least squares."""
    for turn in range(_ROUNDS if noisy else _ROUGH_ROUNDS):
        residuals = estimate.residuals(steps)
        if not np.isfinite(np.square(residuals).sum()):
            return replace(estimate, deviance=np.inf)
        if noisy:
            noise = estimate_noise(residuals, steps.chained, estimate.A, estimate.resolution)
        else:
            noise = Noise.absent(residuals, estimate.resolution)
            if turn == 0:  # far from the fit, how the residuals are related would only mislead
                noise = replace(noise, disturbance=np.diag(noise.total.diagonal()))
        whitening = Whitening(noise, steps.chained)
        before = whitening.deviance(residuals)
        estimate = _least_squares(replace(estimate, noise=noise), steps, whitening)
        estimate = replace(estimate, deviance=whitening.deviance(estimate.residuals(steps)))
        if before - estimate.deviance < 0.1 and (noisy or turn):
            break
    return estimate


def _linearised(
    estimate: Estimate, steps: Transitions, whitening: Whitening
) -> tuple[Array, Array]:
    """Return the whitened residuals, and their fall for one radius of each free entry."""
    residuals, radii = estimate.residuals(steps), estimate.radii
    slopes = np.empty((int(estimate.free.sum()), residuals.size))
    for row, index in enumerate(np.flatnonzero(estimate.free).tolist()):
        slopes[row] = whitening(estimate.effect(index, steps, residuals)) * radii[index]
    return whitening(residuals), slopes


def _inverse_information(slopes: Array) -> Array:
    information = slopes @ slopes.T + np.eye(len(slopes)) / _PRIOR**2
    sizes = np.outer(*[np.sqrt(information.diagonal())] * 2)
    return np.asarray(np.linalg.inv(information / sizes + 1e-14 * np.eye(len(slopes))) / sizes)


def _least_squares(estimate: Estimate, steps: Transitions, whitening: Whitening) -> Estimate:
    """Take Gauss–Newton steps. A weak belief in the guess settles what the data leave open."""
    unknowns, free, n = estimate.plant.unknowns, estimate.free, len(estimate.resolution)
    low = np.r_[[each.low for each in unknowns], 0.0, 0.0, np.full(n, -np.inf)][free]
    high = np.r_[[each.high for each in unknowns], steps.depth, np.full(1 + n, np.inf)][free]
    guess = np.r_[[each.guess for each in unknowns], estimate.delay, np.zeros(1 + n)][free]
    radii = estimate.radii[free]

    def misfit(candidate: Estimate) -> float:
        away = (candidate.vector[free] - guess) / radii / _PRIOR
        with np.errstate(all="ignore"):
            return float(np.square(whitening(candidate.residuals(steps))).sum() + away @ away)

    least = misfit(estimate)
    for _ in range(_ITERATIONS if free.any() else 0):
        (white, slopes), now = _linearised(estimate, steps, whitening), estimate.vector[free]
        pull = slopes @ white - (now - guess) / radii / _PRIOR**2
        movable = ~((now <= low) & (pull < 0) | (now >= high) & (pull > 0))
        move = np.zeros(len(now))
        move[movable] = _inverse_information(slopes[movable]) @ pull[movable]
        for halving in range(_HALVINGS):
            candidate = estimate.changed(free, np.clip(now + radii * move / 2**halving, low, high))
            if (reached := misfit(candidate)) < least:
                break
        else:
            break
        estimate, fall, least = candidate, least - reached, reached
        if fall < 0.01 + 1e-4 * least / np.sqrt(len(steps)):
            break
    return estimate


def doubts(estimate: Estimate, steps: Transitions) -> Array:
    """Return how far the true value of each entry may be from its estimate."""
    assert estimate.noise is not None
    white, slopes = _linearised(estimate, steps, Whitening(estimate.noise, steps.chained))
    inverse = _inverse_information(slopes)

    # Residuals that are not white scatter the estimate more, as the batches of the log then show.
    firsts = np.linspace(0, len(white), min(_BATCHES, len(steps)), endpoint=False).astype(int)
    scatter = np.square(inverse @ np.add.reduceat(slopes * white, firsts, axis=1)).sum(axis=1)
    deviations = np.sqrt(np.maximum(inverse.diagonal(), scatter)) * estimate.radii[estimate.free]

    # The noise is itself an estimate, so a share of the bias that it removed may be left.
    if estimate.noise.error.any():
        bias = (refined(estimate, steps, noisy=False).vector - estimate.vector)[estimate.free]
        deviations = np.hypot(deviations, 0.3 * bias / np.sqrt(len(steps)))
    found = np.zeros(len(estimate.vector))
    found[estimate.free] = _DEVIATIONS * deviations
    return found


def shift_by_slow_loads(estimate: Estimate, steps: Transitions) -> Array:
    """Return how far each entry would move if the fit allowed for a disturbance that persists.

    Such a one is correlated with the state that it has already moved, and so biases the fit. This
    is the Cochrane–Orcutt iteration: predict each residual from the last few, and fit what is left.
    """
    assert estimate.noise is not None
    white, slopes = _linearised(estimate, steps, Whitening(estimate.noise, steps.chained))
    both = np.vstack((white, slopes)).reshape(1 + len(slopes), len(steps), -1)
    present = both[:, _LAGS:]
    past = np.concatenate([both[:, lag : lag - _LAGS] for lag in range(_LAGS)], axis=2)
    shift = np.zeros(len(slopes))
    for turn in range(_ITERATIONS if len(slopes) else 0):
        before, now = (np.tensordot(np.r_[1.0, -shift], each, 1) for each in (past, present))
        memory = np.linalg.lstsq(before, now, rcond=1e-6)[0]
        explained = np.square(before @ memory).sum() / (np.mean(now**2) + 1e-300)
        if turn == 0 and explained < memory.size + 3 * np.sqrt(2 * memory.size):
            break  # chance accounts for so much
        news = (present - past @ memory).reshape(len(both), -1)
        shift = _inverse_information(news[1:]) @ news[1:] @ news[0]
    found = np.zeros(len(estimate.vector))
    found[estimate.free] = shift * estimate.radii[estimate.free]
    return found
