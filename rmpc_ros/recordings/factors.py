"""Bounds on the least factor f with ‖r − Σ Gᵢ cᵢ‖ ≤ ρ and every ‖cᵢ‖ ≤ f, for many r at once.

This is the question of `Monitor.growth`, and the method is that of `gauge.py`, with f as
one more unknown. Any direction y proves that f ≥ (r·y − ρ‖y‖) / Σ‖Gᵢᵀy‖, and any c that meets the
first condition proves that f ≤ max ‖cᵢ‖. So the bounds hold even if the method fails.

The last axis of every array runs over the cases. Blocks of one width form a *group*, which is an
array with the axes (block, column, row, case).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rmpc_ros.arrays import Array, Mask

_ROUNDS, _HALVINGS = 40, 12
_RIDGE = 1e-15
_SMOOTHING, _LEAST_SMOOTHING = 0.5, 1e-13  # of the gap between the bounds, and of the sum
_GAP_FALLS = 0.5  # a round, as far as the smoothing goes, even if no better upper bound is found
_NO_REACH = 1e-9  # of the generators' size, as in the monitor
_FEW_LEFT = 0.7  # of the cases, at which it pays to drop those that are settled

Settled = Callable[[Array, Array], Mask]


def factor_bounds(
    groups: list[Array], r: Array, radius: Array, settled: Settled
) -> tuple[Array, Array]:
    """Narrow each case's lower and upper bound until they are `settled`, or the rounds run out.

    Each r is longer than its `radius`, ρ. Both bounds are infinite if no factor will do.
    """
    lower, upper = np.zeros(len(radius)), np.full(len(radius), np.inf)
    with np.errstate(all="ignore"):  # a case that breaks down keeps the bounds that it had
        search = _Search(groups, r / radius, radius)
        cases = np.arange(len(radius))
        for rounds in range(_ROUNDS):
            lower[cases] = np.fmax(lower[cases], search.lower)
            upper[cases] = np.fmin(upper[cases], search.upper)
            wanting = np.isfinite(lower[cases]) & ~settled(lower[cases], upper[cases])
            if not wanting.any():
                break
            if wanting.mean() < _FEW_LEFT:
                cases = cases[wanting]
                search.keep(wanting)
            search.step(np.fmin(1 - lower[cases] / upper[cases], _GAP_FALLS**rounds))
    return lower, np.maximum(lower, upper)


class _Search:
    """Newton's method on y and c together, in units in which ρ is 1."""

    def __init__(self, groups: list[Array], r: Array, radius: Array) -> None:
        self._groups, self._r = [G / radius for G in groups], r
        self._c = [np.zeros(G.shape[:2] + G.shape[3:]) for G in groups]
        self._c_of_rounding, self._identity = np.zeros(r.shape), np.eye(len(r))[:, :, None]
        gram = sum(np.einsum("bjin,bjkn->ikn", G, G) for G in self._groups)
        size = np.einsum("iin->n", gram)

        # Start from least squares, or from r itself where that proves more.
        fitted = _solve(_cholesky(gram + (1e-3 + _RIDGE * size) * self._identity), r)
        self.upper = self._proved_by(self._images(fitted))
        self._y = np.where(self._proved_along(fitted) > self._proved_along(r), fitted, r)
        self.lower = self._proved_along(self._y)

        # Inverse iteration leaves the part of r that no generator reaches.
        unreached, triangle = r, _cholesky(gram + (_RIDGE * size + 1e-100) * self._identity)
        for _ in range(2):
            unreached = _solve(triangle, unreached)
            unreached = unreached / _length(unreached)
        reach = _total(self._images(unreached))
        hopeless = (_dot(r, unreached) > 1) & (reach <= _NO_REACH * np.sqrt(size))
        self.lower[hopeless] = np.inf

    def keep(self, cases: Mask) -> None:
        def kept(values: Array) -> Array:
            return np.compress(cases, values, axis=-1)

        self._groups, self._c = [kept(G) for G in self._groups], [kept(c) for c in self._c]
        self._r, self._y, self._c_of_rounding = map(kept, (self._r, self._y, self._c_of_rounding))
        self.lower = kept(self.lower)

    def step(self, gap: Array) -> None:
        """Take one step on Σ Gᵢ cᵢ + c₀/f = r/f and smooth‖zᵢ‖ cᵢ = zᵢ, where zᵢ = Gᵢᵀy."""
        r, y = self._r, self._y / _length(self._y)
        images = self._images(y)
        total, factor = _total(images), np.maximum(self.lower, 1e-12)
        gap = np.maximum(gap, _LEAST_SMOOTHING)
        smoothing = _SMOOTHING * gap * total / (1 + sum(len(z) for z in images))

        # The rounding is one more block, whose generators are the identity over the factor.
        blocks = [*images, y[None] / factor]
        smooth = [_norms(z, smoothing) for z in blocks]
        units = [z / norm[:, None] for z, norm in zip(blocks, smooth)]
        known = [*self._c, self._c_of_rounding[None]]
        groups = [*self._groups, self._identity[None] / factor]
        system = sum(map(_curvature, groups, known, units, smooth))
        slope, target = self._sum(units), r - units[-1][0]
        size = np.einsum("iin->n", system)
        system = system + target[:, None] * target * (total / _dot(target, y) ** 2)
        triangle = _cholesky(system + _RIDGE * size * self._identity)
        pushed, along = _solve(triangle, slope), _solve(triangle, target)
        change = along * (_dot(target, pushed) / _dot(target, along)) - pushed

        changes = [*self._images(change), change[None] / factor]
        wanted = list(map(_moved, known, units, smooth, changes))
        self.upper = self._proved_by(wanted[:-1])
        *self._c, rounding = (c / np.maximum(_norms(c), 1.0)[:, None] for c in wanted)
        self._c_of_rounding = rounding[0]

        gain = _dot(r, change) / factor
        before = np.concatenate(smooth).sum(axis=0)
        self._y = y + change * _step_length(blocks, changes, smoothing, gain, before)
        self.lower = np.fmax(self.lower, self._proved_along(self._y))

    def _images(self, y: Array) -> list[Array]:
        return [np.einsum("bjin,in->bjn", G, y) for G in self._groups]

    def _sum(self, coefficients: list[Array]) -> Array:
        pairs = zip(self._groups, coefficients)
        return np.asarray(sum(np.einsum("bjin,bjn->in", G, c) for G, c in pairs))

    def _proved_along(self, y: Array) -> Array:
        return np.asarray((_dot(self._r, y) - _length(y)) / _total(self._images(y)))

    def _proved_by(self, coefficients: list[Array]) -> Array:
        """Return the factor of the least multiple of the coefficients that comes within 1 of r."""
        push = self._sum(coefficients)
        length = _length(push)
        along = _dot(self._r, push) / length
        across = self._r - push * (along / length)
        multiple = np.abs(along) - np.sqrt(1 - _dot(across, across))  # NaN if there is none
        largest = np.max([_norms(c).max(axis=0) for c in coefficients], axis=0)
        return np.asarray(multiple / length * largest)


def _curvature(G: Array, c: Array, unit: Array, smooth: Array) -> Array:
    """Return the sum over a group of G (I − (c unitᵀ + unit cᵀ)/2) Gᵀ / smooth."""
    if G.shape[1] == 1:
        weights = (1 - c[:, 0] * unit[:, 0]) / smooth
        return np.asarray(np.einsum("bin,bkn->ikn", G[:, 0] * weights[:, None], G[:, 0]))
    scaled = G / smooth[:, None, None]
    pushes = np.einsum("bjin,bjn->bin", scaled, c), np.einsum("bjin,bjn->bin", G, unit)
    coupling = np.einsum("bin,bkn->ikn", *pushes)
    whole = np.einsum("bjin,bjkn->ikn", scaled, G)
    return np.asarray(whole - (coupling + coupling.transpose(1, 0, 2)) / 2)


def _moved(c: Array, unit: Array, smooth: Array, change: Array) -> Array:
    """Return the coefficients that Newton's step asks for."""
    if c.shape[1] == 1:
        return np.asarray(unit + (1 - c * unit) * change / smooth[:, None])
    along_unit, along_c = (np.einsum("bjn,bjn->bn", v, change)[:, None] / 2 for v in (unit, c))
    return np.asarray(unit + (change - c * along_unit - unit * along_c) / smooth[:, None])


def _step_length(
    blocks: list[Array], changes: list[Array], smoothing: Array, gain: Array, before: Array
) -> Array:
    """Halve each step until the smoothed sum grows by no more than r·y over the factor does."""
    lengths, cases = np.ones(len(gain)), np.arange(len(gain))
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        after = sum(
            _norms(z + length * dz, smoothing).sum(axis=0) for z, dz in zip(blocks, changes)
        )
        worse = after - length * gain > before * (1 + 1e-14)
        if not worse.any():
            break
        blocks, changes = ([np.compress(worse, z, -1) for z in each] for each in (blocks, changes))
        cases, smoothing, gain, before = cases[worse], smoothing[worse], gain[worse], before[worse]
        lengths[cases] = length / 2
    return lengths


def _norms(z: Array, smoothing: Array | float = 0.0) -> Array:
    return np.asarray(np.sqrt(np.einsum("bjn,bjn->bn", z, z) + smoothing**2))


def _total(images: list[Array]) -> Array:
    return np.asarray(sum(_norms(z).sum(axis=0) for z in images))


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("in,in->n", a, b))


def _length(a: Array) -> Array:
    return np.sqrt(_dot(a, a))


def _cholesky(M: Array) -> Array:
    """Factorise all cases at once. NumPy's own takes them one by one, and fails if one does."""
    L = np.zeros(M.shape)
    for j in range(len(M)):
        column = M[j:, j] - np.einsum("ikn,kn->in", L[j:, :j], L[j, :j])
        L[j:, j] = column / np.sqrt(np.maximum(column[0], _RIDGE * M[j, j]))
        L[j, j] = np.sqrt(np.maximum(column[0], _RIDGE * M[j, j]))
    return L


def _solve(L: Array, b: Array) -> Array:
    x = b.copy()
    for j in range(len(x)):
        x[j] = (x[j] - _dot(L[j, :j], x[:j])) / L[j, j]
    for j in reversed(range(len(x))):
        x[j] = (x[j] - _dot(L[j + 1 :, j], x[j + 1 :])) / L[j, j]
    return x
