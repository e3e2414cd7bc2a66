"""A rank factorisation that comes out the same on every machine."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array

_ROUNDING = 1e-12
_NEARLY = 0.61  # of the largest pivot; no round ratio lies on this boundary


def rank_factors(M: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """M = L R, with as few columns in L as M has rank.

    Gaussian elimination with complete pivoting, ties going to the first entry. It uses
    elementwise arithmetic only, so no BLAS can change a bit of the result. An entry counts as
    zero when it has cancelled to the rounding of its own terms, not when it is merely small:
    a badly scaled plant keeps all its uncertainty.

    With `weights`, the pivots are those of M * weights, which frees the result from M's units.
    Without them, no entry of R is above 1 in size.
    """
    return _eliminated(M, weights)[:2]


def _eliminated(M: Array, weights: Array | None) -> tuple[Array, Array, list[int]]:
    """L, R, and the column of each pivot."""
    rest = np.array(M, dtype=float)
    magnitude = np.abs(rest)
    L, R = np.zeros((M.shape[0], 0)), np.zeros((0, M.shape[1]))
    columns = []
    while rest.any():
        sizes = np.abs(rest if weights is None else rest * weights)
        eligible = sizes if weights is None else sizes > _NEARLY * sizes.max()
        i, j = np.unravel_index(np.argmax(eligible), rest.shape)
        columns.append(int(j))
        column, row = rest[:, [j]], rest[[i], :] / rest[i, j]
        L, R = np.hstack([L, column]), np.vstack([R, row])
        magnitude += np.abs(column * row)
        rest = rest - column * row
        rest[np.abs(rest) <= _ROUNDING * magnitude] = 0.0
        rest[i, :] = rest[:, j] = 0.0
    return L + 0.0, R + 0.0, columns


def product(A: Array, B: Array) -> Array:
    """A @ B, summed in a fixed order. Leading axes are a batch."""
    total = np.zeros(A.shape[:-1] + B.shape[-1:])
    for k in range(A.shape[-1]):
        total += A[..., :, k, None] * B[..., None, k, :]
    return total


def exact_product(A: Array, B: Array) -> Array:
    """A @ B, with zero for each entry that has cancelled to the rounding of its terms."""
    total = product(A, B)
    return np.where(np.abs(total) > _ROUNDING * product(np.abs(A), np.abs(B)), total, 0.0)


def combination(columns: Array, target: Array) -> Array:
    """c with columns @ c = target, if there is one. The caller checks the residual.

    Gauss-Jordan elimination that prefers large columns, and of nearly equal ones the first.
    """
    rest = np.column_stack([columns, target])
    magnitude, free, pivots = np.abs(rest), np.ones(len(rest), dtype=bool), []
    while (sizes := np.abs(rest[:, :-1]) * free[:, None]).any():
        j, i = np.argwhere(_NEARLY * sizes.max() < sizes.T)[0]
        change = np.outer(rest[:, j], rest[i] / rest[i, j])
        change[i] = 0.0
        magnitude += np.abs(change)
        rest = rest - change
        rest[(np.abs(rest) <= _ROUNDING * magnitude) & change.astype(bool)] = 0.0
        free[i] = False
        pivots.append((i, j))
    c = np.zeros(columns.shape[1])
    for i, j in pivots:
        c[j] = rest[i, -1] / rest[i, j]
    return c


def invariant_rows(rows: Array, M: Array, sizes: Array | None = None) -> tuple[Array, list[int]]:
    """A basis of the span of rows, rows·M, rows·M², …, and columns in which it is the identity.

    Any v in that span is v[columns] @ basis. The `sizes` of the columns free the choice from units.
    """
    basis, columns = _echelon(rows[rows.any(axis=1)], sizes)
    while True:
        larger, more = _echelon(np.vstack([basis, exact_product(basis, M)]), sizes)
        if len(larger) <= len(basis):
            return basis, columns
        basis, columns = larger, more


def _echelon(rows: Array, sizes: Array | None) -> tuple[Array, list[int]]:
    weights = None
    if sizes is not None:
        largest = np.abs(rows * sizes).max(axis=1, keepdims=True, initial=0)
        weights = sizes / np.where(largest > 0, largest, 1.0)
    _, R, columns = _eliminated(rows, weights)
    for k in reversed(range(len(R))):
        change = R[:k, [columns[k]]] * R[k]
        R[:k] = np.where(np.abs(R[:k] - change) > _ROUNDING * np.abs(change), R[:k] - change, 0.0)
    return R, columns
