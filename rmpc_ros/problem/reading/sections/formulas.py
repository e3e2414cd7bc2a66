"""The formulas of `model.dynamics` and `simulation.dynamics`, as trees."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.formulas import (
    CONSTANTS,
    Expression,
    ExpressionError,
    is_within,
    names_in,
    substituted,
)
from rmpc_ros.problem.reading.elimination import solved
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.forms.mass import constants_of
from rmpc_ros.problem.reading.grid import read_grid
from rmpc_ros.problem.reading.parser import NAME
from rmpc_ros.problem.reading.values import Reader


class FormulaReader:
    """Reads formulas in the states, the inputs and the parameters."""

    def __init__(self, reader: Reader, states: tuple[str, ...], inputs: tuple[str, ...]) -> None:
        self._reader, self._states, self._signals = reader, states, states + inputs
        self._shorthands: dict[str, Expression] = {}

    def define(self, entry: Entry) -> None:
        """Read `model.where`, which names parts of formulas. Each may use those above it."""
        items = entry.mapping()
        if len(items) > capacity.DIMENSION:
            entry.fail(f"expected at most {capacity.DIMENSION}, found {len(items)}")
        taken = {*self._signals, *self._reader.parameters, *self._reader.derived}
        for key, item in items.items():
            name = replace(item, value=key).new_name(taken)
            if not re.fullmatch(NAME, name):
                item.fail("expected a name of letters, digits and _")
            self._shorthands[name] = self.formula(item)

    def formula(self, entry: Entry) -> Expression:
        if not isinstance(entry.value, str | float):
            entry.fail(f"expected a formula, found {entry.describe()}")
        parameters = [*self._reader.parameters, *self._reader.derived]
        known = [*self._signals, *parameters, *self._shorthands]
        for name in names_in(Reader().formula(entry)):  # as it was written
            if name in parameters and name in self._signals:
                entry.fail(f"{quote(name)} is a parameter and also a state or input; rename one")
            if name not in (*known, *CONSTANTS, "sample_time"):
                entry.fail(f"undefined name {quote(name)}; {suggest(name, known)}")
        itself: Mapping[str, Expression] = {name: name for name in self._signals}
        return self._reader.formula(entry, {**self._shorthands, **itself})

    def for_each_state(self, entry: Entry) -> tuple[Expression, ...]:
        fields = entry.fields(self._states)
        return tuple(self.formula(fields[state]) for state in self._states)

    def solved(self, mass: Entry, right: Sequence[Expression]) -> tuple[Expression, ...]:
        """Return the rates, given the matrix M and the right sides of M ẋ = f."""
        grid, n = read_grid(mass), len(self._states)
        if grid.shape != (n, n):
            mass.fail(f"expected {n} × {n} (states × states), found {grid.describe()}")
        known = {k: v for k, v in constants_of(self._reader).items() if k not in self._signals}
        M = [[substituted(self.formula(cell), known) for cell in row] for row in grid.rows]
        try:
            rates = tuple(row[0] for row in solved(M, [[tree] for tree in right]))
        except ExpressionError as error:
            mass.fail(str(error))
        if not all(is_within(t, 4 * capacity.FORMULA_PARTS, capacity.FORMULA_DEPTH) for t in rates):
            mass.fail("solved for the rates, the equations are too long; expected a simpler matrix")
        return rates
