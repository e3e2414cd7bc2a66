"""`simulation.dynamics`: a nonlinear true plant, as one formula for each state."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping

from rmpc_ros.problem.entry import Entry
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.expression import FUNCTIONS, Expression, ExpressionError, parse

_CONSTANTS = {"pi": math.pi, "π": math.pi}
_OPERATORS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    **FUNCTIONS,
}


def read_dynamics(
    entry: Entry, states: tuple[str, ...], inputs: tuple[str, ...], parameters: list[str]
) -> tuple[Expression, ...]:
    fields, known = entry.fields(states), [*states, *inputs, *parameters]
    trees: list[Expression] = []
    for item in (fields[state] for state in states):
        if not isinstance(item.value, str | float):
            item.fail(f"expected a formula, found {item.describe()}")
        try:
            trees.append(parse(str(item.value)))
        except ExpressionError as error:
            item.fail(f"in {item.describe()}: {error}")
        for name in names_in(trees[-1]):
            if known.count(name) > 1:
                item.fail(f"{quote(name)} is a parameter and also a state or input; rename one")
            if name not in known and name not in _CONSTANTS:
                item.fail(f"undefined name {quote(name)}; {suggest(name, known)}")
    return tuple(trees)


def names_in(tree: Expression) -> Iterator[str]:
    if isinstance(tree, str):
        yield tree
    elif not isinstance(tree, float):
        for operand in tree.operands:
            yield from names_in(operand)


def value_of(tree: Expression, values: Mapping[str, float]) -> float:
    """Raises ArithmeticError or ValueError where the formula has no value."""
    if isinstance(tree, float):
        return tree
    if isinstance(tree, str):
        return values[tree] if tree in values else _CONSTANTS[tree]
    return _OPERATORS[tree.operator](*(value_of(operand, values) for operand in tree.operands))
