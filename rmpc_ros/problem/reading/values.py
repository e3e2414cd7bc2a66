"""Numbers, vectors and matrices of a known size, read from entries."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.formulas import Expression, ExpressionError, is_within, substituted
from rmpc_ros.problem.model import AffineMatrix, Parameter
from rmpc_ros.problem.reading.affine import Affine, evaluate
from rmpc_ros.problem.reading.entry import DECIMAL_COMMA, Entry
from rmpc_ros.problem.reading.grid import Grid, is_one_number, read_grid
from rmpc_ros.problem.reading.parser import NAME, parse
from rmpc_ros.problem.terms import Term


class Reader:
    """Reads values, each of which may be arithmetic on the parameters."""

    def __init__(self, parameters: Iterable[Parameter] = ()) -> None:
        self.parameters = {parameter.name: parameter for parameter in parameters}
        self.terms: dict[str, tuple[Term, Parameter]] = {}  # the uncertain ones met so far
        self.derived: dict[str, Expression] = {}  # the parameters that follow from uncertain ones
        self.sample_time: Entry | None = None  # what that name stands for in a formula

    def define(self, entry: Entry) -> None:
        """Read the `parameters` section. Each may use those above it."""
        definitions = entry.mapping()
        if len(definitions) > capacity.DIMENSION:
            entry.fail(f"expected at most {capacity.DIMENSION}, found {len(definitions)}")
        for name, value in definitions.items():
            replace(value, value=name).text()
            if not re.fullmatch(NAME, name) or name.lower() in ("inf", "infinity", "nan"):
                value.fail("expected a name of letters, digits and _, other than inf and nan")
            grid = read_grid(value)
            if isinstance(value.value, list) or grid.shape != (1, 1):
                low, high = self.vector(value, 2, "[low, high]")
                if low > high:
                    value.fail(f"expected low ≤ high, found [{low:g}, {high:g}]")
            elif self._affine(value, infinite=False).slopes:
                self.derived[name] = self.formula(value)
                continue
            else:
                low = high = self.number(value)
            self.parameters[name] = Parameter(name, float(low), float(high))

    def formula(self, entry: Entry, also: Mapping[str, Expression] | None = None) -> Expression:
        """An entry's tree, with `sample_time`, derived parameters and `also` written out."""
        if isinstance(entry.value, float):
            return entry.value
        if not isinstance(entry.value, str):
            entry.fail(f"expected a number, found {entry.describe()}")
        try:
            tree = parse(entry.value)
        except ExpressionError as error:
            entry.fail(f"in {entry.describe()}: {error}")
        known = {**self.derived, **(also or {})}
        if "sample_time" in entry.value and "sample_time" not in {*self.parameters, *known}:
            known |= self._sample_time()
        if not known:
            return tree
        tree = substituted(tree, known)
        if not is_within(tree, capacity.FORMULA_PARTS, capacity.FORMULA_DEPTH):
            entry.fail(
                f"with its names written out, the formula has more than {capacity.FORMULA_PARTS:,} "
                f"parts, or is nested more than {capacity.FORMULA_DEPTH} deep"
            )
        return tree

    def _sample_time(self) -> dict[str, Expression]:
        entry, self.sample_time = self.sample_time, None  # it cannot be stated in terms of itself
        known: dict[str, Expression] = {"sample_time": self.number(entry)} if entry else {}
        self.sample_time = entry
        return known

    def affine_trees(self, trees: Sequence[Sequence[Expression]], entry: Entry) -> AffineMatrix:
        """A matrix of formulas that were worked out from `entry`, which an error names."""
        return self._affines([[entry] * len(row) for row in trees], trees)

    def sway(
        self, varying: Set[str], travel: Mapping[str, float] | None = None
    ) -> dict[str, float]:
        """For each term, half the width over which its δ can move within one sample.

        `travel` has the most by which some of the `varying` parameters move in that time.
        """
        box = {name: (each.low, each.high) for name, each in self.parameters.items()}
        return {
            name: min(1.0, term.sway_within(box, varying, travel or {}) / span.radius)
            for name, (term, span) in self.terms.items()
        }

    def number(self, entry: Entry, *, infinite: bool = False) -> float:
        value = self._affine(entry, infinite)
        if value.slopes:
            entry.fail(
                f"expected a constant, found the uncertain {quote(next(iter(value.slopes)))}; "
                "uncertain parameters may enter A, B, Bw, linear limits and the terminal H"
            )
        return value.nominal

    def integer(self, entry: Entry, most: int) -> int:
        value = self.number(entry)
        if not (value.is_integer() and 1 <= value <= most):
            entry.fail(f"expected a whole number from 1 to {most}, found {entry.describe()}")
        return int(value)

    def matrix(self, entry: Entry, rows: int | None, columns: int | None, meaning: str) -> Array:
        """A constant matrix. A size of None is the user's to choose."""
        return self._numbers(_fit(entry, rows, columns, meaning))

    def affine_matrix(
        self, entry: Entry, rows: int | None, columns: int | None, meaning: str
    ) -> AffineMatrix:
        """A matrix that may depend on uncertain parameters."""
        return self._affines(_fit(entry, rows, columns, meaning))

    def vector(self, entry: Entry, size: int, meaning: str, *, infinite: bool = False) -> Array:
        return self._numbers(_fit_vector(entry, read_grid(entry), size, meaning), infinite).ravel()

    def each(self, entry: Entry, size: int, meaning: str, *, infinite: bool = False) -> Array:
        """A vector, or one number that serves for all of its entries."""
        if is_one_number(entry):
            return np.full(size, self.number(entry, infinite=infinite))
        return self.vector(entry, size, meaning, infinite=infinite)

    def affine_row(self, entry: Entry, size: int, meaning: str) -> AffineMatrix:
        return self._affines(_fit_vector(entry, read_grid(entry), size, meaning))

    def sequence(self, entry: Entry) -> Array:
        """A list of any length, where no size would give a decimal comma away."""
        grid = read_grid(entry)
        size = max(grid.shape)
        if size > capacity.ROWS:
            entry.fail(f"expected at most {capacity.ROWS} numbers, found {size}")
        if isinstance(entry.value, list):
            spaced = sum(str(item.value)[:1].isdigit() for item in entry.value[1:])
            if 0 < grid.tight_commas < spaced:
                entry.fail(f"{DECIMAL_COMMA}, and put a space after every comma of this list")
        return self.vector(entry, size, "a list")

    def schedule(
        self,
        entry: Entry,
        steps: int,
        size: int,
        meaning: str,
        *,
        infinite: bool = False,
        one_for_all: bool = True,
    ) -> Array:
        """One vector, (1, size), or one for each step of the horizon, (steps, size)."""
        if one_for_all and is_one_number(entry):
            return self.each(entry, size, meaning, infinite=infinite)[None]
        grid = read_grid(entry)
        if grid.shape == (steps, size) or (size == 1 and grid.shape == (1, steps)):
            return self._numbers(grid.rows, infinite).reshape(steps, size)
        meaning += f"; or {steps} of these, for steps 0 to {steps - 1}"
        return self._numbers(_fit_vector(entry, grid, size, meaning), infinite)

    def _numbers(self, rows: list[list[Entry]], infinite: bool = False) -> Array:
        return np.array([[self.number(cell, infinite=infinite) for cell in row] for row in rows])

    def _affines(
        self, rows: list[list[Entry]], trees: Sequence[Sequence[Expression]] | None = None
    ) -> AffineMatrix:
        nominal = np.zeros((len(rows), len(rows[0])))
        slopes: defaultdict[str, Array] = defaultdict(lambda: np.zeros_like(nominal))
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                value = self._affine(cell, False, None if trees is None else trees[i][j])
                self.terms.update(value.terms)
                if len(self.terms) > capacity.TERMS:
                    cell.fail(f"expected at most {capacity.TERMS} different uncertain terms in all")
                nominal[i, j] = value.nominal
                for name, slope in value.slopes.items():
                    slopes[name][i, j] = slope
        return AffineMatrix(nominal, slopes)

    def _affine(self, entry: Entry, infinite: bool, tree: Expression | None = None) -> Affine:
        try:
            value = evaluate(self.formula(entry) if tree is None else tree, self.parameters)
        except ExpressionError as error:
            entry.fail(f"in {entry.describe()}: {error}" if tree is None else str(error))
        for part in (value.nominal, *value.slopes.values()):
            if math.isnan(part):
                entry.fail(f"expected a number, found NaN ({entry.describe()})")
            if abs(part) > capacity.MAGNITUDE and not (infinite and math.isinf(part)):
                entry.fail(
                    f"expected a finite number within ±{capacity.MAGNITUDE:g}, "
                    f"found {entry.describe()}"
                )
        return replace(value, nominal=value.nominal + 0.0)  # −0 becomes 0: equal files, equal bytes


def _fit(entry: Entry, rows: int | None, columns: int | None, meaning: str) -> list[list[Entry]]:
    grid = read_grid(entry)
    layouts = [grid.rows]
    if grid.flat:
        layouts.append([[cell] for cell in grid.rows[0]])
    for layout in layouts:
        if rows in (None, len(layout)) and columns in (None, len(layout[0])):
            if len(layout) > capacity.ROWS or len(layout[0]) > capacity.DIMENSION:
                entry.fail(
                    f"expected at most {capacity.ROWS} × {capacity.DIMENSION}, "
                    f"found {grid.describe()}"
                )
            return layout
    size = f"{rows} × {columns}"
    if rows is None or columns is None:
        size = f"{columns} columns" if rows is None else f"{rows} rows"
    entry.fail(f"expected {size} ({meaning}), found {grid.describe()}")


def _fit_vector(entry: Entry, grid: Grid, size: int, meaning: str) -> list[list[Entry]]:
    if grid.shape not in ((1, size), (size, 1)):
        count = "1 value" if size == 1 else f"{size} values"
        entry.fail(f"expected {count} ({meaning}), found {grid.describe()}")
    return [[cell for row in grid.rows for cell in row]]
