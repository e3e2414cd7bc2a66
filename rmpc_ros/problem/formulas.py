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


def value_of(tree: Expression, values: Mapping[str, float]) -> float:
    """Raises ArithmeticError or ValueError where the formula has no value."""
    if isinstance(tree, float):
        return tree
    if isinstance(tree, str):
        return values[tree] if tree in values else CONSTANTS[tree]
    return _OPERATORS[tree.operator](*(value_of(operand, values) for operand in tree.operands))
