"""The linear algebra that several packages need: stability, and the root of a weight."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rmpc_ros.arrays import Array
from rmpc_ros.problem.model import Model

_TOLERANCE = 1e-10
# A plant grows exponentially if its spectral radius is above this. Rounding alone takes that of a
# chain of integrators a little above 1.
UNSTABLE = 1.001


def spectral_radius(A: Array) -> float:
    """The size of the largest eigenvalue, or zero for an empty matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def root(M: Array, least: float = 1e-15) -> Array:
    """Return F with FᵀF = M ⪰ 0 and no zero rows.

    M is brought to a unit diagonal first, so that no weight is lost beside a much larger one.
    Eigenvalues below `least` then count as zero.
    """
    size = np.sqrt(np.maximum(M.diagonal(), 0.0))
    divisor = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(M / divisor / divisor[:, None])
    kept = values > least
    return (vectors[:, kept] * np.sqrt(values[kept])).T * size  # type: ignore[no-any-return]


def unstabilisable_modes(model: Model) -> NDArray[np.complex128]:
    """The eigenvalues of the nominal A with |λ| ≥ 1 that no input can move.

    An orthonormal basis of span[B, AB, A²B, …] is grown a vector at a time. A, restricted to its
    complement, has exactly the uncontrollable modes. Unlike a rank test at each eigenvalue, this
    is not misled by the inexact eigenvalues of a chain of integrators.
    """
    n = len(model.A)
    shifted = model.A - np.eye(n)  # the same span, and better conditioned under fast sampling
    basis = np.zeros((n, 0))
    candidates = list(model.B.T)
    while candidates and basis.shape[1] < n:
        candidate = new = candidates.pop(0)
        for _ in range(2):  # a second pass restores orthogonality
            new = new - basis @ (basis.T @ new)
        if np.linalg.norm(new) > _TOLERANCE * np.linalg.norm(candidate):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            image = shifted @ basis[:, -1]
            terms = np.abs(shifted) @ np.abs(basis[:, -1])
            if np.linalg.norm(image) > _TOLERANCE * np.linalg.norm(terms):
                candidates.append(image)
    rest = np.linalg.svd(np.eye(n) - basis @ basis.T)[0][:, : n - basis.shape[1]]
    modes = np.linalg.eigvals(rest.T @ model.A @ rest).astype(complex)
    return modes[np.abs(modes) >= 1 - _TOLERANCE]
