"""A term's change from its value at the equilibrium, as Σ coefficient · (signal − its value there).

Each step is an identity, so the choices here affect only how narrow the coefficients' ranges are.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from rmpc_ros.problem.formulas import ExpressionError
from rmpc_ros.problem.intervals import Interval
from rmpc_ros.problem.nonlinear.chords import Chord
from rmpc_ros.problem.reading.affine import ONE, Sum, apply, collect, summands_of
from rmpc_ros.problem.terms import Compound, Term

Change = dict[str, Sum]  # the coefficient of each signal
Factor = tuple[str | Compound, int]  # with its power

# A term is taken as a line and a bounded push if its chords would leave so many times as much doubt
# at the edge of the region. One that is zero at rest keeps its chords for longer, since it then
# needs no push at all: sin θ does at any angle, while tanh(100 v) does not.
_TOO_BENT, _TOO_BENT_FROM_ZERO = 2.0, 4.0
_SAMPLES = 64  # to which that line is fitted
_HIGHEST_POWER = 16
_AT_EVERY_REST = 0.25  # the weight of a signal that is the same at every equilibrium


class Split(NamedTuple):
    """A term as  push + Σ coefficient · (signal − its value at rest)."""

    push: Sum
    change: Change


class UnlimitedError(ValueError):
    """A coefficient would depend on the `signal`, which has no range."""

    def __init__(self, signal: str) -> None:
        super().__init__(signal)
        self.signal = signal


def as_sum(term: Term, size: float = 1.0) -> Sum:
    return collect([(term, size)])


def as_term(total: Sum) -> Term:
    """Return a sum as one term."""
    return Term(((Compound(1.0, summands_of(total)), 1),))


class Changes:
    """Splits the terms of one plant's formulas."""

    def __init__(
        self, rest: Mapping[str, float], box: Mapping[str, Interval], mobility: Mapping[str, float]
    ) -> None:
        """`rest` has every signal, and `box` the parameters and the signals that have a range.

        A signal's `mobility`, from 0 to 1, says how much it differs between equilibria. Doubt that
        grows with such a signal does not vanish at rest, and so is worse.
        """
        self._rest, self._box, self._mobility = rest, box, mobility

    def moves(self, term: Term) -> bool:
        """Return whether a term depends on a state or an input."""
        return not self._rest.keys().isdisjoint(term.parameters)

    def at_rest(self, term: Term) -> Sum:
        """Return a term's value at the equilibrium, which may still depend on parameters."""
        return self._product(map(self._factor_at_rest, term.factors))

    def of(self, term: Term) -> Split:
        """Return the best way to write a term."""
        held = Term(tuple(factor for factor in term.factors if not self.moves(Term((factor,)))))
        moving = Term(tuple(factor for factor in term.factors if factor not in held.factors))
        push, change = self._of_moving(moving)
        return Split(self._product([as_sum(held), push]), self._combined([(as_sum(held), change)]))

    def _of_moving(self, term: Term) -> Split:
        """Return the term by its chords, unless a straight line and a push fit it far better."""
        try:
            by_chords = Split(self.at_rest(term), self._of_term(term))
            doubt = self._doubt(by_chords.change, weighted=False)
        except (ExpressionError, OverflowError):  # such as √x about zero
            if not term.parameters.keys() <= self._box.keys():
                raise
            return self._by_line(term)[0]
        if not doubt or not term.parameters.keys() <= self._box.keys():
            return by_chords
        by_line, distance = self._by_line(term)
        allowed = _TOO_BENT if any(by_chords.push.values()) else _TOO_BENT_FROM_ZERO
        return by_line if doubt > allowed * distance else by_chords

    def _by_line(self, term: Term) -> tuple[Split, float]:
        """Fit a line through the term's value at rest. Also estimate its distance from it."""
        names = sorted(term.parameters)
        signals = [name for name in names if name in self._rest]
        shares = np.clip(np.random.default_rng(0).uniform(-0.1, 1.1, (_SAMPLES, len(names))), 0, 1)
        low, high = np.array([self._box[name] for name in names]).T
        points = [
            dict(zip(names, np.minimum(low + s * (high - low), high).tolist())) for s in shares
        ]
        moves = np.array([[point[name] - self._rest[name] for name in signals] for point in points])
        rises = np.array([term.at(point) - term.at({**point, **self._rest}) for point in points])
        sizes = np.abs(moves).max(axis=0)
        slopes = [float(f"{a:.3g}") for a in np.linalg.lstsq(moves / sizes, rises, None)[0] / sizes]

        push = [(term, 1.0)]
        for name, slope in zip(signals, slopes):
            push += [(Term(((name, 1),)), -slope), (ONE, slope * self._rest[name])]
        change = {name: as_sum(ONE, slope) for name, slope in zip(signals, slopes)}
        return Split(collect(push), change), float(np.abs(rises - moves @ slopes).max())

    def _of_term(self, term: Term) -> Change:
        """Try each factor as the last. Every other one then stands in the last's coefficient."""
        moving = [factor for factor in term.factors if self.moves(Term((factor,)))]
        held = Term(tuple(factor for factor in term.factors if factor not in moving))
        unlimited = [name for name in term.parameters if name not in self._box]
        orders = [[*moving[k + 1 :], *moving[: k + 1]] for k in range(len(moving))]
        if unlimited:
            orders = [order for order in orders if order[-1] == (unlimited[-1], 1)]
            if len(unlimited) > 1 or not orders:
                raise UnlimitedError(unlimited[0])
        options = [self._of_product(held, order) for order in orders]
        return options[0] if len(options) == 1 else min(options, key=self._doubt, default={})

    def _of_product(self, held: Term, order: list[Factor]) -> Change:
        """a b − ā b̄ = (a − ā) b̄ + a (b − b̄), and likewise for more factors."""
        parts = []
        for k, factor in enumerate(order):
            present = as_sum(held * Term(tuple(order[:k])))
            others = self._product([present, *map(self._factor_at_rest, order[k + 1 :])])
            if any(others.values()):
                parts.append((others, self._of_power(*factor)))
        return self._combined(parts)

    def _of_power(self, base: str | Compound, power: int) -> Change:
        """aᵖ − āᵖ = (aᵖ⁻¹ + aᵖ⁻² ā + … + āᵖ⁻¹)(a − ā), and 1/a − 1/ā = −(a − ā)/(a ā)."""
        if abs(power) > _HIGHEST_POWER:
            raise ExpressionError("the power is too high to write out")
        exponents, sign = (range(power), 1.0) if power > 0 else (range(power, 0), -1.0)
        parts = []
        for k in exponents:
            present = as_sum(Term() * Term(((base, k),)), sign)
            slope = self._product([present, self._factor_at_rest((base, power - 1 - k))])
            parts.append((slope, self._of_base(base)))
        return self._combined(parts)

    def _of_base(self, base: str | Compound) -> Change:
        if isinstance(base, str):
            return {base: as_sum(ONE)}
        slope = ONE
        if base.function != 1:
            at_rest = summands_of(self._argument_at_rest(base))
            slope = Term(((Chord(base.function, base.summands, at_rest), 1),))
        return self._combined(
            (as_sum(slope, size), self._of_term(term)) for term, size in base.summands
        )

    def _factor_at_rest(self, factor: Factor) -> Sum:
        base, power = factor
        if not self.moves(Term((factor,))):
            return as_sum(Term((factor,)))
        if isinstance(base, str):
            value = as_sum(ONE, self._rest[base])
        elif isinstance(base.function, str):
            argument = self._argument_at_rest(base)
            value = apply(base.function, argument, argument, self._box)
        else:
            value = apply("^", self._argument_at_rest(base), {ONE: base.function}, self._box)
        return apply("^", value, {ONE: float(power)}, self._box)

    def _argument_at_rest(self, compound: Compound) -> Sum:
        parts = [(self.at_rest(term), size) for term, size in compound.summands]
        return collect([(term, size * x) for total, size in parts for term, x in total.items()])

    def _product(self, sums: Iterable[Sum]) -> Sum:
        return reduce(lambda a, b: apply("*", a, b, self._box), sums, as_sum(ONE))

    def _combined(self, parts: Iterable[tuple[Sum, Change]]) -> Change:
        """Return Σ factor · change."""
        found: dict[str, list[tuple[Term, float]]] = {}
        for factor, change in parts:
            for signal, coefficient in change.items():
                found.setdefault(signal, []).extend(self._product([factor, coefficient]).items())
        return {signal: collect(summands) for signal, summands in found.items()}

    def _doubt(self, change: Change, weighted: bool = True) -> float:
        """Return how much the coefficients' ranges leave open, at the edge of the region."""
        total = 0.0
        for signal, coefficient in change.items():
            if signal in self._box and len(coefficient) > 1:
                low, high = as_term(coefficient).range(self._box)
                reach = max(abs(end - self._rest[signal]) for end in self._box[signal])
                weight = _AT_EVERY_REST + self._mobility[signal] if weighted else 1.0
                total += weight * reach * (high - low) / 2
        return total
