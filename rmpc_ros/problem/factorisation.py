"""A rank factorisation that comes out the same on every machine."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array

_ROUNDING = 1e-12


def rank_factors(M: Array) -> tuple[Array, Array]:
    """M = L R, with as few columns in L as M has rank, and no entry of R above 1 in size.

    Gaussian elimination with complete pivoting, ties going to the first entry. It uses
    elementwise arithmetic only, so no BLAS can change a bit of the result. An entry counts as
    zero when it has cancelled to the rounding of its own terms, not when it is merely small:
    a badly scaled plant keeps all its uncertainty.
    """
    rest = np.array(M, dtype=float)
    magnitude = np.abs(rest)
    L, R = np.zeros((M.shape[0], 0)), np.zeros((0, M.shape[1]))
    while rest.any():
        i, j = np.unravel_index(np.argmax(np.abs(rest)), rest.shape)
        column, row = rest[:, [j]], rest[[i], :] / rest[i, j]
        L, R = np.hstack([L, column]), np.vstack([R, row])
        magnitude += np.abs(column * row)
        rest = rest - column * row
        rest[np.abs(rest) <= _ROUNDING * magnitude] = 0.0
        rest[i, :] = rest[:, j] = 0.0
    return L + 0.0, R + 0.0
