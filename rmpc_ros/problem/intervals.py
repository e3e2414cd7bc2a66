"""The range of a function over an interval. Raises ExpressionError if it has no finite one."""

from __future__ import annotations

import math
from collections.abc import Mapping

from rmpc_ros.problem.formulas import CONSTANTS, FUNCTIONS, Expression, ExpressionError

Interval = tuple[float, float]


def _hull(*values: float) -> Interval:
    if not all(map(math.isfinite, values)):
        raise OverflowError
    return min(values), max(values)


def total(a: Interval, b: Interval) -> Interval:
    return _hull(a[0] + b[0], a[1] + b[1])


def product(a: Interval, b: Interval) -> Interval:
    return _hull(*(x * y for x in a for y in b))


def power(a: Interval, exponent: float) -> Interval:
    low, high = a
    if exponent < 0 and low <= 0 <= high:
        raise ExpressionError(f"division by zero: the divisor ranges over [{low:g}, {high:g}]")
    if low < 0 and not float(exponent).is_integer():
        raise ExpressionError(f"^ has no real value at {low:g}")
    turning = [0.0] if low < 0 < high else []
    return _hull(*(math.pow(x, exponent) for x in (low, high, *turning)))


def image(function: str, a: Interval) -> Interval:
    """The range of one of `FUNCTIONS`."""
    low, high = a
    points = [low, high]
    if function in ("abs", "cosh") and low < 0 < high:
        points.append(0.0)
    if function in ("sin", "cos", "tan"):
        # The first two turning points, or poles, from `low` on.
        phase = 0.0 if function == "cos" else math.pi / 2
        first = phase + math.pi * math.ceil((low - phase) / math.pi)
        inside = [x for x in (first, first + math.pi) if x <= high]
        if inside and function == "tan":
            raise ExpressionError(f"tan has a pole at {first:g}")
        points += inside
    try:
        return _hull(*map(FUNCTIONS[function], points))
    except ValueError:
        outside = high if function in ("asin", "acos") and high > 1 else low
        raise ExpressionError(f"{function} has no real value at {outside:g}") from None


def range_of(tree: Expression, box: Mapping[str, Interval]) -> Interval:
    """An interval that holds every value of a formula, while each name is in its own."""
    if isinstance(tree, float):
        return tree, tree
    if isinstance(tree, str):
        return box[tree] if tree in box else (CONSTANTS[tree], CONSTANTS[tree])
    a, *others = (range_of(operand, box) for operand in tree.operands)
    if not others:
        return image(tree.operator, a)
    (b,) = others
    if tree.operator in ("+", "-"):
        return total(a, b if tree.operator == "+" else (-b[1], -b[0]))
    if tree.operator in ("*", "/"):
        return product(a, b if tree.operator == "*" else power(b, -1))
    return power(a, b[0]) if b[0] == b[1] else image("exp", product(b, image("log", a)))
