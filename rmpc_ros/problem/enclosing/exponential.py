"""exp(M₀ + Σ δᵢ Mᵢ) as a polynomial in δ, with a bound on its error for all |δᵢ| ≤ 1.

A Taylor series with scaling and squaring, in Taylor-model arithmetic: whatever a product or the
series leaves out is bounded entry by entry and carried along. No BLAS takes part, so the result
is the same on every machine.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.enclosing.factorisation import product

_SERIES = 12  # terms, at a norm of at most 1/8
_HIGHEST_DEGREE = 16
_PAIRS, _WORK = 4_000, 1_000_000  # of one product, beyond which the degree is lowered


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Σ δ^α coefficients[α], give or take `error`. The order is 1, δ₁ … δ_k, then higher powers."""

    powers: Array  # α, one row for each coefficient
    coefficients: Array
    error: Array

    @property
    def bound(self) -> Array:
        return _total(np.abs(self.coefficients))


def _total(matrices: Array) -> Array:
    return sum(matrices, np.zeros(matrices.shape[1:]))


class _Algebra:
    """Multiplies polynomials in k variables, and moves high powers into the error."""

    def __init__(self, k: int, size: int) -> None:
        def affordable(degree: int) -> bool:
            pairs = math.comb(2 * k + degree, degree)
            return pairs <= _PAIRS and pairs * size**3 <= _WORK

        top = max(filter(affordable, range(2, _HIGHEST_DEGREE + 1)), default=1) if k else 0
        levels = [
            list(itertools.combinations_with_replacement(range(k), d)) for d in range(top + 1)
        ]
        index = {monomial: i for i, monomial in enumerate(itertools.chain(*levels))}
        self.powers = np.array([[monomial.count(i) for i in range(k)] for monomial in index], float)
        self._levels = [[index[monomial] for monomial in level] for level in levels]
        self._left, self._right, self._into = np.array(
            [
                (index[a], index[b], index[tuple(sorted(a + b))])
                for a in index
                for b in itertools.chain(*levels[: top + 1 - len(a)])
            ]
        ).T

    def multiply(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The coefficients of a·b, and a bound on the powers that are left out."""
        kept = np.zeros_like(a)
        np.add.at(kept, self._into, product(a[self._left], b[self._right]))
        dropped, high = np.zeros(a.shape[1:]), np.zeros(a.shape[1:])
        for left, right in zip(self._levels[1:], reversed(self._levels)):
            high += _total(np.abs(b[right]))
            dropped += product(_total(np.abs(a[left])), high)
        return kept, dropped


def exponential(nominal: Array, slopes: Array) -> Polynomial:
    """Enclose exp(nominal + Σ δᵢ slopes[i]). Entries overflow to inf or NaN without a warning."""
    with np.errstate(over="ignore", invalid="ignore"):
        return _exponential(nominal, slopes)


def _exponential(nominal: Array, slopes: Array) -> Polynomial:
    size, algebra = len(nominal), _Algebra(len(slopes), len(nominal))
    X = np.zeros((len(algebra.powers), size, size))
    X[0], X[1 : 1 + len(slopes)] = nominal, slopes
    identity = np.zeros_like(X)
    identity[0] = np.eye(size)
    halvings = max(0, math.frexp(_total(_total(np.abs(X)).T).max())[1] + 3)
    X = np.ldexp(X, -halvings)
    N = _total(np.abs(X))

    # F = exp(X) − I, which keeps its digits where exp(X) is near I.
    F, error = X.copy(), np.zeros((size, size))
    term, term_error, term_bound = X, error.copy(), N
    for j in range(2, _SERIES + 1):
        term, dropped = (part / j for part in algebra.multiply(term, X))
        term_error = product(term_error, N) / j + dropped
        term_bound = product(term_bound, N) / j
        F, error = F + term, error + term_error
    # The tail is at most term_bound · (N + N² + …) / (J + 1), and no entry of Nʲ exceeds 8⁻ʲ.
    beyond = product(N, np.eye(size) + 1 / 7)
    error += product(term_bound, beyond) / (_SERIES + 1)

    for _ in range(halvings):  # (I + F)² − I = 2 F + F²
        square, dropped = algebra.multiply(F, F)
        bound = _total(np.abs(identity + F))
        error = product(bound + error, error) + product(error, bound) + dropped
        F = 2 * F + square
        if not np.isfinite(error).all():
            break
    return Polynomial(algebra.powers, identity + F, error)
