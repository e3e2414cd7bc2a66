"""The value of an expression as nominal + Σ slope·δ, with one δ in [−1, 1] for each term.

The expression is multiplied out, exactly, into a sum of terms such as k, 1/J and k/m. Each term
is the centre of its range plus δ times the radius.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.formulas import CONSTANTS, FUNCTIONS, Expression, ExpressionError
from rmpc_ros.problem.intervals import Interval
from rmpc_ros.problem.model import Parameter
from rmpc_ros.problem.terms import Compound, Term

_WORDS = {"inf": math.inf, "infinity": math.inf, "nan": math.nan}
ONE = Term()
Sum = dict[Term, float]  # always holds the constant, under ONE


@dataclass(frozen=True)
class Affine:
    nominal: float
    slopes: Mapping[str, float] = field(default_factory=dict)
    terms: Mapping[str, tuple[Term, Parameter]] = field(default_factory=dict)  # with their ranges


def evaluate(tree: Expression, parameters: Mapping[str, Parameter]) -> Affine:
    """Raises ExpressionError unless the value is finite for all values of the parameters."""
    if isinstance(tree, float):
        return Affine(tree)
    box: dict[str, Interval] = {}
    try:
        total = expand(tree, parameters, box)
        nominal, slopes, terms = total.pop(ONE), {}, {}
        for term, size in total.items():
            span = Parameter(term.name, *term.range(box))
            nominal += size * span.centre
            if span.uncertain:
                slopes[term.name], terms[term.name] = size * span.radius, (term, span)
    except ZeroDivisionError:
        raise ExpressionError("division by zero") from None
    except OverflowError:
        raise ExpressionError("the value is too large") from None
    return Affine(nominal, slopes, terms)


def expand(tree: Expression, parameters: Mapping[str, Parameter], box: dict[str, Interval]) -> Sum:
    """Multiply out. `box` gains the range of each uncertain parameter that is met."""
    if isinstance(tree, float):
        return {ONE: tree}
    if isinstance(tree, str):
        return _look_up(tree, parameters, box)
    operands = [expand(operand, parameters, box) for operand in tree.operands]
    return apply(tree.operator, operands[0], operands[-1], box)


def _look_up(name: str, parameters: Mapping[str, Parameter], box: dict[str, Interval]) -> Sum:
    if name in parameters:
        parameter = parameters[name]
        if not parameter.uncertain:
            return {ONE: parameter.low}
        box[name] = parameter.low, parameter.high
        return {ONE: 0.0, Term(((name, 1),)): 1.0}
    if name in CONSTANTS:
        return {ONE: CONSTANTS[name]}
    if name.lower() in _WORDS:
        return {ONE: _WORDS[name.lower()]}
    raise ExpressionError(f"undefined parameter {quote(name)}; {suggest(name, parameters)}")


def apply(operator: str, a: Sum, b: Sum, box: Mapping[str, Interval]) -> Sum:
    if operator in ("+", "-"):
        sign = 1.0 if operator == "+" else -1.0
        return collect([*a.items(), *((term, sign * size) for term, size in b.items())])
    if operator == "*":
        return collect([(s * t, x * y) for s, x in a.items() for t, y in b.items()])
    if operator == "/":
        if len(b) == 1:
            return collect([(term, size / b[ONE]) for term, size in a.items()])
        return apply("*", a, _power(b, -1.0, box), box)
    if operator == "^" and len(b) > 1:
        exponent = apply("*", b, apply("log", a, a, box), box)
        return apply("exp", exponent, exponent, box)
    try:
        if operator == "^":
            return _power(a, b[ONE], box)
        if len(a) == 1:
            return {ONE: FUNCTIONS[operator](a[ONE])}
    except ExpressionError:
        raise
    except ValueError:
        raise ExpressionError(f"{operator} has no real value at {a[ONE]:g}") from None
    return _single(Term(((Compound(operator, summands_of(a)), 1),)), 1.0, box)


def _power(a: Sum, exponent: float, box: Mapping[str, Interval]) -> Sum:
    if len(a) == 1:
        return {ONE: math.pow(a[ONE], exponent)}
    if exponent in (0, 1):
        return a if exponent else {ONE: 1.0}
    summands = summands_of(a)
    if not exponent.is_integer():
        return _single(Term(((Compound(exponent, summands), 1),)), 1.0, box)
    base, size = summands[0]
    if len(summands) > 1:  # scaled, so that 1/(2*m + 2) and 1/(m + 1) are one term
        base = Term(((Compound(1.0, tuple((t, x / size) for t, x in summands)), 1),))
    raised = Term(tuple((factor, power * int(exponent)) for factor, power in base.factors))
    return _single(raised, math.pow(size, exponent), box)


def _single(term: Term, size: float, box: Mapping[str, Interval]) -> Sum:
    if len(term.name) > 2 * capacity.EXPRESSION_CHARACTERS:
        raise ExpressionError(
            "too intricate in the uncertain parameters; give a part its own range"
        )
    term.range(box)  # refuses a pole now, before it can cancel
    return collect([(term, size)])


def summands_of(a: Sum) -> tuple[tuple[Term, float], ...]:
    ordered = sorted(a.items(), key=lambda item: (item[0] == ONE, item[0].name))
    return tuple((term, size) for term, size in ordered if size)


def collect(summands: list[tuple[Term, float]]) -> Sum:
    total = {ONE: 0.0}
    for term, size in summands:
        total[term] = total.get(term, 0.0) + size
    total = {term: size for term, size in total.items() if size or term == ONE}
    if len(total) > capacity.TERMS + 1:
        raise ExpressionError(f"expected at most {capacity.TERMS} uncertain terms, multiplied out")
    return total
