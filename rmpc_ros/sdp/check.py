"""The test of definiteness on which every certificate rests. No solver uses it."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf

from rmpc_ros.arrays import Array

_ROUNDING = 2 * np.finfo(np.float64).eps


def is_positive_definite(F: Array, magnitude: Array | None = None) -> bool:
    """Return True only if F ≻ 0 despite rounding in forming and in factorising it.

    Cholesky must succeed on F − 2 n² ε · diag(magnitude). `magnitude` bounds the terms that were
    summed into each diagonal entry, and defaults to the diagonal itself.
    """
    n = len(F)
    shifted = F.copy()
    shifted.ravel()[:: n + 1] -= (
        _ROUNDING * n * n * (F.diagonal() if magnitude is None else magnitude)
    )
    factor, info = dpotrf(shifted.T, overwrite_a=1, clean=0)
    return info == 0 and math.isfinite(sum(factor.diagonal().tolist()))  # LAPACK may let NaN pass
