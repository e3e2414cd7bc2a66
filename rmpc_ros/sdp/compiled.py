"""The iteration of `newton`, compiled by numba over loop forms of the `kernels`.

Importing this module compiles it, or loads it from numba's cache, so no solve ever does.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
from numba import njit, types
from numba.extending import get_cython_function_address, intrinsic, overload, register_jitable

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.sdp import compilation, kernels, newton

# No "nnan": a NaN must still fail the tests of definiteness.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
# For loops that allocate nothing: counting references to their row views would double the time.
_BARE: dict[str, Any] = {**_OPTIONS, "_nrt": False}
_LAPACK_FROM = 40  # below this size, plain loops are quicker than the call


def _lapack(name: str, arguments: int) -> Any:
    """Bind a LAPACK routine by symbol, which numba can cache as it cannot an address."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"rmpc_{name}", address)
    return types.ExternalFunction(f"rmpc_{name}", types.void(*[types.voidptr] * arguments))


_dpotrf, _dtrtri = _lapack("dpotrf", 5), _lapack("dtrtri", 6)


def _loop_form(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have compiled code call `function` in place of the kernel of the same name."""
    kernel = getattr(kernels, function.__name__)
    overload(kernel, jit_options=_OPTIONS, strict=False)(lambda *_: function)
    return kernel  # type: ignore[no-any-return]


@register_jitable(**_OPTIONS)
def _lapack_arguments(n: int) -> Any:
    """Return "U", "N", n and info. Fortran's upper triangle is C's lower one."""
    words = np.zeros(4, np.int32)
    words[0], words[1], words[2] = 85, 78, n
    return words


@register_jitable(**_OPTIONS)
def _cholesky(A: Array) -> bool:
    n = len(A)
    if n >= _LAPACK_FROM:
        w = _lapack_arguments(n)
        _dpotrf(w.ctypes, w[2:].ctypes, A.ctypes, w[2:].ctypes, w[3:].ctypes)
        return w[3] == 0 and A[n - 1, n - 1] > 0  # type: ignore[no-any-return]
    return _small_cholesky(A)  # type: ignore[no-any-return]


@register_jitable(**_BARE)
def _small_cholesky(A: Array) -> bool:
    n = len(A)
    for j in range(n):
        pivot = A[j, j]
        for k in range(j):
            pivot -= A[j, k] * A[j, k]
        if not pivot > 0:
            return False
        A[j, j] = np.sqrt(pivot)
        inverse = 1 / A[j, j]
        for i in range(j + 1, n):
            row, other, total = A[i], A[j], A[i, j]
            for k in range(j):
                total -= row[k] * other[k]
            row[j] = total * inverse
    return True


@register_jitable(**_BARE)
def _small_inverse(L: Array) -> None:
    for i in range(len(L)):
        row, inverse = L[i], 1 / L[i, i]
        for k in range(i):
            other, scale = L[k], -row[k] * inverse
            for j in range(k):
                row[j] += scale * other[j]
            row[k] = scale * other[k]
        row[i] = inverse


@_loop_form
def invert_factor(A: Array) -> bool:
    n = len(A)
    if not _cholesky(A):
        return False
    if n >= _LAPACK_FROM:
        w = _lapack_arguments(n)
        _dtrtri(w.ctypes, w[1:].ctypes, w[2:].ctypes, A.ctypes, w[2:].ctypes, w[3:].ctypes)
    else:
        _small_inverse(A)
    for i in range(n):
        for j in range(i):
            A[j, i] = 0
    return True


@_loop_form
def stays_definite(A: Array, dA: Array, step: float) -> bool:
    trial = np.empty(A.shape)
    for i in range(len(A)):
        for j in range(i + 1):
            trial[i, j] = A[i, j] + step * dA[i, j]
        if not trial[i, i] > 0:
            return False
    return _cholesky(trial)  # type: ignore[no-any-return]


@register_jitable(**_OPTIONS)
def _add_symmetric(out: Array, half: Array, scale: float) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] += scale * (half[i, j] + half[j, i])


@_loop_form
def subtract_sandwich(out: Array, X: Array, D: Array, W: Array) -> None:
    _add_symmetric(out, np.dot(np.dot(X, D), W), -0.5)


@_loop_form
def add_terms(
    out: Array, y: Array, index: Indices, vectors: Array, places: Indices, weights: Array
) -> None:
    d, n = vectors.shape
    mixed = np.zeros((n + d, n))
    for t in range(len(weights)):
        a, b = places[t, 1], places[t, 2]
        scale = y[index[places[t, 0]]] * weights[t]
        if b < n:
            mixed[a, b] += scale
        else:
            for j in range(n):
                mixed[a, j] += scale * vectors[b - n, j]
    _add_symmetric(out, mixed[:n], 1.0)
    if d:
        _add_symmetric(out, np.dot(vectors.T, mixed[n:]), 1.0)


@_loop_form
def add_traces(
    out: Array, M: Array, index: Indices, vectors: Array, places: Indices, weights: Array
) -> None:
    d, n = vectors.shape
    mapped = np.dot(vectors, M) if d else M
    for t in range(len(weights)):
        a, b = min(places[t, 1], places[t, 2]), max(places[t, 1], places[t, 2])
        if b < n:
            total = M[a, b]
        elif a < n:
            total = mapped[b - n, a]
        else:
            total = 0.0
            for j in range(n):
                total += mapped[b - n, j] * vectors[a - n, j]
        out[index[places[t, 0]]] += 2 * weights[t] * total


@register_jitable(**_OPTIONS)
def _gram(M: Array, vectors: Array) -> Array:
    """Return [I; vectors] M [I; vectors]ᵀ."""
    d, n = vectors.shape
    if not d:
        return M
    mapped = np.dot(vectors, M)
    corner = np.dot(mapped, vectors.T)
    gram = np.empty((n + d, n + d))
    for i in range(n):
        for j in range(n):
            gram[i, j] = M[i, j]
    for i in range(d):
        for j in range(n):
            gram[n + i, j] = gram[j, n + i] = mapped[i, j]
        for j in range(d):
            gram[n + i, n + j] = corner[i, j]
    return gram


@_loop_form
def schur_block(
    X: Array, W: Array, count: int, vectors: Array, places: Indices, weights: Array
) -> Array:
    Gx, Gw = _gram(X, vectors), _gram(W, vectors)
    M = np.zeros((count, count))
    _add_pairs(M, Gx, Gw, places.view(np.uint64), weights)  # unsigned spares a test on each index
    return M


@register_jitable(**_BARE)
def _add_pairs(M: Array, Gx: Array, Gw: Array, at: Indices, weights: Array) -> None:
    for s in range(len(weights)):
        row, Xa, Xb, Wa, Wb = M[at[s, 0]], Gx[at[s, 1]], Gx[at[s, 2]], Gw[at[s, 1]], Gw[at[s, 2]]
        last = s + 1
        while last < len(weights) and at[last, 0] == at[s, 0]:
            last += 1
        for t in range(last):
            a, b = at[t, 1], at[t, 2]
            pair = Xb[a] * Wa[b] + Xa[b] * Wb[a] + Xb[b] * Wa[a] + Xa[a] * Wb[b]
            row[at[t, 0]] += weights[s] * weights[t] * pair
    for i in range(len(M)):
        for j in range(i):
            M[j, i] = M[i, j]


@register_jitable(**_OPTIONS)
def _copy_leading_columns(out: Array, M: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = M[i, j]


@_loop_form
def eliminate(M: Array, own: int, shared: Indices, factor: Array, schur: Array) -> bool:
    count = len(shared)
    _copy_leading_columns(factor, M)
    if own and not kernels.invert_factor(factor[:own]):
        return False
    if own and count:
        coupling = np.dot(factor[own:], factor[:own].T)
        negated = -coupling
        np.dot(negated, factor[:own], factor[own:])
        update = np.dot(negated, coupling.T)
    else:
        update = np.zeros((count, count))
    at, rest = shared.view(np.uint64), M[own:, own:]
    for i in range(count):
        for j in range(count):
            schur[at[i], at[j]] += rest[i, j] + update[i, j]
    return True


@_loop_form
def add_ridge(M: Array, ridge: float) -> None:
    for i in range(len(M)):
        M[i, i] += ridge * (M[i, i] + 1e-3)


@_loop_form
def forward(r: Array, factor: Array, index: Indices) -> None:
    count, own = factor.shape
    given = np.empty(own)
    for j in range(own):
        given[j], r[index[j]] = r[index[j]], 0.0
    for i in range(count):
        total = 0.0
        for j in range(own):
            total += factor[i, j] * given[j]
        r[index[i]] += total


@_loop_form
def backward(r: Array, factor: Array, index: Indices) -> None:
    count, own = factor.shape
    total = np.zeros(own)
    for i in range(count):
        value = r[index[i]]
        for j in range(own):
            total[j] += value * factor[i, j]
    for j in range(own):
        r[index[j]] = total[j]


_VIEWS = (newton.matrix, newton.numbers, newton.terms, newton.factor)
for _function in vars(newton).values():
    if isinstance(_function, type(_lapack)) and _function.__module__ == newton.__name__:
        register_jitable(**_OPTIONS, forceinline=_function in _VIEWS)(_function)


@intrinsic
def _borrow(_: Any, value: Any) -> Any:
    """Return an argument's array without its owner, so that no view of it counts references."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(value)(context, builder, arguments[0])
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()

    return value(value), generate


def _compile() -> Callable[..., tuple[float, bool, float, float]]:
    # numba notices a change to this file alone, but it keys its cache on closures too.
    digest = hashlib.sha256(Path(newton.__file__).read_bytes()).hexdigest()

    def entry(fields: Any, y: Array, X: Array, S: Array, residual: Array, ridge: float) -> Any:
        assert digest is not None
        f, b = fields, _borrow
        p = newton.Packed(
            f[0], b(f[1]), b(f[2]), b(f[3]), b(f[4]), b(f[5]), b(f[6]), b(f[7]), b(f[8]), b(f[9])
        )
        return newton.advance(p, b(y), b(X), b(S), b(residual), ridge)

    real, whole, table = types.float64[::1], types.int64[::1], types.int64[:, ::1]
    fields = types.Tuple((types.int64, whole, whole, table, real, real, real, table, real, whole))
    signature = (fields, real, real, real, real, types.float64)
    with compilation.watching(entry):
        try:
            return njit(signature, cache=True, **_OPTIONS)(entry)  # type: ignore[no-any-return]
        except RuntimeError:  # there is no folder to which the cache can be written
            return njit(signature, **_OPTIONS)(entry)  # type: ignore[no-any-return]


_entry = _compile()


def advance(
    p: newton.Packed, y: Array, X: Array, S: Array, residual: Array, ridge: float
) -> tuple[float, bool, float, float]:
    """Do what `newton.advance` does."""
    return _entry(tuple(p), y, X, S, residual, ridge)
