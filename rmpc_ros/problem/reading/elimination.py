"""Solves M X = right for a matrix M of formulas, such as a mass matrix.

M is permuted to a block-triangular form, and solved block by block. Within a block, the rows that
hold only numbers are eliminated numerically. The rest is its adjugate over its determinant.
"""

from __future__ import annotations

from collections.abc import Sequence, Set
from functools import cache
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from rmpc_ros.arrays import Array
from rmpc_ros.problem.formulas import Expression, ExpressionError, names_in
from rmpc_ros.problem.reading.polynomials import ONE, Algebra, Polynomial, constant, is_constant

COUPLED_ROWS = 6  # of one block, that hold formulas
_ROUNDING = 1e-13  # an entry has cancelled if it is below this share of its parts
_LEAST_PIVOT = 1e-9  # of its parts; a smaller one would leave too few true digits
_SINGULAR = "the matrix is singular: its rows are not independent"

Rows = Sequence[Sequence[Expression]]
_Matrix = list[list[Polynomial]]


class Solution(NamedTuple):
    X: list[list[Expression]]
    # One for each block with formulas. M is singular where one is zero, even if it cancels from X.
    determinants: list[Expression]


def solved(M: Rows, right: Rows) -> list[list[Expression]]:
    """Return M⁻¹·right. Raises ExpressionError if M is singular for all values, or too large."""
    return solution(M, right).X


def solution(M: Rows, right: Rows, never_zero: Set[str] = frozenset()) -> Solution:
    """Return what `solved` does, with the determinants that the caller must keep from zero.

    The result may divide by the names that are `never_zero`, which makes its ranges tighter.
    """
    algebra = Algebra({name for row in M for tree in row for name in names_in(tree)}, never_zero)
    left, target = ([[algebra.read(tree) for tree in row] for row in each] for each in (M, right))
    X: dict[int, list[Polynomial]] = {}
    determinants = []
    for rows, columns in _blocks(left):
        rest = []
        for i in rows:
            known = [(_negative(left[i][j]), X[j]) for j in X if left[i][j]]
            rest.append(_combined(algebra, [(ONE, target[i]), *known]))
        block = [[left[i][j] for j in columns] for i in rows]
        found, determinant = _solved_block(algebra, block, rest)
        X.update(zip(columns, found, strict=True))
        if not is_constant(determinant):
            determinants.append(algebra.tree(determinant))
    return Solution([[algebra.tree(each) for each in X[j]] for j in sorted(X)], determinants)


def reduced(M: Array, right: Array) -> tuple[Array, Array, list[int]]:
    """Combine the rows of M X = right until some columns of M are the identity, and name those.

    It is Gauss-Jordan elimination in elementwise arithmetic, so that every machine gets the same
    bits, and an entry that cancels is exactly zero. Raises ExpressionError for dependent rows.
    """
    rest, columns = np.hstack([M, right]), M.shape[1]
    magnitude, pivots = np.abs(rest), []
    unit = np.abs(M).max(axis=0, initial=0)
    for i in range(len(rest)):
        sizes = np.abs(rest[i, :columns])
        sizes[sizes <= _LEAST_PIVOT * magnitude[i, :columns]] = 0.0
        if not sizes.any():
            raise ExpressionError(_SINGULAR)
        j = int(np.argmax(sizes / np.where(unit > 0, unit, 1.0)))
        pivots.append(j)
        row, row_magnitude = rest[i] / rest[i, j], magnitude[i] / abs(rest[i, j])
        change = np.outer(rest[:, j], row)
        rest, magnitude = rest - change, magnitude + np.abs(change)
        rest[np.abs(rest) <= _ROUNDING * magnitude] = 0.0
        rest[i], magnitude[i] = row, row_magnitude
    return rest[:, :columns] + 0.0, rest[:, columns:] + 0.0, pivots


def _blocks(M: _Matrix) -> list[tuple[list[int], list[int]]]:
    """Return the rows and columns of each diagonal block, after all those whose result it needs."""
    pattern = np.array([[bool(entry) for entry in row] for row in M])
    row_of = maximum_bipartite_matching(csr_matrix(pattern), perm_type="row")
    if (row_of < 0).any():
        raise ExpressionError(_SINGULAR)
    needs = pattern[row_of]
    count, label = connected_components(csr_matrix(needs), connection="strong")
    earlier = {k: set(label[needs[label == k].any(axis=0)].tolist()) - {k} for k in range(count)}
    order = [np.flatnonzero(label == k) for k in TopologicalSorter(earlier).static_order()]
    return [(sorted(row_of[columns].tolist()), columns.tolist()) for columns in order]


def _solved_block(algebra: Algebra, M: _Matrix, right: _Matrix) -> tuple[_Matrix, Polynomial]:
    """Return the solution, and the determinant up to a constant factor."""
    size = len(M)
    plain = [i for i in range(size) if all(map(is_constant, M[i]))]
    if size - len(plain) > COUPLED_ROWS:
        raise ExpressionError(
            f"expected at most {COUPLED_ROWS} coupled rows that are not constant, "
            f"found {size - len(plain)}"
        )

    # Each row of numbers gives one unknown in terms of the free ones: x = value − N x_free.
    numbers = np.array([[entry.get((), 0.0) for entry in M[i]] for i in plain]).reshape(-1, size)
    N, mixing, pivots = reduced(numbers, np.eye(len(plain)))
    free = [j for j in range(size) if j not in pivots]
    tied = {}  # for each such unknown, [N  value]
    for j, gains, weights in zip(pivots, N, mixing, strict=True):
        value = _combined(algebra, [(constant(c), right[i]) for c, i in zip(weights, plain)])
        tied[j] = [*map(constant, gains[free]), *value]

    # Put those into the other rows, and solve for the free unknowns.
    core = []
    for i in (i for i in range(size) if i not in plain):
        own = [*(M[i][j] for j in free), *right[i]]
        core.append(
            _combined(algebra, [(ONE, own), *((_negative(M[i][j]), tied[j]) for j in tied)])
        )
    found, determinant = _by_adjugate(algebra, core)
    X = dict(zip(free, found, strict=True))
    for j, row in tied.items():
        moved = [(_negative(gain), each) for gain, each in zip(row, found)]
        X[j] = _combined(algebra, [(ONE, row[len(free) :]), *moved])
    return [X[j] for j in range(size)], determinant


def _by_adjugate(algebra: Algebra, rows: _Matrix) -> tuple[_Matrix, Polynomial]:
    """Solve the rows [M right] by Cramer's rule."""
    every = tuple(range(len(rows)))

    def without(indices: tuple[int, ...], k: int) -> tuple[int, ...]:
        return indices[:k] + indices[k + 1 :]

    def signed(entry: Polynomial, place: int) -> Polynomial:
        return _negative(entry) if place % 2 else entry

    @cache
    def minor(kept: tuple[int, ...], columns: tuple[int, ...]) -> Polynomial:
        if not kept:
            return ONE
        return algebra.dot(
            (signed(rows[kept[0]][j], k), minor(kept[1:], without(columns, k)))
            for k, j in enumerate(columns)
            if rows[kept[0]][j]
        )

    determinant = minor(every, every)
    if not determinant:
        raise ExpressionError(_SINGULAR)
    numerators = []
    for j in every:
        cofactors = [signed(minor(without(every, i), without(every, j)), i + j) for i in every]
        numerators.append(
            _combined(algebra, [(c, r[len(rows) :]) for c, r in zip(cofactors, rows)])
        )
    return _over(algebra, numerators, determinant), determinant


def _over(algebra: Algebra, numerators: _Matrix, determinant: Polynomial) -> _Matrix:
    """Divide, by long division if that leaves fewer terms: m/(m + 1) is 1 − 1/(m + 1)."""
    shared, rest = algebra.factored(determinant)
    numerators = [_combined(algebra, [(algebra.reciprocal(shared), row)]) for row in numerators]
    if is_constant(rest):
        return numerators

    def by_long_division(numerator: Polynomial) -> Polynomial:
        quotient, remainder = algebra.divided(numerator, rest)
        return algebra.dot([(ONE, quotient), (ONE, algebra.over(remainder, rest))])

    direct = [[algebra.over(each, rest) for each in row] for row in numerators]
    divided = [[by_long_division(each) for each in row] for row in numerators]
    return min(direct, divided, key=_term_count)


def _term_count(M: _Matrix) -> int:
    return len({monomial for row in M for entry in row for monomial in entry if monomial})


def _combined(
    algebra: Algebra, rows: list[tuple[Polynomial, list[Polynomial]]]
) -> list[Polynomial]:
    """Return the sum of the rows, each times its factor."""
    used = [(factor, row) for factor, row in rows if factor]
    return [algebra.dot((f, row[k]) for f, row in used if row[k]) for k in range(len(rows[0][1]))]


def _negative(polynomial: Polynomial) -> Polynomial:
    return {monomial: -size for monomial, size in polynomial.items()}
