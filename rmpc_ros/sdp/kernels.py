"""The dense steps of one interior-point iteration, in NumPy. `compiled` has their loop forms."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from rmpc_ros.arrays import Array, Indices


def invert_factor(A: Array) -> bool:
    """Overwrite A = L Lᵀ with L⁻¹. Return False, leaving A undefined, unless A ≻ 0."""
    L, info = dpotrf(A, lower=1, clean=1)
    if info:
        return False
    A[:] = dtrtri(L, lower=1, overwrite_c=1)[0]
    return True


def stays_definite(A: Array, dA: Array, step: float) -> bool:
    """Return whether A + step · dA ≻ 0."""
    return bool(dpotrf((A + step * dA).T, clean=0, overwrite_a=1)[1] == 0)


def subtract_sandwich(out: Array, X: Array, D: Array, W: Array) -> None:
    """out −= sym(X D W)."""
    product = X @ D @ W
    out -= 0.5 * (product + product.T)


def _basis(vectors: Array) -> Array:
    return np.concatenate((np.eye(vectors.shape[1]), vectors))


def add_terms(
    out: Array, y: Array, index: Indices, vectors: Array, places: Indices, weights: Array
) -> None:
    """out += Σ y w (abᵀ + baᵀ). `index` maps the LMI's variables into y."""
    basis = _basis(vectors)
    half = (basis[places[:, 1]].T * (y[index[places[:, 0]]] * weights)) @ basis[places[:, 2]]
    out += half + half.T


def add_traces(
    out: Array, M: Array, index: Indices, vectors: Array, places: Indices, weights: Array
) -> None:
    """out[variable] += 2 w aᵀM b, the adjoint of `add_terms` for a symmetric M."""
    basis = _basis(vectors)
    values = 2 * weights * (basis @ M @ basis.T)[places[:, 1], places[:, 2]]
    out[index] += np.bincount(places[:, 0], values, len(index))


def schur_block(
    X: Array, W: Array, count: int, vectors: Array, places: Indices, weights: Array
) -> Array:
    """Return M[i, j] = tr(Fᵢ X Fⱼ W) over the `count` variables of one LMI."""
    basis = _basis(vectors)
    variable, a, b = places.T
    Gx, Gw = basis @ X @ basis.T, basis @ W @ basis.T
    Xa, Xb, Wa, Wb = Gx[a], Gx[b], Gw[a], Gw[b]
    cross = Xb[:, a] * Wa[:, b]
    pairs = cross + cross.T + Xb[:, b] * Wa[:, a] + Xa[:, a] * Wb[:, b]
    pairs *= weights * weights[:, None]
    present, starts = np.unique(variable, return_index=True)
    M = np.zeros((count, count))
    if len(starts):
        M[np.ix_(present, present)] = np.add.reduceat(np.add.reduceat(pairs, starts), starts, 1)
    return M


def eliminate(M: Array, own: int, shared: Indices, factor: Array, schur: Array) -> bool:
    """Eliminate the leading `own` variables of M, and add what remains to `schur`.

    With M = [[L Lᵀ, B], [Bᵀ, C]], `factor` becomes [L⁻¹; −BᵀL⁻ᵀL⁻¹].
    Return False unless the leading block is definite.
    """
    rest = M[own:, own:]
    if own:
        factor[:own] = M[:own, :own]
        if not invert_factor(factor[:own]):
            return False
        coupling = M[own:, :own] @ factor[:own].T
        factor[own:] = -coupling @ factor[:own]
        rest = rest - coupling @ coupling.T
    schur[np.ix_(shared, shared)] += rest
    return True


def add_ridge(M: Array, ridge: float) -> None:
    """Grow the diagonal by the share `ridge`, and lift the variables that enter nowhere."""
    M.flat[:: len(M) + 1] += ridge * (M.diagonal() + 1e-3)


def forward(r: Array, factor: Array, index: Indices) -> None:
    """Substitute one LMI's own variables out of the right-hand side r."""
    own = factor.shape[1]
    moved = factor @ r[index[:own]]
    r[index[:own]] = moved[:own]
    r[index[own:]] += moved[own:]


def backward(r: Array, factor: Array, index: Indices) -> None:
    """Recover one LMI's own variables in r, once the shared ones are solved."""
    r[index[: factor.shape[1]]] = r[index] @ factor
