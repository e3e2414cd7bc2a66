"""The test of definiteness on which every certificate rests. No solver uses it."""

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
    shifted.flat[:: n + 1] -= _ROUNDING * n * n * (F.diagonal() if magnitude is None else magnitude)
    return bool(np.isfinite(shifted.sum())) and dpotrf(shifted, lower=1, overwrite_a=1)[1] == 0
