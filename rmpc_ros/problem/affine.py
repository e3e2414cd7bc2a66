"""The value of an expression as nominal + Σ slope·δ, with one δ in [−1, 1] for each parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.expression import FUNCTIONS, Expression, ExpressionError
from rmpc_ros.problem.model import Parameter

_WORDS = {"inf": math.inf, "infinity": math.inf, "nan": math.nan}


@dataclass(frozen=True)
class Affine:
    nominal: float
    slopes: Mapping[str, float] = field(default_factory=dict)


def evaluate(tree: Expression, parameters: Mapping[str, Parameter]) -> Affine:
    """Raises ExpressionError unless the value is affine in the uncertain parameters."""
    if isinstance(tree, float):
        return Affine(tree)
    if isinstance(tree, str):
        return _look_up(tree, parameters)
    operands = [evaluate(operand, parameters) for operand in tree.operands]
    try:
        return _apply(tree.operator, operands[0], operands[-1])
    except ZeroDivisionError:
        raise ExpressionError("division by zero") from None
    except OverflowError:
        raise ExpressionError("the value is too large") from None


def _look_up(name: str, parameters: Mapping[str, Parameter]) -> Affine:
    if name in parameters:
        parameter = parameters[name]
        return Affine(parameter.centre, {name: parameter.radius} if parameter.uncertain else {})
    if name in ("pi", "π"):
        return Affine(math.pi)
    if name.lower() in _WORDS:
        return Affine(_WORDS[name.lower()])
    raise ExpressionError(f"undefined parameter {quote(name)}; {suggest(name, parameters)}")


def _apply(operator: str, a: Affine, b: Affine) -> Affine:
    if operator in ("+", "-"):
        sign = 1.0 if operator == "+" else -1.0
        slopes = {k: a.slopes.get(k, 0.0) + sign * b.slopes.get(k, 0.0) for k in _names(a, b)}
        return Affine(a.nominal + sign * b.nominal, {k: s for k, s in slopes.items() if s})
    if operator == "*" and not (a.slopes and b.slopes):
        varying, factor = (a, b.nominal) if a.slopes else (b, a.nominal)
        slopes = {k: s * factor for k, s in varying.slopes.items() if factor}
        return Affine(varying.nominal * factor, slopes)
    if operator == "/" and not b.slopes:
        return Affine(a.nominal / b.nominal, {k: s / b.nominal for k, s in a.slopes.items()})
    if operator == "^" and b == Affine(1.0):
        return a
    if a.slopes or b.slopes:
        culprits = b.slopes if operator == "/" else _names(a, b)
        raise ExpressionError(
            f"not affine in the uncertain {' and '.join(map(quote, culprits))}; expected an "
            "uncertain parameter only to be added or scaled by constants, so give the product, "
            "quotient or power a name and a range of its own"
        )
    try:
        if operator == "^":
            return Affine(math.pow(a.nominal, b.nominal))
        return Affine(FUNCTIONS[operator](a.nominal))
    except ValueError:
        raise ExpressionError(f"{operator} has no real value at {a.nominal:g}") from None


def _names(a: Affine, b: Affine) -> list[str]:
    return list({**a.slopes, **b.slopes})
