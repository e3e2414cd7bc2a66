"""One primal-dual iteration: Mehrotra's predictor and corrector on the HKM direction.

S is the slack of F(y) ⪰ 0 and X its multiplier. Both hold every LMI's matrix, end to end in
one flat array. The code runs as it stands on NumPy, and `compiled` hands the same code to numba.
"""

from typing import NamedTuple

import numpy as np

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.sdp import kernels

# Columns of `Packed.starts`: where each LMI begins in the flat arrays.
MATRIX, VECTORS, TERMS, INDEX, FACTOR = range(5)


class Packed(NamedTuple):
    """A program in flat arrays. y holds the shared variables, then each LMI's own."""

    shared: int
    sizes: Indices
    own: Indices
    starts: Indices  # (LMIs + 1, 5)
    objective: Array
    constant: Array
    vectors: Array
    places: Indices
    weights: Array
    numbers: Indices  # of each LMI's variables in y


def matrix(p: Packed, flat: Array, b: int) -> Array:
    """Return LMI b's matrix in `flat`, as a view."""
    return flat[p.starts[b, MATRIX] : p.starts[b + 1, MATRIX]].reshape(p.sizes[b], p.sizes[b])


def numbers(p: Packed, b: int) -> Indices:
    """Return the places of LMI b's variables in y."""
    return p.numbers[p.starts[b, INDEX] : p.starts[b + 1, INDEX]]


def terms(p: Packed, b: int) -> tuple[Array, Indices, Array]:
    """Return LMI b's vectors, places and weights."""
    vectors = p.vectors[p.starts[b, VECTORS] : p.starts[b + 1, VECTORS]]
    first, last = p.starts[b, TERMS], p.starts[b + 1, TERMS]
    n = p.sizes[b]
    return vectors.reshape(len(vectors) // n, n), p.places[first:last], p.weights[first:last]


def factor(p: Packed, flat: Array, b: int) -> Array:
    """Return LMI b's part of the factorised Schur complement, as a view."""
    part = flat[p.starts[b, FACTOR] : p.starts[b + 1, FACTOR]]
    return part.reshape(len(numbers(p, b)), p.own[b])


def evaluate(p: Packed, base: Array, y: Array) -> Array:
    """Return base + Σ yᵢ Fᵢ."""
    out = base.copy()
    for b in range(len(p.sizes)):
        vectors, places, weights = terms(p, b)
        kernels.add_terms(matrix(p, out, b), y, numbers(p, b), vectors, places, weights)
    return out


def traces(p: Packed, M: Array) -> Array:
    """Return tr(Fᵢ M) for each variable."""
    out = np.zeros(len(p.objective))
    for b in range(len(p.sizes)):
        vectors, places, weights = terms(p, b)
        kernels.add_traces(out, matrix(p, M, b), numbers(p, b), vectors, places, weights)
    return out


def less_sandwich(p: Packed, base: Array, X: Array, D: Array, W: Array) -> Array:
    """Return base − sym(X D W)."""
    out = base.copy()
    for b in range(len(p.sizes)):
        kernels.subtract_sandwich(
            matrix(p, out, b), matrix(p, X, b), matrix(p, D, b), matrix(p, W, b)
        )
    return out


def longest_step(p: Packed, M: Array, dM: Array, step: float, bisections: int) -> float:
    """Return nearly the longest step, up to `step`, that keeps M + step · dM definite."""
    for b in range(len(p.sizes)):
        A, dA = matrix(p, M, b), matrix(p, dM, b)
        failed, shrink = step, 0.85
        while not kernels.stays_definite(A, dA, step):
            if step < 1e-9:
                return 0.0
            failed, step = step, step * shrink
            shrink = max(shrink * shrink, 0.3)
        if failed > step:
            for _ in range(bisections):
                middle = 0.5 * (step + failed)
                if kernels.stays_definite(A, dA, middle):
                    step = middle
                else:
                    failed = middle
    return step


def factorise(
    p: Packed, X: Array, S: Array, ridge: float, W: Array, factors: Array, schur: Array
) -> bool:
    """Fill W = S⁻¹ and the factors of the Schur complement. Return False on a breakdown."""
    for b in range(len(p.sizes)):
        inverse = matrix(p, S, b).copy()
        if not kernels.invert_factor(inverse):
            return False
        np.dot(inverse.T, inverse, matrix(p, W, b))
        index, own = numbers(p, b), p.own[b]
        vectors, places, weights = terms(p, b)
        M = kernels.schur_block(
            matrix(p, X, b), matrix(p, W, b), len(index), vectors, places, weights
        )
        kernels.add_ridge(M, ridge)
        if not kernels.eliminate(M, own, index[own:], factor(p, factors, b), schur):
            return False
    kernels.add_ridge(schur, ridge)
    return kernels.invert_factor(schur)


def direction(p: Packed, target: Array, factors: Array, schur: Array) -> Array:
    """Solve M dy = tr(Fᵢ · target) − c through the arrow factors."""
    r = traces(p, target) - p.objective
    for b in range(len(p.sizes)):
        kernels.forward(r, factor(p, factors, b), numbers(p, b))
    np.dot(np.dot(schur, r[: p.shared]), schur, r[: p.shared])
    for b in range(len(p.sizes)):
        kernels.backward(r, factor(p, factors, b), numbers(p, b))
    return r


def advance(
    p: Packed, y: Array, X: Array, S: Array, residual: Array, ridge: float
) -> tuple[float, bool, float, float]:
    """Move y, X, S and residual = F(y) − S one iteration on, in place.

    Return the longer of the two step lengths (zero on a breakdown), whether F(y) ≻ 0, an
    estimate of how far the objective is from its minimum, and a radius within which X proves
    that no y is feasible.
    """
    W, factors = np.empty(len(S)), np.empty(p.starts[-1, FACTOR])
    schur = np.zeros((p.shared, p.shared))
    if not factorise(p, X, S, ridge, W, factors, schur):
        return 0.0, False, np.inf, 0.0
    gap = np.dot(X, S)
    base = np.zeros(len(S))
    if np.dot(residual, residual) > 0:
        base = less_sandwich(p, base, X, residual, W)

    # Predictor: dS = Σ dyᵢ Fᵢ + residual,  dX = −X − sym(X dS W)
    dS = evaluate(p, residual, direction(p, base, factors, schur))
    dX = less_sandwich(p, -X, X, dS, W)
    step_x, step_s = longest_step(p, X, dX, 1.0, 1), longest_step(p, S, dS, 1.0, 1)
    shortest = min(step_x, step_s)
    shrink = np.dot(X + step_x * dX, S + step_s * dS) / gap
    sigma = min(1.0, max(shrink, 0.0) ** max(2.0, 3 * shortest))

    # Corrector: dX = σμW − sym(dX dS W) − X − sym(X dS W), with the predictor's dX dS
    centre = less_sandwich(p, (sigma * gap / p.sizes.sum()) * W, dX, dS, W)
    dy = direction(p, base + centre, factors, schur)
    dS = evaluate(p, residual, dy)
    dX = less_sandwich(p, centre - X, X, dS, W)
    share = 0.95 + 0.04 * shortest
    step_x = share * longest_step(p, X, dX, 1.0001 / share, 2)
    step_s = share * longest_step(p, S, dS, 1.0001 / share, 2)
    step_x, step_s = min(step_x, 1.0), min(step_s, 1.0)
    X += step_x * dX
    S += step_s * dS
    y += step_s * dy
    residual *= 1 - step_s

    feasible = True
    if np.dot(residual, residual) > 0:
        for b in range(len(p.sizes)):
            if not kernels.stays_definite(matrix(p, S, b), matrix(p, residual, b), 1.0):
                feasible = False
                break
    pull = traces(p, X)
    error = np.dot(X, S) + abs(np.dot(X, residual))
    error += np.dot(np.abs(p.objective - pull), np.abs(y) + 0.1)
    # Any feasible y has tr(F₀X) + Σ yᵢ tr(FᵢX) ≥ 0.
    radius = -np.dot(p.constant, X) / (np.abs(pull).sum() + 1e-300)
    return max(step_x, step_s), feasible, error, radius
