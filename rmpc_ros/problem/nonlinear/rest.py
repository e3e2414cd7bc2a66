"""Finds an equilibrium of the equations, within the limits, that is near to what is wanted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.equations import Equations, MotionError

# In turn, the weights on the imbalance and on the distance from the plain point. The wish has 1.
_WEIGHTS = ((1.0, 1e-3), (30.0, 1e-3), (1e3, 1e-3), (1e3, 0.0))
_NO_LIMIT = 1e6  # times a signal's value; a limit that is further off says nothing of its size
_UNDEFINED = 1e6  # the imbalance, in typical sizes, where a formula has no value
_STARTS, _NEWTON_STEPS = 8, 30
_ZERO, _BALANCED, _RANK = 1e-13, 1e-11, 1e-7  # in typical sizes
NEAR = 1e-3  # typical sizes, within which an equilibrium counts as the one that was wanted


@dataclass(frozen=True, eq=False)
class Wish:
    """The equilibrium z = (x, u) should have rows · z = values, or come as near as it can."""

    rows: Array
    values: Array


class RestFinder:
    """Seeks equilibria between `lower` and `upper`, for fixed `values` of the parameters."""

    def __init__(
        self, equations: Equations, values: Mapping[str, float], lower: Array, upper: Array
    ) -> None:
        self._equations, self._values, self._lower, self._upper = equations, values, lower, upper

    def nearest(self, wish: Wish) -> Array | None:
        """Return the equilibrium that meets `wish` best, or None if none is found.

        What the wish leaves free is near the plain point: zero, or else the middle of the limits.
        """
        plain = self._plain_point()
        missing = wish.values - wish.rows @ plain
        aim = np.clip(plain + np.linalg.pinv(wish.rows) @ missing, self._lower, self._upper)
        sizes, best, least = self._working_sizes(aim), None, math.inf
        for start in self._starts(aim, sizes):
            found = self._polished(self._descended(start, wish, plain, sizes), wish, aim, sizes)
            if found is not None and (miss := self.miss(found, wish)) < least - NEAR:
                best, least = found, miss
            if least <= NEAR:
                break
        return best

    def settled(self, guess: Array) -> Array | None:
        """Return an equilibrium that keeps all the states of a close guess that it can, quickly."""
        guess, nothing = np.clip(guess, self._lower, self._upper), np.zeros((0, len(guess)))
        return self._polished(guess, Wish(nothing, np.zeros(0)), guess, self.sizes(guess))

    def miss(self, point: Array, wish: Wish) -> float:
        """Return how far a point is from meeting a wish, in typical sizes."""
        errors = (wish.rows @ point - wish.values) / (np.abs(wish.rows) @ self.sizes(point))
        return float(np.linalg.norm(errors))

    def sizes(self, point: Array) -> Array:
        """Return half the width of each signal's limits, or else a size that suits `point`."""
        half, own = (self._upper - self._lower) / 2, np.maximum(np.abs(point), 1.0)
        return np.where(half <= _NO_LIMIT * own, half, own)

    def _working_sizes(self, point: Array) -> Array:
        """Return `sizes`, but give an unlimited input as much effect as the states have."""
        sizes, n = self.sizes(point), len(self._equations.states)
        slopes = np.abs(self._slopes(point, sizes))
        for j in n + np.flatnonzero(np.isinf(self._upper - self._lower)[n:]):
            if (moved := slopes[:, j] > 0).any():
                sizes[j] *= max((slopes[moved, :n].sum(axis=1) / slopes[moved, j]).min(), 1.0)
        return sizes

    def unit_slopes(self, point: Array) -> Array:
        """Return the imbalance's slopes in typical sizes, with each row of length one or zero."""
        sizes = self.sizes(point)
        return self._slopes(point, sizes) / self._row_sizes(point, sizes)[:, None]

    def _slopes(self, point: Array, sizes: Array) -> Array:
        """Return the imbalance's change for a move of one size in each signal (column)."""
        columns = []
        for nudge in 1e-6 * np.diag(sizes):
            above, below = (np.clip(point + s * nudge, self._lower, self._upper) for s in (1, -1))
            width = ((above - below) / sizes).sum()
            change = self._imbalance(above) - self._imbalance(below)
            columns.append(np.nan_to_num(change / width) if width else np.zeros(len(change)))
        return np.column_stack(columns)

    def _imbalance(self, point: Array) -> Array:
        try:
            return self._equations.imbalance(point, self._values)
        except MotionError:
            return np.full(len(self._equations.states), np.nan)

    def _plain_point(self) -> Array:
        lower, upper = self._lower, self._upper
        with np.errstate(invalid="ignore"):
            middle = np.where(np.isfinite(upper - lower), (lower + upper) / 2, 0.0)
        return np.where((lower < 0) & (upper > 0), 0.0, np.clip(middle, lower, upper))

    def _starts(self, aim: Array, sizes: Array) -> Iterator[Array]:
        yield aim
        rng = np.random.default_rng(0)
        for _ in range(_STARTS - 1):
            yield aim + sizes * rng.uniform(-1, 1, len(aim))

    def _row_sizes(self, point: Array, sizes: Array) -> Array:
        lengths = np.linalg.norm(self._slopes(point, sizes), axis=1)
        return np.where(lengths > 0, lengths, 1.0)

    def _descended(self, start: Array, wish: Wish, plain: Array, sizes: Array) -> Array:
        """Trade the imbalance against the wish, with ever more weight on the imbalance."""
        from scipy.optimize import least_squares  # slow to import

        bounds = (self._lower - plain) / sizes, (self._upper - plain) / sizes
        move = np.clip((start - plain) / sizes, bounds[0] + NEAR, bounds[1] - NEAR)
        of_rows = self._row_sizes(plain + sizes * move, sizes)
        of_wishes = np.abs(wish.rows) @ sizes

        def errors(move: Array, weight: float, tie: float) -> Array:
            point = plain + sizes * move
            balance = np.nan_to_num(self._imbalance(point) / of_rows, nan=_UNDEFINED)
            missed = (wish.rows @ point - wish.values) / of_wishes
            return np.concatenate((weight * balance, missed, tie * move))

        for weights in _WEIGHTS:
            move = least_squares(
                errors, move, bounds=bounds, args=weights, gtol=1e-12, max_nfev=60
            ).x
        return np.asarray(plain + sizes * move)

    def _polished(self, point: Array, wish: Wish, aim: Array, sizes: Array) -> Array | None:
        """Pin the signals that may be chosen to round values, and solve for the others.

        The result then does not depend on where the descent stopped, and so neither does a table.
        """
        of_rows = self._row_sizes(point, sizes)
        pinned = _choosable(self._slopes(point, sizes) / of_rows[:, None], wish)
        rounded = np.where(np.abs(point - aim) <= NEAR * sizes, aim, _rounded(point, sizes, 4))
        point = np.where(pinned, np.clip(rounded, self._lower, self._upper), point)
        for _ in range(_NEWTON_STEPS):
            error = self._imbalance(point) / of_rows
            if not np.isfinite(error).all():
                return None
            slopes = self._slopes(point, sizes) / of_rows[:, None] * ~pinned
            move = np.linalg.lstsq(slopes, error, rcond=1e-12)[0] * ~pinned
            point = point - sizes * move
            if (np.abs(sizes * move) <= 1e-15 * np.abs(point) + 1e-17 * sizes).all():
                break
        point = np.where(np.abs(point) > _ZERO * sizes, _rounded(point, np.abs(point), 12), 0.0)
        within = (self._lower - NEAR * sizes <= point) & (point <= self._upper + NEAR * sizes)
        allowed = _BALANCED * max(np.abs(point / sizes).max(), 1.0)
        balanced = np.abs(self._imbalance(point) / of_rows) <= allowed
        return point if within.all() and balanced.all() else None


def _choosable(slopes: Array, wish: Wish) -> Mask:
    """Mark as many signals as the equilibria have freedoms, those of the wish first."""
    pinned, rank = np.zeros(slopes.shape[1], dtype=bool), np.linalg.matrix_rank(slopes, _RANK)
    for signal in np.argsort(~wish.rows.any(axis=0), kind="stable"):
        pinned[signal] = True
        pinned[signal] = np.linalg.matrix_rank(slopes * ~pinned, _RANK) == rank
    return pinned


def _rounded(point: Array, sizes: Array, digits: int) -> Array:
    places = (digits - math.floor(math.log10(size or 1.0)) for size in sizes)
    return np.array([round(value, place) + 0.0 for value, place in zip(point.tolist(), places)])
