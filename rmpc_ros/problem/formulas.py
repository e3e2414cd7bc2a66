"""A formula of the user's as a tree, and its value. `reading/parser.py` builds the tree."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "abs": abs,
    "asin": math.asin,
    "acos": math.acos,
    "atan": math.atan,
    "sinh": math.sinh,
    "cosh": math.cosh,
    "tanh": math.tanh,
}
CONSTANTS = {"pi": math.pi, "π": math.pi}
_OPERATORS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    **FUNCTIONS,
}


class ExpressionError(ValueError):
    """An expression is malformed or has no value. The caller knows its place in the file."""


@dataclass(frozen=True)
class Operation:
    """One of + - * / ^ on two operands, or a function of one."""

    operator: str
    operands: tuple[Expression, ...]


Expression = float | str | Operation  # a string is a name


def names_in(tree: Expression) -> Iterator[str]:
    """Yield each name in a formula, as often as it occurs."""
    if isinstance(tree, str):
        yield tree
    elif not isinstance(tree, float):
        for operand in tree.operands:
            yield from names_in(operand)


def substituted(tree: Expression, formulas: Mapping[str, Expression]) -> Expression:
    """Return a formula with each of these names replaced by its own formula."""
    if isinstance(tree, Operation):
        return Operation(tree.operator, tuple(substituted(t, formulas) for t in tree.operands))
    return formulas.get(tree, tree) if isinstance(tree, str) else tree


def is_within(tree: Expression, parts: int, depth: int) -> bool:
    """Return whether a formula has at most so many parts, in at most so many levels."""
    level = [tree]
    for _ in range(depth):
        parts -= len(level)
        level = [each for t in level if isinstance(t, Operation) for each in t.operands]
        if parts < 0 or not level:
            break
    return parts >= 0 and not level


def value_of(tree: Expression, values: Mapping[str, float]) -> float:
    """Raises ArithmeticError or ValueError where the formula has no value."""
    if isinstance(tree, float):
        return tree
    if isinstance(tree, str):
        return values[tree] if tree in values else CONSTANTS[tree]
    return _OPERATORS[tree.operator](*(value_of(operand, values) for operand in tree.operands))
