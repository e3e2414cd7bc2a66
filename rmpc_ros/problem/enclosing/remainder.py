"""Covers a matrix polynomial E(δ) by Σ δᵢ Sᵢ of low rank, plus L Δ R with ‖Δ‖ ≤ 1.

The shapes Sᵢ, L and R are chosen by heuristics, and rounded so that LAPACK's last bits do not
show. The size of L is then a bound on what the rounded shapes leave, for every |δᵢ| ≤ 1.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.enclosing.factorisation import product

_OF_OWN, _OF_ALL = 0.1, 0.02  # a singular value below either share joins the remainder
_THINNEST = 1e-3  # squared ratio of the shortest to the longest axis of L or R
_NODES, _FINEST = 1024, 33  # of the grid in δ: in all, and along one axis


def cover(powers: Array, parts: Array, error: Array) -> tuple[Array, Array, Array]:
    """(S, L, R) for E = Σ δ^powers[j] parts[j] ± error. The linear parts come first.

    The rows of E must be in units of like size, and so must its columns.
    """
    unit = power_of_two(max(np.abs(parts).max(), error.max()))
    rest, error = parts / unit, error / unit
    slopes = rest[: powers.shape[1]]
    largest = _norms(slopes).max()
    S = np.array([_low_rank(slope, largest) for slope in slopes])
    rest[: len(S)] -= S
    L = _shape(rest, error)
    R = _shape(rest.transpose(0, 2, 1), error.T)

    left, right = np.linalg.inv(L), np.linalg.inv(R)
    size = _largest_norm(powers, left @ rest @ right)
    size += float(np.linalg.norm(np.abs(left) @ error @ np.abs(right), 2))
    return S * unit, L * round_up(size + 1e-9) * unit, R


def _largest_norm(powers: Array, parts: Array) -> float:
    """An upper bound on ‖Σ δ^powers[j] parts[j]‖ over the box.

    Between the nodes of a grid of pitch h, the multilinear interpolant is a convex combination of
    the values at the nodes, and it is off by at most h²/8 · Σᵢ max ‖∂²/∂δᵢ²‖.
    """
    norms, k = _norms(parts), powers.shape[1]
    count = max(c for c in range(1, _FINEST + 1) if c**k <= _NODES)
    if count == 1:
        return float(norms.sum())
    nodes = np.array(list(itertools.product(np.linspace(-1, 1, count), repeat=k)))
    values = np.tensordot((nodes[:, None] ** powers).prod(axis=2), parts, 1)
    between = (powers * (powers - 1)).sum(axis=1) @ norms / (2 * (count - 1) ** 2)
    return float(min(norms.sum(), _norms(values).max() + between))


def power_of_two(value: float) -> float:
    """A power of two near `value`, or 1 for zero. No round number lies on a boundary."""
    return math.ldexp(1.0, math.frexp(value * 0.70711)[1]) if value > 0 else 1.0


def round_up(value: float, bits: int = 10) -> float:
    """Up to so many bits, with room for the rounding of the bound's own arithmetic."""
    mantissa, exponent = math.frexp(value * (1 + 1e-6))
    return math.ldexp(math.ceil(2**bits * mantissa), exponent - bits)


def _norms(matrices: Array) -> Array:
    return np.linalg.norm(matrices, 2, axis=(1, 2))


def _rounded(M: Array) -> Array:
    grid = power_of_two(np.abs(M).max()) / 2**14
    return np.round(M / grid) * grid + 0.0


def _low_rank(D: Array, largest: float) -> Array:
    _, singular, Vt = np.linalg.svd(D, full_matrices=False)
    V = Vt[singular > max(_OF_OWN * singular[0], _OF_ALL * largest) * (1 + 1e-6)]
    if not len(V):
        return np.zeros_like(D)
    # Singular vectors are not unique, while the projector on their span is.
    rest, rows = V.T @ V, []
    for _ in V:
        j = int(np.argmax(rest.diagonal() > 0.61 * rest.diagonal().max()))
        rows.append(rest[j] / np.sqrt(rest[j, j]))
        rest = rest - np.outer(rows[-1], rows[-1])
    right = _rounded(np.array(rows))
    return product(_rounded(D @ np.linalg.pinv(right)), right)


def _shape(parts: Array, error: Array) -> Array:
    """About (Σ E Eᵀ)^¼ with a largest axis of 1. For one E, that splits each σ into √σ · √σ."""
    weights = _norms(parts)
    parts = parts[weights > 0] / np.sqrt(weights[weights > 0, None, None])
    gram = np.einsum("kij,klj->il", parts, parts) * weights.sum() + np.diag((error**2).sum(axis=1))
    values, vectors = np.linalg.eigh(gram)
    if values[-1] <= 1e-24:
        return np.eye(len(gram))
    axes = (np.maximum(values, 0) / values[-1] + _THINNEST**2) ** 0.25
    return _rounded(vectors * axes @ vectors.T)
