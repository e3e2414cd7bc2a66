"""Tells measurement noise from a disturbance, by how one residual is related to the next.

With a measurement y = x + e, the residual of a transition is r = w + e⁺ − A e. The disturbance w
shows in one residual. The error e shows in two, with opposite signs, and that gives it away.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from rmpc_ros.arrays import Array, Mask

_LEAST_DISTURBANCE = 1e-4  # of the residuals' variance, so that the whitening forgets in the end
_THINNEST = 1e-7  # of the variances of the states, in any direction
_EVIDENCE = 16.0  # the fall in deviance that noise on a state must bring: four standard deviations
_ITERATIONS, _SETTLED, _GREATEST_POWER = 40, 0.05, 16.0
_BANDS = 60  # of frequency
_UNIFORM = np.sqrt(3.0)  # the bound of a uniform error, in standard deviations


@dataclass(frozen=True, eq=False)
class Noise:
    """The second moments of the residuals, and of their two parts."""

    A: Array
    total: Array  # the covariance of r
    disturbance: Array  # that of w
    error: Array  # the variance of each entry of e

    @classmethod
    def absent(cls, residuals: Array, resolution: Array) -> Noise:
        """Blame the disturbance alone. No variance is below the square of `resolution`."""
        n = len(resolution)
        total = residuals.T @ residuals / len(residuals)
        total += np.diag(resolution**2 + _THINNEST * total.diagonal())
        return cls(np.zeros((n, n)), total, total, np.zeros(n))

    @property
    def error_share(self) -> Array:
        """The part of the total that the error accounts for."""
        return np.diag(self.error) + (self.A * self.error) @ self.A.T


def whitener(covariance: Array) -> Array:
    """Return W such that W r has the covariance I."""
    sizes = np.sqrt(covariance.diagonal())
    return np.asarray(
        np.linalg.inv(np.linalg.cholesky(covariance / np.outer(sizes, sizes))) / sizes
    )


class Whitening:
    """Turns residuals into uncorrelated ones, each from the earlier ones alone.

    It is a Kalman filter, in the form of a banded Cholesky factor. A fit to what it returns is not
    biased by noise, even if the recorded controller acted on that noise.
    """

    def __init__(self, noise: Noise, chained: Mask) -> None:
        """`chained` marks each transition that starts from the measurement that ended the last."""
        n, count, A = len(noise.A), len(chained), noise.A
        self._scale = scale = whitener(noise.total)
        own = scale @ (noise.disturbance + noise.error_share) @ scale.T
        shared = -scale @ (A * noise.error) @ scale.T
        continued = np.r_[chained[1:], False]
        band = np.zeros((2 * n, count, n))
        for j in range(n):
            band[: n - j, :, j] = own[j:, j, None]
            band[n - j : 2 * n - j, :, j] = shared[:, j, None] * continued
        self._factor = cholesky_banded(band.reshape(2 * n, -1), lower=True, check_finite=False)
        self._log_volume = (
            2 * np.log(self._factor[0]).sum() + count * np.linalg.slogdet(noise.total)[1]
        )

    def __call__(self, residuals: Array) -> Array:
        """Return one long vector, with the entries of each transition in turn."""
        return self._solve((residuals @ self._scale.T).ravel(), "N")

    def deviance(self, residuals: Array) -> float:
        """Return −2 log likelihood, less a constant."""
        return float(np.square(self(residuals)).sum() + self._log_volume)

    def weighted(self, residuals: Array) -> Array:
        """Return the residuals, multiplied by the inverse of the covariance of them all."""
        return np.asarray(self._solve(self(residuals), "T").reshape(residuals.shape) @ self._scale)

    def _solve(self, vector: Array, transposed: str) -> Array:
        solved, _ = lapack.dtbtrs(self._factor, vector[:, None], uplo="L", trans=transposed)
        return np.asarray(solved[:, 0])


def estimate_noise(residuals: Array, chained: Mask, A: Array, resolution: Array) -> Noise:
    """Return the likeliest split. A state gets an error only if the evidence for it is clear."""
    plain, n = replace(Noise.absent(residuals, resolution), A=A), len(A)
    scale = whitener(plain.total)
    pairs = np.stack((scale.T, (scale @ A).T), axis=1)  # how each entry of e shows in two residuals
    most = 1 / np.linalg.norm(pairs, 2, axis=(1, 2)) ** 2
    start = replace(plain, disturbance=plain.total / 2, error=most / 3)
    noise, best = _likeliest(start, residuals, chained, _ITERATIONS)

    # Large residuals that come in bursts are related by chance more often.
    squares = np.square(residuals @ scale.T)
    evidence = _EVIDENCE * max((squares[1:] * squares[:-1]).mean(axis=0).max(), 1.0)
    if Whitening(plain, chained).deviance(residuals) < best + evidence:
        return plain
    for i in np.argsort(noise.error / most):
        without = replace(noise, error=noise.error * (np.arange(n) != i))
        disturbance = noise.disturbance + noise.error_share - without.error_share
        without, deviance = _likeliest(
            replace(without, disturbance=disturbance), residuals, chained, 6
        )
        if deviance < best + evidence:
            noise, best = without, deviance
    return noise


def _likeliest(noise: Noise, residuals: Array, chained: Mask, rounds: int) -> tuple[Noise, float]:
    """Scale each variance by how much more the residuals show of it than it predicts.

    With a power of one this is the minorise–maximise step for variance components. The power
    grows for as long as that helps.
    """
    whitening, power = Whitening(noise, chained), 1.0
    best, scale = whitening.deviance(residuals), whitener(noise.total)
    unscale = np.asarray(np.linalg.cholesky(noise.total), dtype=float)
    for _ in range(rounds):
        root = np.linalg.cholesky(noise.disturbance)
        weighted = whitening.weighted(residuals)
        expected_w, expected_e = _expected_weights(noise, len(chained) / (~chained).sum())
        shown_w = root.T @ weighted.T @ weighted @ root / len(residuals)
        shown_e = np.square(_on_errors(weighted, chained, noise.A)).sum(axis=0) / len(residuals)
        half = _power(root.T @ expected_w @ root, 0.5)
        inverse = np.linalg.inv(half)
        growth = inverse @ _power(half @ shown_w @ half, 0.5) @ inverse
        while True:
            shares = scale @ root @ _power(growth, power) @ root.T @ scale.T
            candidate = replace(
                noise,
                disturbance=unscale @ _power(shares, 1, _LEAST_DISTURBANCE) @ unscale.T,
                error=noise.error * np.clip((shown_e / expected_e) ** (power / 2), 1e-3, 1e3),
            )
            trial = Whitening(candidate, chained)
            if (deviance := trial.deviance(residuals)) < best:
                break
            if power <= 1:
                return noise, best
            power = max(power / 4, 1.0)
        noise, whitening, fall, best = candidate, trial, best - deviance, deviance
        if fall < _SETTLED and power > 1:
            break
        power = min(2 * power, _GREATEST_POWER)
    return noise, best


def _power(M: Array, exponent: float, least: float = 1e-12) -> Array:
    """Return a power of a symmetric matrix, with no eigenvalue below `least`."""
    values, axes = np.linalg.eigh(M)
    return np.asarray((axes * np.clip(np.abs(values) ** exponent, least, 1e6)) @ axes.T)


def _on_errors(weighted: Array, chained: Mask, A: Array) -> Array:
    """Return the weights that fall on each measurement, which two transitions may share."""
    as_start = np.vstack((np.zeros(len(A)), weighted[:-1])) * chained[:, None] - weighted @ A
    return np.vstack((as_start, weighted[~np.r_[chained[1:], False]]))


def _expected_weights(noise: Noise, length: float) -> tuple[Array, Array]:
    """Return the second moments of the weights on w and on e, in chains of about this length."""
    edges = np.unique(np.round(np.geomspace(1, length + 1, _BANDS)))
    shares = np.diff(edges) / (edges[-1] - edges[0])
    turns = np.exp(1j * np.pi * (edges[:-1] + edges[1:] - 1) / 2 / edges[-1])
    scale = whitener(noise.total)
    H = scale @ (turns[:, None, None] * np.eye(len(scale)) - noise.A)
    spectra = scale @ noise.disturbance @ scale.T + (H * noise.error) @ H.conj().transpose(0, 2, 1)
    inverses = np.linalg.inv(spectra)
    on_w = scale.T @ np.tensordot(shares, inverses, 1).real @ scale
    return on_w, shares @ (H.conj() * (inverses @ H)).sum(axis=1).real


def error_bounds(noise: Noise, residuals: Array, chained: Mask) -> Array:
    """Bound each entry of e: by √3 deviations if it is uniform, or more if it has tails."""
    weighted = Whitening(noise, chained).weighted(residuals)
    smoothed = _on_errors(weighted, chained, noise.A) * noise.error
    bounds = np.zeros(len(noise.error))
    for i in np.flatnonzero(noise.error):
        e, variance = smoothed[:, i], np.mean(smoothed[:, i] ** 2)
        # The smoothed error is a blend, and so has more of a bell's shape than the true one.
        purity = min(variance / noise.error[i], 1.0)
        kurtosis = (np.mean(e**4) / variance**2 - 3 + 3 / np.sqrt(len(e))) / purity**2
        # A symmetric beta distribution of that excess kurtosis ends so many deviations out.
        by_shape = np.sqrt(max(-6 / kurtosis - 2, 0.0)) if kurtosis < 0 else np.inf
        by_peak = np.abs(e).max() / np.sqrt(variance)
        bounds[i] = np.sqrt(noise.error[i]) * max(_UNIFORM, min(by_shape, by_peak))
    return bounds


def quantisation_steps(states: Array) -> Array:
    """Return the step of the grid on which each state's values lie, as an encoder's do, or 0."""
    steps = np.zeros(states.shape[1])
    for i, values in enumerate(states.T):
        levels = np.unique(values)
        if 10 <= len(levels) <= 0.9 * len(values):
            gaps = np.diff(levels)
            step = np.median(gaps[gaps < 1.5 * gaps.min()])
            on_grid = np.abs(gaps / step - np.round(gaps / step)) < 0.05
            steps[i] = step if on_grid.mean() > 0.98 and np.mean(gaps < 1.5 * step) > 0.5 else 0.0
    return steps
