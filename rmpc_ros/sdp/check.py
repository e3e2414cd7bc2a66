"""The test of definiteness on which every certificate rests. No solver uses it."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf

from rmpc_ros.arrays import Array

_ROUNDING = 2 * np.finfo(np.float64).eps


def is_positive_definite(F: Array, magnitude: Array | None = None) -> bool:
    """Return True only if F ≻ 0 despite rounding in forming and in factorising it.

    The Cholesky factorisation must succeed on  F − 2 n² ε · diag(magnitude),  where ε is the
    precision of a double.

    Args:
        F: A symmetric n × n matrix.
        magnitude: A bound on the terms that were summed into each diagonal entry. The default is
            the diagonal itself.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> sdp.is_positive_definite(np.eye(2)), sdp.is_positive_definite(np.ones((2, 2)))
        (True, False)
    """
    n = len(F)
    shifted = F.copy()
    shifted.ravel()[:: n + 1] -= (
        _ROUNDING * n * n * (F.diagonal() if magnitude is None else magnitude)
    )
    factor, info = dpotrf(shifted.T, overwrite_a=1, clean=0)
    return info == 0 and math.isfinite(sum(factor.diagonal().tolist()))  # LAPACK may let NaN pass
