"""Formulas as polynomials, so that a determinant can be worked out and common factors cancel."""

from __future__ import annotations

import math
from collections.abc import Iterable, Set

from rmpc_ros.problem.formulas import (
    Expression,
    ExpressionError,
    Operation,
    names_in,
    value_of,
)

# An *atom* is a name, or a formula that is not multiplied out. It is known by its number.
Monomial = tuple[tuple[int, int], ...]  # atoms in order, each with a whole power other than 0
Polynomial = dict[Monomial, float]  # no coefficient is zero

ONE: Polynomial = {(): 1.0}
PRODUCTS = 500_000  # of two monomials, in one piece of work
_ROUNDING = 1e-13  # a sum has cancelled if it is below this share of its parts


def constant(value: float) -> Polynomial:
    return {(): float(value)} if value else {}


def is_constant(polynomial: Polynomial) -> bool:
    return not any(polynomial)


def _times(first: Monomial, second: Monomial) -> Monomial:
    if not first or not second:
        return first or second
    powers = dict(first)
    for atom, power in second:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


def _inverse(monomial: Monomial) -> Monomial:
    return tuple((atom, -power) for atom, power in monomial)


class Algebra:
    """Arithmetic on formulas, which are multiplied out only where they hold one of `names`."""

    def __init__(self, names: Set[str], never_zero: Set[str] = frozenset()) -> None:
        self._names, self._never_zero = names, never_zero
        self._numbers: dict[Expression, int] = {}
        self._atoms: list[Expression] = []
        self._products = 0

    def read(self, tree: Expression) -> Polynomial:
        if isinstance(tree, float):
            return constant(tree)
        if isinstance(tree, str):
            return self._atom(tree)
        held = set(names_in(tree))
        if not held:
            try:
                return constant(value_of(tree, {}))
            except (ArithmeticError, ValueError):
                raise ExpressionError("a part of the formula has no value") from None
        first, last = tree.operands[0], tree.operands[-1]
        if tree.operator == "*":
            return self.dot([(self.read(first), self.read(last))])
        if tree.operator == "/":
            return self.dot([(self.read(first), self.reciprocal(self.read(last)))])
        if tree.operator in ("+", "-") and held & self._names:
            sign = constant(1.0 if tree.operator == "+" else -1.0)
            return self.dot([(ONE, self.read(first)), (sign, self.read(last))])
        if tree.operator == "^" and last in (2.0, 3.0, 4.0) and len(base := self.read(first)) == 1:
            power = ONE
            for _ in range(int(value_of(last, {}))):
                power = self.dot([(power, base)])
            return power
        return self._atom(tree)

    def dot(self, pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
        """Return the sum of the pairs' products."""
        parts: dict[Monomial, list[float]] = {}
        for first, second in pairs:
            self._products += len(first) * len(second)
            if self._products > PRODUCTS:
                raise ExpressionError(
                    f"too intricate: expected at most {PRODUCTS:,} products, multiplied out"
                )
            for left, a in first.items():
                for right, b in second.items():
                    parts.setdefault(_times(left, right), []).append(a * b)
        total = {}
        for monomial, sizes in parts.items():
            magnitude = sum(map(abs, sizes))
            if not math.isfinite(magnitude):
                raise ExpressionError("the value is too large")
            if abs(size := math.fsum(sizes)) > _ROUNDING * magnitude:
                total[monomial] = size
        return total

    def factored(self, polynomial: Polynomial) -> tuple[Polynomial, Polynomial]:
        """Split off the monomial that all parts share, so that the rest leads with 1."""
        powers = [dict(monomial) for monomial in polynomial]
        atoms = sorted({atom for each in powers for atom in each})
        least = [(atom, min(each.get(atom, 0) for each in powers)) for atom in atoms]
        shared = tuple(item for item in least if item[1])
        rest = {_times(monomial, _inverse(shared)): size for monomial, size in polynomial.items()}
        lead = rest[max(rest, key=self._rank)]
        return {shared: lead}, {monomial: size / lead for monomial, size in rest.items()}

    def reciprocal(self, polynomial: Polynomial) -> Polynomial:
        if not polynomial:
            raise ExpressionError("division by zero")
        shared, rest = self.factored(polynomial)
        ((monomial, size),) = shared.items()
        if len(rest) > 1:
            monomial = _times(monomial, next(iter(self._atom(self.tree(rest)))))
        return {_inverse(monomial): 1 / size}

    def over(self, numerator: Polynomial, divisor: Polynomial) -> Polynomial:
        """Divide by a `factored` rest, into which each name that is never zero is moved.

        Interval arithmetic finds the range of 1/(a + c/b) exactly, and not that of b/(a·b + c).
        """
        atoms = {atom for monomial in divisor for atom, _ in monomial}
        movable = {atom for atom in atoms if self._atoms[atom] in self._never_zero}
        pairs = []
        for monomial, size in numerator.items():
            moved = _inverse(tuple(item for item in monomial if item[0] in movable))
            below = self.dot([(divisor, {moved: 1.0})])
            (atom,) = self._atom(self.tree(below))
            pairs.append(({_times(monomial, moved): size}, {_inverse(atom): 1.0}))
        return self.dot(pairs)

    def divided(self, dividend: Polynomial, divisor: Polynomial) -> tuple[Polynomial, Polynomial]:
        """Return the quotient and the remainder of a long division by a `factored` rest."""
        lead = max(divisor, key=self._rank)
        quotient: Polynomial = {}
        while fitting := [
            monomial
            for monomial in dividend
            if all(dict(monomial).get(atom, 0) >= power for atom, power in lead)
        ]:
            largest = max(fitting, key=self._rank)
            step, size = _times(largest, _inverse(lead)), dividend[largest]
            quotient[step] = quotient.get(step, 0.0) + size
            dividend = self.dot([(ONE, dividend), ({step: -size}, divisor)])
        return quotient, dividend

    def tree(self, polynomial: Polynomial) -> Expression:
        """Return the polynomial as a formula, in which each divisor stands once."""
        by_divisor: dict[Monomial, list[Expression]] = {}
        for monomial in sorted(polynomial, key=self._rank, reverse=True):
            below = tuple((atom, -power) for atom, power in monomial if power < 0)
            factors = self._factors(tuple(item for item in monomial if item[1] > 0))
            if polynomial[monomial] != 1 or not factors:
                factors.insert(0, polynomial[monomial])
            by_divisor.setdefault(below, []).append(_joined("*", factors))
        fractions = []
        for below, summands in by_divisor.items():
            fraction = _joined("+", summands)
            for factor in self._factors(below):
                fraction = Operation("/", (fraction, factor))
            fractions.append(fraction)
        return _joined("+", fractions) if fractions else 0.0

    def _atom(self, tree: Expression) -> Polynomial:
        if tree not in self._numbers:
            self._numbers[tree] = len(self._atoms)
            self._atoms.append(tree)
        return {((self._numbers[tree], 1),): 1.0}

    def _factors(self, monomial: Monomial) -> list[Expression]:
        return [
            self._atoms[atom] if power == 1 else Operation("^", (self._atoms[atom], float(power)))
            for atom, power in monomial
        ]

    def _rank(self, monomial: Monomial) -> tuple[int, list[int]]:
        """Order monomials by their degree, and then by the powers of the earlier atoms."""
        powers = dict(monomial)
        return sum(powers.values()), [powers.get(atom, 0) for atom in range(len(self._atoms))]


def _joined(operator: str, parts: list[Expression]) -> Expression:
    """Join by halves, so that a long sum makes a shallow tree."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return Operation(operator, (_joined(operator, parts[:half]), _joined(operator, parts[half:])))
