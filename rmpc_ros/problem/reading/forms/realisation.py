"""Transfer functions as A, B and D, in states that a user can supply.

Each output has states of its own. For a strictly proper b/a of order n, they are

- in continuous time, x₁ = y and xₖ₊₁ = ẋₖ − βₖ u, where b/a = β₁/s + β₂/s² + …. So they are the
  output and its derivatives, less any part that jumps with the input;
- in discrete time, the output and its past values. All outputs share the past inputs.

Any other proper function is D plus such a one, and its states are those of y − D u.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from rmpc_ros.problem import capacity
from rmpc_ros.problem.formulas import Expression, ExpressionError, names_in
from rmpc_ros.problem.reading.polynomials import ONE, Algebra, Polynomial, constant, is_constant

Coefficients = list[Polynomial]  # of s or z, from the highest power down
_MINUS = constant(-1.0)


class Path(NamedTuple):
    """From one input to one output. Neither polynomial leads with zero."""

    numerator: Coefficients
    denominator: Coefficients


class State(NamedTuple):
    signal: str | int  # an output's name, or an input's index
    order: int  # of the derivative, or the number of steps into the past


class Realisation(NamedTuple):
    states: list[State]
    A: list[list[Expression]]
    B: list[list[Expression]]
    D: dict[str, dict[int, Expression]]  # for each output, the entries that are not zero


def coefficients_of(algebra: Algebra, tree: Expression, variable: str) -> Coefficients:
    """Multiply out a formula that is a polynomial in `variable`."""
    if variable not in names_in(tree):
        return [algebra.read(tree)]
    if isinstance(tree, str | float):
        return [ONE, {}]
    first, last = (coefficients_of(algebra, tree.operands[i], variable) for i in (0, -1))
    if tree.operator in ("+", "-"):
        length, sign = max(len(first), len(last)), ONE if tree.operator == "+" else _MINUS
        pairs = zip(_padded(first, length), _padded(last, length))
        return [algebra.dot([(ONE, a), (sign, b)]) for a, b in pairs]
    if tree.operator == "*":
        return _times(algebra, first, last)
    if tree.operator == "/" and len(last) == 1:
        return _times(algebra, first, [algebra.reciprocal(last[0])])
    if tree.operator == "^" and len(last) == 1 and is_constant(last[0]):
        power = last[0].get((), 0.0)
        if power.is_integer() and 0 <= power <= capacity.DIMENSION:
            return reduce(lambda a, b: _times(algebra, a, b), [first] * int(power), [ONE])
    raise ExpressionError(f"expected a polynomial in {variable}, with whole powers from 0")


def realised(
    algebra: Algebra, paths: Mapping[str, Mapping[int, Path]], inputs: int, continuous: bool
) -> Realisation:
    """Realise the `paths`, which are filed by their output and then by their input."""
    rows: dict[State, dict[State, Polynomial]] = {}  # the present input j is State(j, 0)
    D: dict[str, dict[int, Expression]] = {}
    for output, own in paths.items():
        a, numerators = _over_one_denominator(algebra, own)
        D[output] = {j: algebra.tree(b[0]) for j, b in numerators.items() if b[0]}
        strict = {
            j: [algebra.dot([(ONE, b_k), (_negated(algebra, b[0]), a_k)]) for b_k, a_k in zip(b, a)]
            for j, b in numerators.items()
        }
        if len(a) > 1:
            rows |= (_by_derivatives if continuous else _by_past)(algebra, output, a, strict)

    read = {state for row in rows.values() for state in row}
    for j in range(inputs):
        oldest = max((state.order for state in read if state.signal == j), default=0)
        rows |= {State(j, age + 1): {State(j, age): ONE} for age in range(oldest)}
    if not 1 <= len(rows) <= capacity.DIMENSION:
        raise ExpressionError(f"it has {len(rows)} states; expected 1 to {capacity.DIMENSION}")

    def matrix(columns: Sequence[State]) -> list[list[Expression]]:
        return [[algebra.tree(row.get(state, {})) for state in columns] for row in rows.values()]

    states = list(rows)
    return Realisation(states, matrix(states), matrix([State(j, 0) for j in range(inputs)]), D)


def _by_derivatives(
    algebra: Algebra, output: str, a: Coefficients, numerators: Mapping[int, Coefficients]
) -> dict[State, dict[State, Polynomial]]:
    n, minus_a = len(a) - 1, [_negated(algebra, each) for each in a]
    rows = [{State(output, k + 1): ONE} for k in range(n - 1)]
    rows.append({State(output, k): minus_a[n - k] for k in range(n)})
    for j, b in numerators.items():
        beta: Coefficients = []  # the long division of b by a
        for k, row in enumerate(rows):
            beta.append(algebra.dot([(ONE, b[k + 1]), *zip(minus_a[1:], reversed(beta))]))
            row[State(j, 0)] = beta[-1]
    return {State(output, k): row for k, row in enumerate(rows)}


def _by_past(
    algebra: Algebra, output: str, a: Coefficients, numerators: Mapping[int, Coefficients]
) -> dict[State, dict[State, Polynomial]]:
    first = {State(output, k): _negated(algebra, each) for k, each in enumerate(a[1:]) if each}
    oldest = max((state.order for state in first), default=0)
    for j, b in numerators.items():
        first |= {State(j, k): each for k, each in enumerate(b[1:]) if each}
    older = {State(output, age + 1): {State(output, age): ONE} for age in range(oldest)}
    return {State(output, 0): first, **older}


def _over_one_denominator(
    algebra: Algebra, paths: Mapping[int, Path]
) -> tuple[Coefficients, dict[int, Coefficients]]:
    """Return a denominator that leads with 1, and each input's numerator, at the same length.

    Denominators that are equal count once, and so do the poles at zero that they share.
    """
    monic, at_zero = {}, {}
    for j, path in paths.items():
        b, a = (_times(algebra, each, [algebra.reciprocal(path.denominator[0])]) for each in path)
        last = max((k for k, each in enumerate(a) if each), default=0)
        monic[j], at_zero[j] = Path(b, [ONE, *a[1 : last + 1]]), len(a) - 1 - last
    every = [path.denominator for path in monic.values()]
    distinct = [a for i, a in enumerate(every) if a not in every[:i]]

    def with_factors(start: Coefficients, factors: list[Coefficients], zeros: int) -> Coefficients:
        return reduce(lambda a, b: _times(algebra, a, b), factors, start) + [{}] * zeros

    most = max(at_zero.values())
    common = with_factors([ONE], distinct, most)
    numerators = {
        j: _padded(with_factors(b, [f for f in distinct if f != a], most - at_zero[j]), len(common))
        for j, (b, a) in monic.items()
    }
    return common, numerators


def _times(algebra: Algebra, first: Coefficients, second: Coefficients) -> Coefficients:
    length = len(first) + len(second) - 1
    if length > capacity.DIMENSION + 1:
        raise ExpressionError(f"expected an order of at most {capacity.DIMENSION}")
    return [
        algebra.dot((a, second[k - i]) for i, a in enumerate(first) if 0 <= k - i < len(second))
        for k in range(length)
    ]


def _negated(algebra: Algebra, polynomial: Polynomial) -> Polynomial:
    return algebra.dot([(_MINUS, polynomial)])


def _padded(coefficients: Coefficients, length: int) -> Coefficients:
    return [{}] * (length - len(coefficients)) + coefficients
