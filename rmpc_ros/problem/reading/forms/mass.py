"""The key `model.M`, as in M ẋ = A x + B u + Bw w."""

from __future__ import annotations

from copy import copy
from itertools import pairwise

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.formulas import (
    CONSTANTS,
    Expression,
    ExpressionError,
    Operation,
    names_in,
    substituted,
)
from rmpc_ros.problem.model import AffineMatrix
from rmpc_ros.problem.reading.affine import evaluate
from rmpc_ros.problem.reading.elimination import reduced, solution
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.grid import read_grid
from rmpc_ros.problem.reading.values import Reader

Trees = list[list[Expression]]

_ROUNDING = 1e-14  # an entry of a product has cancelled if it is below this share of its parts


def scratch_reader(reader: Reader) -> Reader:
    """Return a reader whose terms do not become blocks of the model."""
    scratch = copy(reader)
    scratch.terms = {}
    return scratch


def matrix_trees(
    entry: Entry, reader: Reader, rows: int | None, columns: int | None, meaning: str
) -> Trees:
    """Check a matrix, and return formulas whose only names are uncertain parameters."""
    checked = scratch_reader(reader).affine_matrix(entry, rows, columns, meaning)
    height, width = checked.nominal.shape
    known = constants_of(reader)
    cells = [cell for row in read_grid(entry).rows for cell in row]
    trees = [substituted(reader.formula(cell), known) for cell in cells]
    return [trees[i * width : (i + 1) * width] for i in range(height)]


def constants_of(reader: Reader) -> dict[str, Expression]:
    """Return the value of each name that is not uncertain."""
    known: dict[str, Expression] = {
        k: v for k, v in CONSTANTS.items() if k not in reader.parameters
    }
    return known | {k: each.low for k, each in reader.parameters.items() if not each.uncertain}


def require_not_zero(tree: Expression, reader: Reader, entry: Entry, cause: str) -> None:
    """Fail with `cause` unless a formula is proved not to be zero, over all of the ranges."""
    try:
        evaluate(Operation("/", (1.0, tree)), reader.parameters)
    except ExpressionError as error:
        if "division by zero" not in str(error):
            entry.fail(str(error))
        names = ", ".join(dict.fromkeys(names_in(tree)))
        entry.fail(f"{cause} within the range of {names}" if names else cause)


class MassMatrix:
    """Solves the model's equation for ẋ, or x⁺."""

    def __init__(self, entry: Entry, reader: Reader, n: int) -> None:
        self._entry, self._reader = entry, reader
        stated = scratch_reader(reader).affine_matrix(entry, n, n, "states × states")
        self.uncertain = bool(stated.slopes)
        if not self.uncertain:
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    _, mixing, pivots = reduced(stated.nominal, np.eye(n))
            except ExpressionError as error:
                entry.fail(f"{error}; expected one equation of motion for each state")
            self._inverse = mixing[np.argsort(pivots)]

    def solved_numbers(self, right: Array) -> Array:
        """Return M⁻¹·right, for an M that is not `uncertain`."""
        with np.errstate(over="ignore", invalid="ignore"):
            result, parts = self._inverse @ right, np.abs(self._inverse) @ np.abs(right)
        if not (parts <= capacity.MAGNITUDE).all():
            self._entry.fail(f"solved for the states, the model exceeds ±{capacity.MAGNITUDE:g}")
        return np.where(np.abs(result) > _ROUNDING * parts, result, 0.0)

    def solved_affine(self, right: AffineMatrix) -> AffineMatrix:
        slopes = {name: self.solved_numbers(slope) for name, slope in right.slopes.items()}
        return AffineMatrix(self.solved_numbers(right.nominal), slopes)

    def solved_trees(self, matrices: list[Trees]) -> list[AffineMatrix]:
        """Return M⁻¹ times each matrix. Only the terms of the results become blocks."""
        entry, reader, n = self._entry, self._reader, len(matrices[0])
        right = [[tree for matrix in matrices for tree in matrix[i]] for i in range(n)]
        never_zero = {name for name, p in reader.parameters.items() if p.low > 0 or p.high < 0}
        try:
            M = matrix_trees(entry, reader, n, n, "states × states")
            found = solution(M, right, never_zero)
        except ExpressionError as error:
            entry.fail(str(error))
        for determinant in found.determinants:
            require_not_zero(determinant, reader, entry, "the matrix may be singular")
        ends = np.cumsum([0, *(len(matrix[0]) for matrix in matrices)])
        parts = [[row[start:end] for row in found.X] for start, end in pairwise(ends)]
        return [reader.affine_trees(part, entry) for part in parts]
