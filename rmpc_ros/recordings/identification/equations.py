"""The user's nonlinear equations, evaluated for many transitions at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.formulas import CONSTANTS, Expression

_OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}  # any other function has its own name in NumPy


def values_of(tree: Expression, known: Mapping[str, Array | float]) -> Array | float:
    """Return a formula's value for each entry of the known arrays. NaN stands for none."""
    if isinstance(tree, float):
        return tree
    if isinstance(tree, str):
        return known[tree] if tree in known else CONSTANTS[tree]
    operation = _OPERATIONS.get(tree.operator) or getattr(np, tree.operator)
    return operation(*(values_of(operand, known) for operand in tree.operands))


def integrated(slope: Callable[[Array], Array], x: Array, seconds: Array, steps: int) -> Array:
    """Carry each row of x over its own time, by the classical Runge–Kutta method."""
    h = seconds[:, None] / steps
    for _ in range(steps):
        first = slope(x)
        second = slope(x + h / 2 * first)
        third = slope(x + h / 2 * second)
        x = x + h / 6 * (first + 2 * second + 2 * third + slope(x + h * third))
    return x
