"""The equations as [A B Bw] with uncertain terms, on the deviations from an equilibrium."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Set
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.equations import Equations
from rmpc_ros.problem.formulas import ExpressionError
from rmpc_ros.problem.intervals import Interval
from rmpc_ros.problem.model import AffineMatrix, Parameter
from rmpc_ros.problem.nonlinear.changes import Changes, as_sum, as_term
from rmpc_ros.problem.nonlinear.grouping import Group, Place, grouped
from rmpc_ros.problem.nonlinear.ranges import tight_range
from rmpc_ros.problem.reading.affine import ONE, Sum, collect, expand, summands_of
from rmpc_ros.problem.terms import Term

_ROUNDING = 1e-10  # of the numbers that cancel at the equilibrium
_Entries = defaultdict[Place, list[tuple[Term, float]]]


class FormulaError(ValueError):
    """The formula of `state` cannot be enclosed."""

    def __init__(self, state: str, cause: object) -> None:
        super().__init__("the value is too large" if isinstance(cause, OverflowError) else cause)
        self.state = state


@dataclass(frozen=True, eq=False)
class LinearForm:
    """Within the region, f(z) less its value at rest is `matrix` (z − z̄) + `pushes` w, |w| ≤ 1."""

    matrix: AffineMatrix
    pushes: AffineMatrix
    terms: dict[str, tuple[Term, Parameter]]  # with their ranges
    sway: dict[str, float]  # see `Reader.sway`
    origins: dict[str, str]  # see `Nonlinear.origins`

    def pushes_with(self, signals: Collection[str]) -> bool:
        """Return whether some term in the `signals` is taken as a push, and not by its chords."""
        terms = (self.terms[name][0] for name in self.pushes.slopes)
        return any(not term.parameters.keys().isdisjoint(signals) for term in terms)


@dataclass(frozen=True, eq=False)
class Setting:
    """Where the equations are to be enclosed."""

    point: Array  # the equilibrium, at the middle of the parameters' ranges
    mobility: Array  # see `Changes`
    region: Mapping[str, Interval]  # of the signals that enter nonlinearly
    parameters: Mapping[str, Parameter]
    varying: Set[str]  # the parameters that may change within a sample


def linear_form(equations: Equations, setting: Setting) -> LinearForm:
    """Return the form. Raises FormulaError and UnlimitedError."""
    builder = _Builder(equations, setting)
    for row, state in enumerate(equations.states):
        try:
            builder.take_formula(row)
        except (ExpressionError, ArithmeticError) as error:
            raise FormulaError(state, error) from None
    try:
        return builder.form()
    except (ExpressionError, ArithmeticError) as error:
        raise FormulaError("", error) from None


class _Builder:
    """Sorts the formulas' terms into coefficients and pushes, and then gives each group a range."""

    def __init__(self, equations: Equations, setting: Setting) -> None:
        self._equations, self._setting, signals = equations, setting, equations.signals
        uncertain = {k: (p.low, p.high) for k, p in setting.parameters.items() if p.uncertain}
        self._box = {**uncertain, **setting.region}
        self._centres = {name: parameter.centre for name, parameter in setting.parameters.items()}
        self._rest = dict(zip(signals, setting.point.tolist()))
        self._changes = Changes(self._rest, self._box, dict(zip(signals, setting.mobility)))
        self._moving = {*setting.varying, *equations.states} if equations.continuous else set()

        self._coefficients: _Entries = defaultdict(list)
        self._pushes: _Entries = defaultdict(list)  # all in column 0
        self._sources: dict[Term, str] = {}  # the first part of a formula that led to each
        self._terms: dict[str, tuple[Term, Parameter]] = {}
        self._origins: dict[str, str] = {}

    def take_formula(self, row: int) -> None:
        signals, changes = self._equations.signals, self._changes
        ranges = {name: self._box.get(name, (-np.inf, np.inf)) for name in signals}
        names = {k: Parameter(k, *sides) for k, sides in ranges.items()}
        total = expand(self._equations.formulas[row], {**self._setting.parameters, **names}, {})
        for term, size in total.items():
            push, change = changes.of(term)
            written = term.name.replace("+ -", "- ").replace("*1/", "/")
            source = f"{written}, in the formula of {signals[row]}"
            parts = [(self._pushes[row, 0], push)]
            for signal, coefficient in change.items():
                parts.append((self._coefficients[row, signals.index(signal)], coefficient))
            for entry, part in parts:
                entry += [(each, size * x) for each, x in part.items() if x]
                for each in part:
                    self._sources.setdefault(each, source)

    def form(self) -> LinearForm:
        matrix = self._matrix()
        pushes = self._columns_of_pushes(matrix.nominal)
        sway = {
            name: min(1.0, term.sway(self._box, self._moving) / span.radius)
            for name, (term, span) in self._terms.items()
        }
        return LinearForm(matrix, pushes, self._terms, sway, self._origins)

    def _matrix(self) -> AffineMatrix:
        """A term in the parameters alone stays by itself, as it would in a stated A or B.

        The exception is one whose only entry has other terms, which move with the signals.
        """
        shape = len(self._equations.states), len(self._equations.signals)
        fixed: dict[Term, dict[Place, float]] = defaultdict(dict)
        moving: dict[Place, Sum] = defaultdict(dict)
        for place, summands in self._coefficients.items():
            for term, size in collect(summands).items():
                if self._changes.moves(term):
                    moving[place][term] = size
                else:
                    fixed[term][place] = size
        for term, (place, *others) in list(fixed.items()):
            if term != ONE and place in moving and not others:
                moving[place][term] = fixed.pop(term)[place]
        groups = [Group(as_sum(term), pattern) for term, pattern in fixed.items()] + grouped(moving)

        nominal, slopes = np.zeros(shape), dict[str, Array]()
        for group in groups:
            span, pattern = self._registered(group.total), _as_matrix(group.pattern, shape)
            nominal += span.centre * pattern
            if span.uncertain:
                slopes[span.name] = slopes.get(span.name, 0.0) + span.radius * pattern
        return AffineMatrix(nominal + 0.0, slopes)

    def _columns_of_pushes(self, nominal: Array) -> AffineMatrix:
        """Cover what is left at the equilibrium when the parameters are not in the middle."""
        setting, n, middle = self._setting, len(nominal), self._centres | self._rest
        cancelling = [
            sum(abs(x * t.at(middle)) for t, x in self._pushes[row, 0]) for row in range(n)
        ]
        noise = _ROUNDING * (np.abs(nominal) @ np.abs(setting.point) + cancelling)
        entries = {place: collect(summands) for place, summands in self._pushes.items()}
        columns = []
        for group in grouped(entries):
            term, direction = as_term(group.total), _as_matrix(group.pattern, (n, 1))
            usual = term.at(middle)
            size = max(abs(end - usual) for end in tight_range(term, self._box))
            if (size * np.abs(direction[:, 0]) <= noise).all():
                continue
            if self._moving.isdisjoint(term.parameters) and not self._changes.moves(term):
                # It is held over a sample, as w is.
                columns.append(AffineMatrix(size * direction))
            else:
                span = self._registered(group.total)
                slopes = {span.name: span.radius * direction} if span.uncertain else {}
                columns.append(AffineMatrix((span.centre - usual) * direction, slopes))
        left = self._equations.imbalance(setting.point, self._centres)
        if (np.abs(left) > noise).any():
            columns.append(AffineMatrix(left[:, None]))
        return AffineMatrix.block([[AffineMatrix(np.zeros((n, 0))), *columns]])

    def _registered(self, total: Sum) -> Parameter:
        """Return the range of a sum, and keep it among the terms if it has a width."""
        summands = summands_of(total)
        term = summands[0][0] if [size for _, size in summands] == [1] else as_term(total)
        if term.name in self._terms:
            return self._terms[term.name][1]
        moves = self._changes.moves(term)
        span = Parameter(term.name, *(tight_range if moves else Term.range)(term, self._box))
        if not max(abs(span.low), abs(span.high)) <= capacity.MAGNITUDE:
            raise OverflowError
        if span.uncertain:
            self._terms[term.name] = term, span
            widest, _ = max(summands, key=self._weight_as_a_cause)
            self._origins[term.name] = self._sources[widest]
        if len(self._terms) > capacity.TERMS:
            raise ExpressionError(f"expected at most {capacity.TERMS} different uncertain terms")
        return span

    def _weight_as_a_cause(self, summand: tuple[Term, float]) -> tuple[bool, float]:
        """A term in the signals comes first, since a parameter's range is no slack."""
        term, size = summand
        low, high = term.range(self._box)
        return self._changes.moves(term), abs(size) * (high - low)


def _as_matrix(pattern: Mapping[Place, float], shape: tuple[int, int]) -> Array:
    matrix = np.zeros(shape)
    for place, size in pattern.items():
        matrix[place] = size
    return matrix
